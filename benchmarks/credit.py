"""Credit books: speed against NumPy over HTTP, variance reduction against Scott's tables, and cost by book size."""

import math
import statistics
import timeit

import numpy as np
from scipy import special

from benchmarks.memory import in_new_process
from benchmarks.report import figure, table
from benchmarks.round_trip import one_worker, over_http
from tests.engine.credit import glasserman_li
from tests.engine.credit.running import METHODS, run
from tests.engine.credit.thesis import ROWS

LEVEL, PRECISION, SECTORS = 0.999, 0.005, 9
MODELS = {"Gaussian": {"type": "gaussian_copula"}, "t, 8 dof": {"type": "t_copula", "dof": 8}}


def measure(quick):
    parts = {"speed": speed, "records": records, "glasserman-li": against_glasserman_and_li, "scaling": scaling}
    return {f"credit-{name}": part(quick) for name, part in parts.items()}


def loan_book(model, loans=10_000):
    """Loans that all differ, with lognormal exposures, each on a common factor and its sector's."""
    rng = np.random.default_rng(2024)
    sector, loadings = np.arange(loans) % SECTORS, np.zeros((loans, SECTORS + 1))
    loadings[:, 0], loadings[np.arange(loans), 1 + sector] = rng.uniform(0.25, 0.5, loans), rng.uniform(0.1, 0.4, loans)
    columns = {
        "exposure": (1e5 * np.exp(1.2 * rng.standard_normal(loans).clip(-3.7, 3.7))).round(),
        "pd": (0.001 * 50 ** rng.random(loans)).round(5),
        "lgd": rng.uniform(0.2, 0.7, loans).round(2),
        "loadings": loadings.round(3),
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    obligors = [dict(zip(columns, row, strict=True)) for row in rows]
    return {"kind": "credit", "model": MODELS[model], "obligors": obligors, "measures": {"levels": [LEVEL]}}


def numpy_seconds_per_draw(book):
    """Vectorised crude Monte Carlo, at the best of several block sizes."""
    loadings, pd, exposure, lgd = (
        np.array([row[name] for row in book["obligors"]]) for name in ("loadings", "pd", "exposure", "lgd")
    )
    rng, dof, size = np.random.default_rng(0), book["model"].get("dof"), exposure * lgd
    noise, cutoff = np.sqrt(1 - (loadings**2).sum(axis=1)), special.stdtrit(dof, pd) if dof else special.ndtri(pd)

    def losses(block):
        latent = rng.standard_normal((block, SECTORS + 1)) @ loadings.T + noise * rng.standard_normal((block, len(pd)))
        return (latent < (cutoff * np.sqrt(rng.chisquare(dof, (block, 1)) / dof) if dof else cutoff)) @ size

    return min(min(timeit.repeat(lambda n=n: losses(n), number=200 // n, repeat=3)) / 200 for n in (1, 4, 20, 100))


def crude_draws(book):
    """How many plain draws give VaR and CVaR to `PRECISION`, by their asymptotic variances."""
    near = [1 - (1 - LEVEL) * share for share in (1.25, 0.8)]
    result = run(book | {"measures": {"levels": [LEVEL, *near]}}, relative_error=0.003)
    risk, lower, upper = result.risk
    density = (near[1] - near[0]) / (upper.var.value - lower.var.value)
    of_var = LEVEL * (1 - LEVEL) / (density * risk.var.value) ** 2
    of_cvar = risk.cvar.variance_reduction * result.run.samples * (risk.cvar.std_error / risk.cvar.value) ** 2
    return max(of_var, of_cvar) * (special.ndtri(0.975) / PRECISION) ** 2


def speed(quick):
    rows, repeats = [], 1 if quick else 9
    with one_worker(quick) as api:
        for model in MODELS:
            book = loan_book(model, 1_000 if quick else 10_000)
            seconds, samples = over_http(api, book, PRECISION, repeats)
            draws = crude_draws(book)
            baseline = draws * numpy_seconds_per_draw(book)
            rows.append([model, figure(seconds, 2), *map(figure, (samples, baseline, draws, baseline / seconds))])
    return (
        f"{table(['copula', 'seconds', 'draws', 'NumPy seconds', 'NumPy draws', 'times faster'], rows)}\n\n"
        f"The {LEVEL:.1%} VaR and CVaR of {len(book['obligors']):,} different loans on {SECTORS + 1} factors, to"
        f" ±{PRECISION:.1%}: the median of {repeats} requests to one worker,"
        " from sending the body to reading the result."
        " NumPy's time is extrapolated: its measured time per draw on one core, times the draws that the"
        " estimators' asymptotic variances call for."
    )


def _reduction(request, samples, method):
    result = run(request, samples=samples, max_seconds=600, **METHODS[method])
    return result.tail[0].probability.variance_reduction


def records(quick):
    samples, rows, ratios = 10_000 if quick else 100_000, [], []
    for name, row in list(ROWS.items())[:: 8 if quick else 1]:
        published = (1 - row.probability) / row.probability / row.error**2
        auto, tilts, shift = (_reduction(row.request, samples, method) for method in ("auto", "two stages", "shift"))
        cells = [figure(each) for each in (published, tilts, shift)]
        cells.append(
            figure(_reduction(row.request, samples // 10, "conditional")) if "dof" in row.request["model"] else ""
        )
        ratios.append(auto / published)
        rows.append([name, f"{row.probability:.2e}", *cells, figure(auto), figure(ratios[-1], 2)])
    header = ["table and row", "probability", "best published", "`cross_entropy`", "`shift`", "`conditional`", "`auto`"]
    return (
        f"{table([*header, '`auto` / published'], rows)}\n\n"
        "Variance reduction on P(L > x) for the books of Scott (2015),"
        f" from one run of {samples:,} draws ({samples // 10:,} for `conditional`), tuning included. The published"
        " figure is that of the row's best method. With its Sobol points, `auto` gains more from more draws."
        f" It is ahead on {sum(ratio >= 1 for ratio in ratios)} of {len(ratios)} rows, by"
        f" {figure(statistics.geometric_mean(ratios), 2)} times in the geometric mean."
    )


def against_glasserman_and_li(quick):
    samples, rows = 2_000 if quick else 10_000, []
    for threshold, (probability, published) in glasserman_li.TABLE.items():
        book = glasserman_li.book(threshold)
        ours = run(book, samples=samples).tail[0].probability
        reductions = published, _reduction(book, samples, "shift"), ours.variance_reduction
        rows.append([f"{threshold:,}", probability, f"{ours.value:.3g}", *map(figure, reductions)])
    header = ["threshold", "their probability", "ours", "their variance reduction", "`shift`", "`auto`"]
    return f"{table(header, rows)}\n\nEach from one run of {samples:,} draws, tuning included."


def scaling(quick):
    sizes, rows, powers = (1_000, 3_000) if quick else (1_000, 10_000, 30_000, 100_000), [], []
    for model in list(MODELS)[: 1 if quick else None]:
        times = []
        for loans in sizes:
            book = loan_book(model, loans)
            fixed, _, _ = in_new_process(book | {"simulation": {"samples": 4_096, "seed": 1}})
            seconds, samples, peak = in_new_process(book | {"simulation": {"relative_error": PRECISION, "seed": 1}})
            rows.append([model, f"{loans:,}", figure(fixed, 2), figure(seconds, 2), f"{samples:,}", figure(peak)])
            times.append(fixed)
        last = -min(len(sizes), 3)
        powers.append(math.log(times[-1] / times[last]) / math.log(sizes[-1] / sizes[last]))
    header = ["copula", "loans", "CPU s, 4,096 draws", f"CPU s to ±{PRECISION:.1%}", "its draws", "peak MB"]
    return (
        f"{table(header, rows)}\n\nThe same kind of book on one thread, reading the request included. From"
        f" {sizes[last]:,} loans to {sizes[-1]:,}, the time for a fixed number of draws grows as the book's size to the"
        f" power {' and '.join(f'{power:.2f}' for power in powers)} (1 is linear). Memory is the whole process's."
    )
