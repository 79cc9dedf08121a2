"""Tables of an American put's early-exercise premium, and their interpolation.

The premium is the discounted gain r − q·S, summed over the time that the price spends in the exercise region (Kim's
integral). It is tabulated with its slope from each boundary outwards. Inside the region it is known exactly.
"""

import math

import numpy as np
from scipy import special

from engine.kernels.elementary import clamp, exp, log
from engine.kernels.jit import Floats, Ints, inline, kernel
from engine.kernels.normal import ndtr
from engine.kernels.spline import hermite
from engine.market.pricing.american.boundary import DENSITY_AT_ZERO, distances, solve_boundaries
from engine.market.pricing.american.layout import LOWER, MOST_POINTS, RULES, UPPER, row_counts

_WHEN, _MOVED, _SPARE, _X, _PRICE, _VALUE, _SLOPE = range(7)  # rows of the scratch array
_BLOCK = 512


@inline
def _add_gains(
    put: np.void, side: int, series: Floats, facing: float, sign: float, rules: Floats, work: Floats
) -> None:
    """Adds sign × the gain from time spent above (facing = 1) or below (−1) a boundary, at each x of the table."""
    points, rate, dividend_yield = put["premium_points"], put["rate"], put["dividend_yield"]
    soonest = max(put["years"] - put["meeting"], 0.0)
    length = min(put["last_exercise"], put["meeting"])
    for k in range(points):
        left = put["years"] - put["last_exercise"] + length * rules[1, points + k] ** 2
        work[_WHEN, k] = math.sqrt(min(left / put["span"], 1.0))
    distances(series, put["degree"], work[_WHEN], points, work[_MOVED], work[_SPARE])
    for k in range(points):
        wait, weight = soonest + length * rules[0, points + k] ** 2, sign * length * rules[2, points + k]
        deviation = put["vol"] * math.sqrt(wait)
        boundary = put["start"][side] + (2 * side - 1) * work[_MOVED, k]
        centre, inverse = boundary - put["drift"] * wait, facing / deviation
        discounted = weight * exp(-rate * wait)
        cash, stock = discounted * rate, weight * dividend_yield * exp(-dividend_yield * wait)
        at_boundary = discounted * (rate - dividend_yield * exp(boundary)) * inverse * DENSITY_AT_ZERO
        for j in range((put["cells"] + 7) // 8 * 8):  # whole vectors
            d2 = (work[_X, j] - centre) * inverse
            dividends = stock * work[_PRICE, j] * ndtr(d2 + facing * deviation)
            work[_VALUE, j] += cash * ndtr(d2) - dividends
            work[_SLOPE, j] += at_boundary * exp(-0.5 * d2 * d2) - dividends


@kernel
def _integrate(puts: np.ndarray, series: Floats, rules: Floats, table: Floats) -> None:
    work = np.empty((_SLOPE + 1, MOST_POINTS))
    for n in range(puts.size):
        put = puts[n]
        cells = put["cells"]
        for side in range(put["sides"]):
            step, first = put["step"][side], put["first_row"] + side * (cells + 1)
            for j in range(cells + 8):
                work[_X, j] = put["edge"][side] + min(j, cells) * step
                work[_PRICE, j] = exp(work[_X, j])
                work[_VALUE, j] = work[_SLOPE, j] = 0.0
            # While the region is open, a price cannot reach the far boundary without being exercised at the near one.
            both = (put["meeting"] < put["years"]) | ((side == LOWER) & (put["less_call"] == 0.0))
            facing = 1.0 if (side == LOWER) & (not both) else -1.0
            for boundary in range(0 if both else side, 2 if both else side + 1):
                _add_gains(put, boundary, series[n, boundary], facing, 1.0 - 2.0 * both * boundary, rules, work)
            for j in range(cells):
                table[first + j, 0], table[first + j, 1] = work[_VALUE, j], work[_SLOPE, j] * step


def _join_exercise_value(puts: np.ndarray, side: int, table: Floats) -> None:
    """Makes one side's tables start with exactly the value and slope of the exercise region next to them."""
    chosen = (puts["sides"] > side) & (puts["meeting"] >= puts["years"])
    years, x, less_call = puts["years"][chosen], puts["edge"][chosen, side], side * puts["less_call"][chosen]
    deviation, price = puts["vol"][chosen] * np.sqrt(years), np.exp(x)
    d2 = (x + puts["drift"][chosen] * years) / deviation
    # The European put, or with the call taken off it, the forward.
    cash = np.exp(-puts["rate"][chosen] * years) * np.maximum(special.ndtr(-d2), less_call)
    stock = np.exp(-puts["dividend_yield"][chosen] * years) * np.maximum(special.ndtr(-d2 - deviation), less_call)
    rows = (puts["first_row"] + side * (puts["cells"] + 1))[chosen]
    table[rows, 0] = 1 - cash + price * (stock - 1)
    table[rows, 1] = price * (stock - 1) * puts["step"][chosen, side]


def tabulate(puts: np.ndarray) -> Floats:
    """Completes the puts' records and returns their rows: a value, and its slope per cell. Each table ends at zero."""
    series = solve_boundaries(puts)
    puts["step"] = (puts["start"] + puts["reach"] * [1, -1] - puts["edge"]) / puts["cells"][:, None]
    # Below an open region the premium has the European call's kink, and their sum is smooth (but may be huge).
    puts["less_call"] = (puts["meeting"] >= puts["years"]) & (puts["dividend_yield"] * puts["years"] > -6)
    table = np.zeros((row_counts(puts).sum(), 2))
    _integrate(puts, series, RULES, table)
    for side in (UPPER, LOWER):
        _join_exercise_value(puts, side, table)
    return table


@inline
def interpolate(table: Floats, first: int, cells: int, position: float) -> float:
    position = clamp(position, 0.0, float(cells))
    cell = min(int(position), cells - 1)
    t, row, next_row = position - cell, np.uint64(first + cell), np.uint64(first + cell + 1)
    return hermite(t, table[row, 0], table[row, 1], table[next_row, 0], table[next_row, 1])


@inline
def look_up(put: np.void, table: Floats, prices: Floats, logs: Floats, premiums: Floats) -> None:
    """The put's premium at each price."""
    cells, first, upper, lower = put["cells"], put["first_row"], put["edge"][UPPER], put["edge"][LOWER]
    per_step, less_call = 1.0 / put["step"][UPPER], put["less_call"]
    start, stop = prices.size, 0  # a range that holds every price below the upper edge
    for j in range(prices.size):
        logs[j] = log(prices[j])
        start, stop = min(start, j if logs[j] < upper else prices.size), max(stop, j + 1 if logs[j] < upper else 0)
    for j in range(prices.size):
        premiums[j] = interpolate(table, first, cells, (logs[j] - upper) * per_step)
    deviation, drifted = put["vol"] * math.sqrt(put["years"]), put["drift"] * put["years"]
    cash, stock = exp(-put["rate"] * put["years"]), exp(-put["dividend_yield"] * put["years"])
    inverse = 1.0 / deviation
    for j in range(np.uint64(start), np.uint64(stop)):
        price, x = prices[j], logs[j]
        d2 = (x + drifted) * inverse
        european = cash * ndtr(-d2) - price * stock * ndtr(-d2 - deviation)
        known = less_call * (cash - price * stock - european) if x < lower else 1.0 - price - european
        premiums[j] = known if x < upper else premiums[j]
    if put["sides"] == 2:
        for j in range(start, stop):
            if logs[j] < lower:
                premiums[j] += interpolate(table, first + cells + 1, cells, (logs[j] - lower) / put["step"][LOWER])


@inline
def put_price(spot: float, strike: float, is_call: bool) -> float:
    """The price under the put of strike 1 that stands for an option."""
    return min((strike if is_call else spot) / (spot if is_call else strike), 1e100)


@kernel
def add_premiums(
    puts: np.ndarray,
    table: Floats,
    is_call: np.ndarray,
    strikes: Floats,
    rows: Ints,
    sizes: Floats,
    prices: Floats,
    out: Floats,
) -> None:
    """Adds each option's premium at its row of prices. See `AmericanOptions.add_premiums`."""
    ratios, logs, premiums = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for i in range(puts.size):
        strike, call, size = strikes[i], is_call[i], sizes[i]
        for start in range(0, prices.shape[1], _BLOCK):
            spots, totals = prices[rows[i], start : start + _BLOCK], out[rows[i], start : start + _BLOCK]
            for j in range(spots.size):
                ratios[j] = put_price(spots[j], strike, call)
            look_up(puts[i], table, ratios[: spots.size], logs, premiums)
            for j in range(spots.size):
                totals[j] += size * (spots[j] if call else strike) * max(premiums[j], 0.0)
