"""Answers from elsewhere: finite differences, Laplace inversion and closed forms. None shares code with the engine."""

import math
from itertools import pairwise

import mpmath
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import log_ndtr


def _grid(process: dict, event: dict, years: float, fineness: int) -> np.ndarray:
    """Nodes that include the start and the levels."""
    marks, vol = sorted({process["start"], *event.values()}), process["vol"]
    if process["type"] == "gbm":
        pad = math.exp(8 * vol * math.sqrt(years) + (abs(process["drift"]) + vol**2) * years)
        ends, there, back = (marks[0] / pad, marks[-1] * pad), np.log, np.exp
    else:
        low, high = min(marks[0], process["mean"]), max(marks[-1], process["mean"])
        pad = 7 * vol * math.sqrt(1 / max(1 / years, 2 * process["reversion"]))
        ends, there, back = (low - pad, high + pad), np.asarray, np.asarray
        if process["type"] == "cir":  # even in √x, and in log x just above a level near zero
            near = math.sqrt(marks[0]) if marks[0] < high / 100 else math.inf
            ends = 0.0, (math.sqrt(high) + pad * 0.7) ** 2
            roots = np.concatenate([[0], np.geomspace(1e-9, 2 * math.sqrt(ends[1]), 20_001)])
            places = roots + math.sqrt(high) * np.arcsinh(roots / near)
            there, back = (lambda x: np.interp(np.sqrt(x), roots, places)), (lambda z: np.interp(z, places, roots) ** 2)
    spacing = (there(ends[1]) - there(ends[0])) / 500
    pieces = []
    for left, right in pairwise([ends[0], *marks, ends[1]]):
        count = fineness * max(math.ceil((there(right) - there(left)) / spacing), 2)
        pieces += [[left], back(np.linspace(there(left), there(right), count + 1)[1:-1])]
    return np.concatenate([*pieces, [ends[1]]])


def _generator(process: dict, x: np.ndarray) -> sparse.csr_array:
    drift = process["drift"] * x if process["type"] == "gbm" else process["reversion"] * (process["mean"] - x)
    variance = process["vol"] ** 2 * x ** {"ou": 0, "cir": 1, "gbm": 2}[process["type"]]
    below, above = np.diff(x)[:-1], np.diff(x)[1:]
    up = np.append(max(drift[0], 0) / below[0], variance[1:-1] + drift[1:-1] * below)
    down = np.append(variance[1:-1] - drift[1:-1] * above, max(-drift[-1], 0) / above[-1])
    up[1:] /= above * (below + above)
    down[:-1] /= below * (below + above)
    return sparse.diags_array([down, -np.append(0, down) - np.append(up, 0), up], offsets=[-1, 0, 1], format="csr")


def _solve_on(process: dict, event: dict, years: float, x: np.ndarray, effort: int) -> np.ndarray:
    """One chain whose state is the node and the levels touched so far."""
    size, layers = len(x), 2 ** len(event)
    touches = sum(
        2**bit * (x >= level if name == "max_above" else x <= level) for bit, (name, level) in enumerate(event.items())
    )
    lands = np.concatenate([(layer | touches) * size + np.arange(size) for layer in range(layers)])
    real = np.flatnonzero(lands == np.arange(len(lands)))
    landing = sparse.csr_array((np.ones(len(lands)), (np.arange(len(lands)), lands)), shape=(len(lands),) * 2)
    chain = (sparse.block_diag([_generator(process, x)] * layers, format="csr") @ landing)[real][:, real]
    payoff = np.concatenate([np.zeros(((layers - 1) * size, 3)), x[:, None] ** [0, 1, 2]])[real]
    start = np.searchsorted(real, lands[np.searchsorted(x, process["start"])])
    answers = []
    for steps in effort * np.array([50, 100, 200, 400]):  # implicit Euler
        solver, values = splu(sparse.csc_array(sparse.eye_array(len(real)) - chain * years / steps)), payoff
        for _ in range(steps):
            values = solver.solve(values)
        answers.append(values[start])
    return np.array([-1, 14, -56, 64]) @ answers / 21


def solve(process: dict, event: dict, years: float = 1.0, effort: int = 1) -> tuple[float, float, float]:
    """The event's probability, and the terminal mean and mean square given it.

    The linear backward equation in the process's own units, with Richardson extrapolation in time and space.
    """
    grids = (_grid(process, event, years, fineness) for fineness in (effort, 2 * effort))
    coarse, fine = (_solve_on(process, event, years, x, effort) for x in grids)
    probability, first, second = (4 * fine - coarse) / 3
    return probability, first / probability, second / probability


def _eigenfunction(process: dict, s, x: float, *, rising: bool):
    """The rising or the falling solution of (generator) f = s f."""
    order, reversion, vol = s / process["reversion"], process["reversion"], process["vol"]
    if process["type"] == "cir":
        kummer = mpmath.hyp1f1 if rising else mpmath.hyperu
        return kummer(order, 2 * reversion * process["mean"] / vol**2, 2 * reversion * x / vol**2)
    z = mpmath.mpf(x - process["mean"]) * mpmath.sqrt(2 * reversion) / vol
    return mpmath.exp(z * z / 4) * mpmath.pcfd(-order, -z if rising else z)


def by_laplace(process: dict, event: dict, years: float = 1.0) -> float:
    """The probability for a CIR or OU process, however small, from the Laplace transform of the event's time."""

    def transform(s):
        def passage(start, level):
            rising = level > start
            return _eigenfunction(process, s, start, rising=rising) / _eigenfunction(process, s, level, rising=rising)

        if len(event) == 1:
            return passage(process["start"], *event.values()) / s
        high, low = event["max_above"], event["min_below"]
        up, down = passage(process["start"], high), passage(process["start"], low)
        rise, fall = passage(low, high), passage(high, low)
        return ((up - down * rise) * fall + (down - up * fall) * rise) / (1 - rise * fall) / s

    with mpmath.workdps(20):
        return float(mpmath.invertlaplace(transform, years, method="talbot"))


def brownian_touch(drift: float, gaps: list[float]) -> float:
    """The chance that W(t) + drift t touches one level, or two on either side of zero, by time 1."""
    one_sided = [
        math.exp(log_ndtr(towards - gap)) + math.exp(2 * towards * gap + log_ndtr(-towards - gap))
        for gap, towards in ((abs(level), drift * np.sign(level)) for level in gaps)
    ]
    if len(gaps) == 1:
        return one_sided[0]
    # The chance of touching neither is a sine series.
    depth, width, n = -min(gaps), max(gaps) - min(gaps), np.arange(1, 200)
    wave = n * np.pi / width
    modes = np.sin(wave * depth) * wave * (1 - (-1.0) ** n * math.exp(drift * width)) / (wave**2 + drift**2)
    return sum(one_sided) - 1 + 2 / width * modes @ np.exp(-drift * depth - (wave**2 + drift**2) / 2)


def gbm_closed_form(process: dict, event: dict, years: float = 1.0) -> tuple[float, float, float]:
    """As `solve`. Weighting by the k-th power of the terminal value adds k vol² to the drift."""
    start, drift, vol = process["start"], process["drift"], process["vol"]
    gaps = [math.log(level / start) / (vol * math.sqrt(years)) for level in event.values()]
    probability, first, second = (
        start**k
        * math.exp(k * (drift + (k - 1) * vol**2 / 2) * years)
        * brownian_touch((drift / vol + (k - 0.5) * vol) * math.sqrt(years), gaps)
        for k in range(3)
    )
    return probability, first / probability, second / probability
