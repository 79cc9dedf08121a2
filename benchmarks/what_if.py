"""What-ifs on the desk books: their time beside a trivial job's, and how precise a small trade's effect is."""

import statistics

from benchmarks.credit import SECTORS, loan_book
from benchmarks.desk import option_book, vega_book
from benchmarks.report import figure, table
from benchmarks.round_trip import TRIVIAL, answer, encoded, one_worker, timed


def _trade(book, i, lots):
    """Selling so many at-the-money puts on one stock, or lending that many times 10,000 in one sector."""
    if book["kind"] == "credit":
        return {
            "obligors": [{"exposure": 1e4 * lots, "pd": 0.01, "lgd": 0.5, "loadings": [0.4, *[0] * (i % SECTORS), 0.3]}]
        }
    asset = book["market"]["assets"][i % len(book["market"]["assets"])]
    terms = {"option": "put", "strike": asset["spot"], "expiry": 0.3, "quantity": -lots, "multiplier": 100}
    return {"positions": [{"type": "european", "asset": asset["id"], **terms}]}


def _row(api, book, count, most):
    job = api.ended(api.submit(book | {"simulation": {"seed": 1}}))["id"]

    def ask(*trades):
        seconds, result = timed(answer, api, encoded({"kind": "what_if", "job": job, "trades": trades}))
        return seconds, result["trades"][0]["risk"][0]

    first = ask(_trade(book, 0, 50))[0]
    asks = [(*ask(_trade(book, i, 50)), timed(answer, api, encoded(TRIVIAL))[0]) for i in range(count)]
    seconds, trivial = (statistics.median(each[k] for each in asks) for k in (0, 2))
    widths = [
        statistics.median((e["ci"][1] - e["ci"][0]) / 2 / abs(e["value"]) for e in (risk[name] for _, risk, _ in asks))
        for name in ("var_change", "cvar_change")
    ]
    many, large = ask(*(_trade(book, i, 50) for i in range(most)))[0], ask(_trade(book, 7, 40_000))[0]
    small = figure(1e3 * seconds, 2), f"{seconds / trivial:.1f}", *(f"±{width:.1%}" for width in widths)
    return [figure(first, 2), *small, figure(many, 2), figure(large, 2)]


def measure(quick):
    size, count, most = ((10, 200), 3, 10) if quick else ((), 40, 1_000)
    books = {f"{s}, {m}": option_book(s, m, *size) for s in ("directional", "hedged") for m in ("normal", "student_t")}
    books |= {"vega, normal": vega_book("normal", *size), "loans, Gaussian": loan_book("Gaussian", *size[1:])}
    with one_worker(quick) as api:
        rows = [[name, *_row(api, book, count, most)] for name, book in books.items()]
    heads = ["book", "the first, s", "a small trade, ms", "in trivial jobs", "its change in VaR", "in CVaR"]
    return {
        "what-if": table([*heads, f"{most:,} small trades, s", "a large trade, s"], rows)
        + f"\n\nOver HTTP, with one worker. A small trade sells 50 puts on one stock, or lends 500,000; its figures are"
        f" medians over {count} stocks or loans. The first answer draws the scenarios. A large trade is 800 times"
        " a small one, and gets a run of its own."
    }
