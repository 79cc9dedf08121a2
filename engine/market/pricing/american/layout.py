"""How much work each American put needs, and over what ranges, from its time and price scales.

Every option is first turned into a put of strike 1 (see the package). x is the log of the price, b of a boundary.
The put is exercised where waiting loses r − q·S a year and the price is low enough: below one boundary when r > 0 or
q < r = 0, and between two that close in on each other when q < r < 0.
"""

import numpy as np
from scipy import special

from engine.kernels.jit import Floats, Ints

PUT = np.dtype(
    [
        ("years", "f8"),
        ("vol", "f8"),
        ("rate", "f8"),
        ("dividend_yield", "f8"),
        ("drift", "f8"),  # of x
        ("span", "f8"),  # the times to expiry for which boundaries are solved: past it they have settled, or met
        ("last_exercise", "f8"),  # exercise later than this adds nothing to the value
        ("start", "f8", 2),  # the upper and the lower boundary at expiry
        ("travel", "f8", 2),  # the farthest that each can move from there
        ("reach", "f8", 2),  # how far outside `start` the premium is worth tabulating
        ("sides", "i8"),  # the number of boundaries
        ("degree", "i8"),  # of a boundary's polynomial
        ("boundary_points", "i8"),  # Gauss points in each integral that fixes a boundary
        ("premium_points", "i8"),  # and in each that gives a premium
        ("cells", "i8"),  # in each side's table
        ("first_row", "i8"),  # of its tables, in the array that all puts share
        # Filled in once the boundaries are known:
        ("meeting", "f8"),  # the time to expiry at which two boundaries meet, if they do
        ("edge", "f8", 2),  # x where each side's table starts, to run outwards
        ("step", "f8", 2),  # in x, from one row to the next
        ("less_call", "f8"),  # 1 if the lower table holds the premium plus the European call, else 0
    ]
)

UPPER, LOWER = 0, 1
MOST_POINTS = 256
HIGHEST_DEGREE = 16

SMALLEST_DEVIATION = 1e-6  # of x at expiry: a zero vol becomes this, which moves a value by under 4e-7
_FARTHEST = 80.0  # in x: prices beyond count as zero or infinite
# The rest are the least that keep the error below 1e-5 of the spot, over the range that the tests cover.
_DEVIATIONS, _SETTLED, _FADED = 4.5, 9, 16  # a table's reach; the e-folds in which a boundary settles, and a gain dies
_EASY_CARRY, _EASY_DEVIATION, _EFFORTS = 0.15, 0.9, np.array([1, 4])
_RESOLUTIONS = np.array([[5, 8], [8, 16], [HIGHEST_DEGREE, 32]])  # a boundary's degree and Gauss points, by effort
_SHARP_POINTS, _ENOUGH = (6, 8), (300, 24)  # slopes and intercepts of a premium's Gauss points, and of their limit
_CELL_SHARE, _WIDEST_CELL, _MOST_CELLS = 0.35, 0.3, 192  # of a deviation, and in x


def as_puts(side: Floats, rate: Floats | float, dividend_yield: Floats) -> tuple[Floats, Floats]:
    """The rates and yields of the puts that stand for these options: a call's two change places."""
    return np.where(side > 0, dividend_yield, rate), np.where(side > 0, rate, dividend_yield)


def has_premium(years: Floats, rate: Floats, dividend_yield: Floats) -> np.ndarray:
    """Whether early exercise can gain the put more than a rounding error."""
    best_gain = np.maximum(rate, rate - dividend_yield)
    return (years > 0) & (best_gain * years > 1e-12)


def lay_out(years: Floats, vol: Floats, rate: Floats, dividend_yield: Floats) -> np.ndarray:
    """A `PUT` record for each put. All of them must have a premium."""
    puts = np.zeros(years.size, PUT)
    vol = np.maximum(vol, SMALLEST_DEVIATION / np.sqrt(years))
    puts["years"], puts["vol"], puts["rate"], puts["dividend_yield"] = years, vol, rate, dividend_yield
    puts["drift"] = rate - dividend_yield - vol**2 / 2
    puts["sides"] = 1 + (rate < 0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # only in branches that are not taken
        decay = _set_ranges(puts)
        _set_resolution(puts, decay)
    return puts


def _set_ranges(puts: np.ndarray) -> Floats:
    """Bounds from the perpetual put, whose value is a multiple of exp(−decay · x). Returns that decay, or zero."""
    years, rate, dividend_yield, drift = puts["years"], puts["rate"], puts["dividend_yield"], puts["drift"]
    variance = puts["vol"] ** 2
    speed = rate + drift**2 / (2 * variance)  # the put nears the perpetual one like exp(−speed · years)
    perpetual = (rate > 0) | ((drift > 0) & (speed > 0))
    root = np.sqrt(2 * variance * speed)
    decay = np.where(perpetual, np.where(drift > 0, (drift + root) / variance, 2 * rate / (root - drift)), 0)
    balance = np.maximum(np.log(rate / dividend_yield), -_FARTHEST)  # where waiting neither gains nor loses

    upper = np.where(dividend_yield > rate, balance, 0)
    lower = np.where(rate < 0, balance, -_FARTHEST)
    upper_limit = np.maximum(-np.log1p(1 / decay), lower)
    lower_limit = np.where(perpetual & (rate < 0), -np.log1p((drift + root) / (-2 * rate)), 0)
    puts["start"] = np.column_stack([upper, lower])
    puts["travel"] = np.maximum(np.column_stack([upper - upper_limit, lower_limit - lower]), 0)

    settled = (_SETTLED - upper_limit * np.maximum(drift / variance + 1, 0)) / speed
    puts["span"] = np.where(perpetual, np.minimum(years, settled), years)
    fading = np.where(drift > 0, speed, rate)
    puts["last_exercise"] = np.where(rate >= 0, np.minimum(years, _FADED / np.abs(fading)), years)

    noise = _DEVIATIONS * np.sqrt(variance * years)
    above = np.minimum(noise + np.maximum(-drift, 0) * years, _FADED / decay)
    below = noise + np.maximum(drift + variance, 0) * years
    puts["reach"] = np.minimum(np.column_stack([above, below]), _FARTHEST)
    return decay


def _set_resolution(puts: np.ndarray, decay: Floats) -> None:
    years, vol, drift, double = puts["years"], puts["vol"], puts["drift"], puts["sides"] == 2
    deviation = vol * np.sqrt(years)
    carry = np.maximum(np.abs(puts["rate"]), np.abs(puts["dividend_yield"])) * years  # bounds the premium's size
    effort = np.maximum(carry / _EASY_CARRY, deviation / _EASY_DEVIATION)
    puts["degree"], puts["boundary_points"] = _RESOLUTIONS[_EFFORTS.searchsorted(effort, side="right")].T

    # When drift outruns noise, the chance of having reached the boundary jumps from 0 to 1 in a short time.
    sharpness = np.where(double | (drift < 0), np.abs(drift), 0) * np.sqrt(puts["last_exercise"]) / vol
    # That leaves only a kink in the gain, which a small premium need not resolve.
    enough = np.where(drift < 0, np.polyval(_ENOUGH, carry + deviation), np.inf)
    for_sharpness = np.minimum(np.polyval(_SHARP_POINTS, sharpness), enough)
    points = np.maximum(2 * puts["boundary_points"], for_sharpness) * np.where(double, 2, 1)
    puts["premium_points"] = 2 ** np.ceil(np.log2(np.minimum(points, MOST_POINTS)))

    inside = np.minimum(puts["travel"][:, UPPER], 2 * deviation + np.maximum(-drift, 0) * years)
    width = np.maximum(puts["reach"][:, UPPER] + inside, double * puts["reach"][:, LOWER])
    step = np.minimum(_CELL_SHARE * np.minimum(deviation, 1 / decay), _WIDEST_CELL) / np.where(double, 4, 1)
    puts["cells"] = np.clip(np.minimum(np.ceil(width / step), np.floor(enough)), 8, _MOST_CELLS)
    rows = row_counts(puts)
    puts["first_row"] = np.cumsum(rows) - rows


def row_counts(puts: np.ndarray) -> Ints:
    return puts["sides"] * (puts["cells"] + 1)


def _quadrature_rules() -> Floats:
    """Rules for ∫₀¹ f(u) du with u = sin²θ, which removes a square root at either end.

    The rows are sin θ, cos θ and the weight. The rule of n points (a power of two) is in columns n to 2n.
    """
    rules = np.zeros((3, 2 * MOST_POINTS))
    count = 8
    while count <= MOST_POINTS:
        nodes, weights = special.roots_legendre(count)
        angle = np.pi / 4 * (nodes + 1)
        rules[:, count : 2 * count] = np.sin(angle), np.cos(angle), np.pi / 4 * weights * np.sin(2 * angle)
        count *= 2
    return rules


RULES = _quadrature_rules()
