"""Early-exercise premiums where the volatility or the rate moves, interpolated from a lattice of solved options.

An option's nodes are evenly spaced in the asinh of its volatility's log move, and in the root of its rate, and one is
at today's. A node is solved when a scenario first needs it, so a value depends on its own scenario alone. Each has a
kink at its own exercise boundary: neighbours in volatility are shifted so that their boundaries meet.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from engine.kernels.elementary import clamp, exp, log
from engine.kernels.jit import Floats, Ints, inline, kernel
from engine.kernels.normal import ndtr
from engine.market.pricing.american import tables
from engine.market.pricing.american.layout import PUT, SMALLEST_DEVIATION, UPPER, as_puts, has_premium, lay_out
from engine.market.pricing.columns import repeated
from engine.market.pricing.curves import Curves, Exposure, Places, set_rate_moves
from engine.market.pricing.state import RowState
from engine.sampling.plan import checkpoint

# The spacings keep the error near 1e-5 of the strike. It grows as the premium, and so as the carry max(|r|, |q|) τ, and
# as the fourth power of the spacing: the first number is the volatility's spacing at the second, a carry.
_VOL_SPACING, _CARRY, _VOL_SPACINGS = 0.3, 0.012, (0.1, 0.7)
_RATE_SPACING = 0.01  # in the root of the rate. A premium has a kink where that is zero, and the nodes crowd there
_FARTHEST_VOL, _FARTHEST_RATE = 5.0, 2.0  # moves are held within these: past them a premium hardly changes
_HIGHEST_VOL = 50.0  # at a node, for the same reason
_NODES = 1024  # bounds those of one option along either axis
_SOLVED_AT_ONCE = 4096  # about 0.1 s, between two looks for a cancellation
_BLOCK = 512
_VOL, _RATE, _RATIO, _LOG, _DEVIATION, _WEIGHT, _OUTSIDE, _PREMIUM, _SPARE, _TOTAL, _NODE = range(11)  # of the scratch


class _Solved(NamedTuple):
    keys: Ints  # of the nodes, in order, and one more that is beyond them all
    slots: Ints  # each one's place in `puts`, or −1 if it has no premium
    puts: np.ndarray
    table: Floats


class _Options(NamedTuple):
    is_call: np.ndarray
    strike: Floats
    deviation: Floats  # of the log price at expiry
    vol_scale: Floats
    vol_spacing: Floats
    places: Places


class PremiumLattice:
    def __init__(self, terms: Floats, vol_scales: Floats, curves: Ints, all_curves: Curves) -> None:
        """`terms` are the arguments of `AmericanOptions`, one in each row."""
        side, strike, years, vol, rate, dividend_yield = self._terms = terms
        carry = np.maximum(np.maximum(np.abs(rate), np.abs(dividend_yield)) * years, 1e-300)
        spacing = np.clip(_VOL_SPACING * (_CARRY / carry) ** 0.25, *_VOL_SPACINGS)
        places, self._curves = all_curves.locate(curves, years), all_curves
        self._options = _Options(
            side > 0, strike.copy(), np.maximum(vol * np.sqrt(years), SMALLEST_DEVIATION), vol_scales, spacing, places
        )
        self._matters = has_premium(years, *as_puts(side, rate, dividend_yield)) | places.moves
        self._solved = _Solved(np.array([np.iinfo(np.int64).max]), np.array([-1]), np.empty(0, PUT), np.empty((0, 2)))
        self._lock = threading.Lock()

    def add_premiums(self, rows: Ints, sizes: Floats, state: RowState, out: Floats) -> None:
        """As `AmericanOptions.add_premiums`. Thread-safe."""
        if not len(chosen := np.flatnonzero(self._matters & (state.counts[rows] > 0))):
            return
        first, counts = self._windows(chosen, rows, state)
        option, step = repeated(counts.prod(axis=1))
        rate_node, vol_node = np.divmod(step, counts[option, _VOL])
        nodes = chosen[option], rate_node + first[option, _RATE], vol_node + first[option, _VOL]
        keys = (nodes[0] * _NODES + nodes[1]) * _NODES + nodes[2]
        slots, solved = self._solve(keys, *nodes)
        lattice = slots, first, counts, solved.puts, solved.table
        _add_premiums(chosen, rows, sizes, self._options, lattice, self._curves.exposure, state, out)

    def _windows(self, chosen: Ints, rows: Ints, state: RowState) -> tuple[Ints, Ints]:
        """[chosen option, axis]: the first node that these scenarios need, and how many."""
        options, ranges = self._options, np.zeros((len(chosen), 2, 2))
        if len(state.vol_moves):
            used = np.arange(state.vol_moves.shape[1]) < state.counts[:, None]
            moves = np.where(used, state.vol_moves, state.vol_moves[:, :1])
            ranges[:, _VOL] = np.column_stack([moves.min(axis=1), moves.max(axis=1)])[rows[chosen]]
        if len(state.levels) and options.places.moves.any():
            ranges[:, _RATE] = self._curves.move_ranges(options.places, state.levels)[chosen]
        _to_positions(chosen, options, np.nan_to_num(ranges, copy=False))
        first, last = np.floor(ranges[..., 0]) - 1, np.ceil(ranges[..., 1]) + 1
        still = ~ranges.any(axis=2)
        return (first * ~still).astype(np.int64), np.where(still, 1, last - first + 1).astype(np.int64)

    def _solve(self, keys: Ints, option: Ints, rate_node: Ints, vol_node: Ints) -> tuple[Ints, _Solved]:
        """The slots of these nodes, whose keys are in order, and all that is solved once they are."""
        with self._lock:
            known = self._solved
            slots = known.slots[at := known.keys.searchsorted(keys)]
            if not (new := np.flatnonzero(known.keys[at] != keys)).size:
                return slots, known
            side, _, years, vol, rate, dividend_yield = self._terms[:, option[new]]
            stretch = np.exp(np.sinh(vol_node[new] * self._options.vol_spacing[option[new]]))
            root = np.copysign(np.sqrt(np.abs(rate)), rate) + rate_node[new] * _RATE_SPACING
            rates = as_puts(side, np.where(rate_node[new] == 0, rate, root * np.abs(root)), dividend_yield)
            kept = has_premium(years, *rates)
            terms = np.array([years, np.minimum(vol * stretch, _HIGHEST_VOL), *rates])[:, kept]
            puts, table = known.puts, known.table
            for start in range(0, terms.shape[1], _SOLVED_AT_ONCE):
                checkpoint()
                rows = tables.tabulate(more := lay_out(*terms[:, start : start + _SOLVED_AT_ONCE]))
                more["first_row"] += len(table)
                puts, table = _extended(puts, more), _extended(table, rows)
            slots[new] = np.where(kept, len(known.puts) + np.cumsum(kept) - 1, -1)
            all_keys, all_slots = np.insert(known.keys, at[new], keys[new]), np.insert(known.slots, at[new], slots[new])
            self._solved = _Solved(all_keys, all_slots, puts, table)
            return slots, self._solved


def _extended(array: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Both as one array, with room behind it so that growing seldom copies. `array` stays as it is."""
    room, size = array if array.base is None else array.base, len(array) + len(more)
    if len(room) < size:
        room = np.empty((2 * size, *array.shape[1:]), array.dtype)
        room[: len(array)] = array
    room[len(array) : size] = more
    return room[:size]


@inline
def _asinh(x: float) -> float:
    return math.copysign(log(abs(x) + math.sqrt(x * x + 1.0)), x)


@inline
def _vol_position(move: float, spacing: float) -> float:
    return _asinh(clamp(move, -_FARTHEST_VOL, _FARTHEST_VOL)) / spacing


@inline
def _rate_position(move: float, rate: float) -> float:
    moved = rate + clamp(move, -_FARTHEST_RATE, _FARTHEST_RATE)
    return (math.copysign(math.sqrt(abs(moved)), moved) - math.copysign(math.sqrt(abs(rate)), rate)) / _RATE_SPACING


@kernel
def _to_positions(chosen: Ints, options: _Options, moves: Floats) -> None:
    """From the ends of each option's moves [option, axis, 2] to their places among its nodes."""
    for n, i in enumerate(chosen):
        for end in range(2):
            moves[n, _VOL, end] = _vol_position(options.vol_scale[i] * moves[n, _VOL, end], options.vol_spacing[i])
            moves[n, _RATE, end] = _rate_position(moves[n, _RATE, end], options.places.rate[i])


@inline
def _cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Lagrange's, for nodes at −1, 0, 1 and 2, and a place t between the middle two."""
    inner, outer = t * (t - 1.0) / 6.0, (t + 1.0) * (t - 2.0) / 2.0
    return -inner * (t - 2.0), outer * (t - 1.0), -outer * t, inner * (t + 1.0)


@inline
def _cubic_weight(distance: float) -> float:
    """The same for one node, at this distance from the place."""
    d = abs(distance)
    return _cubic_weights(d)[1] if d < 1.0 else _cubic_weights(d - 1.0)[0] if d < 2.0 else 0.0


@inline
def _set_premiums(slots: Ints, first: int, puts: np.ndarray, table: Floats, work: Floats, count: int) -> None:
    """At one rate, from its nodes in volatility, for each scenario that gives that rate any weight."""
    last, two_sided = len(slots) - 1, puts[slots[0]]["sides"] == 2
    edges, per_steps, first_rows, cells = work[_NODE], work[_NODE + 1], work[_NODE + 2], work[_NODE + 3]
    for j in range(last + 4):  # from one before the first node, so that a lone node has neighbours
        put = puts[slots[min(max(j - 1, 0), last)]]
        edges[j], per_steps[j] = put["edge"][UPPER], 1.0 / put["step"][UPPER]
        first_rows[j], cells[j] = put["first_row"], put["cells"]
    for k in range(count):
        if work[_WEIGHT, k] == 0.0:
            continue
        below = np.floor(work[_VOL, k])
        weights, start = _cubic_weights(work[_VOL, k] - below), np.uint64(clamp(below - first, 0.0, float(last)))
        outside, total = work[_LOG, k], 0.0
        for j in range(4):
            outside -= weights[j] * edges[start + np.uint64(j)]
        work[_OUTSIDE, k] = outside
        if outside >= 0.0:
            for j in range(4):
                at = start + np.uint64(j)
                total += weights[j] * tables.interpolate(
                    table, int(first_rows[at]), int(cells[at]), outside * per_steps[at]
                )
            work[_PREMIUM, k] = total
    for k in range(count * two_sided):  # between or below two boundaries, each node is asked
        if work[_WEIGHT, k] != 0.0 and work[_OUTSIDE, k] < 0.0:
            below, work[_PREMIUM, k] = math.floor(work[_VOL, k]), 0.0
            for j, weight in enumerate(_cubic_weights(work[_VOL, k] - below)):
                put = puts[slots[min(max(below - 1 - first + j, 0), last)]]
                work[_SPARE, 0] = exp(work[_OUTSIDE, k] + put["edge"][UPPER])
                tables.look_up(put, table, work[_SPARE, :1], work[_SPARE, 1:], work[_SPARE, 2:])
                work[_PREMIUM, k] += weight * work[_SPARE, 2]


@inline
def _set_exercised(put: np.void, work: Floats, count: int) -> None:
    """The premiums if the put is exercised: its payoff less the European value, at each scenario's volatility."""
    carry = (put["rate"] - put["dividend_yield"]) * put["years"]
    cash, stock = exp(-put["rate"] * put["years"]), exp(-put["dividend_yield"] * put["years"])
    for k in range(count):
        price, deviation = work[_RATIO, k], work[_DEVIATION, k]
        d2 = (work[_LOG, k] + carry) / deviation - 0.5 * deviation
        work[_PREMIUM, k] = 1.0 - price - cash * ndtr(-d2) + price * stock * ndtr(-d2 - deviation)


@kernel
def _add_premiums(
    chosen: Ints,
    rows: Ints,
    sizes: Floats,
    options: _Options,
    lattice: tuple[Ints, Ints, Ints, np.ndarray, Floats],
    exposure: Exposure,
    state: RowState,
    out: Floats,
) -> None:
    slots, first, counts, puts, table = lattice
    work, rate_moves, at = np.empty((_NODE + 4, _BLOCK)), np.zeros(out.shape[1]), 0
    for n, i in enumerate(chosen):
        row, strike, call = rows[i], options.strike[i], options.is_call[i]
        vols, rates, deviation = counts[n, _VOL], counts[n, _RATE], options.deviation[i]
        if rates > 1:
            set_rate_moves(exposure, options.places, i, 1.0, state.levels, rate_moves, state.counts[row])
        for start in range(0, state.counts[row], _BLOCK):
            m = min(_BLOCK, state.counts[row] - start)
            spots, scale, spacing = state.prices[row, start:], options.vol_scale[i], options.vol_spacing[i]
            for k in range(m):
                work[_RATIO, k] = tables.put_price(spots[k], strike, call)
                work[_LOG, k], work[_DEVIATION, k] = log(work[_RATIO, k]), deviation
                work[_VOL, k] = work[_RATE, k] = work[_TOTAL, k] = 0.0
            if vols > 1:
                moves = state.vol_moves[row, start:]
                for k in range(m):
                    work[_VOL, k] = _vol_position(scale * moves[k], spacing)
                    work[_DEVIATION, k] *= exp(clamp(scale * moves[k], -_FARTHEST_VOL, _FARTHEST_VOL))
            for k in range(m * (rates > 1)):
                work[_RATE, k] = _rate_position(rate_moves[start + k], options.places.rate[i])
            for j in range(rates):
                own = slots[at + j * vols : at + (j + 1) * vols]
                if own[0] >= 0:  # whether there is a premium does not depend on the volatility
                    for k in range(m):
                        work[_WEIGHT, k] = _cubic_weight(work[_RATE, k] - (first[n, _RATE] + j))
                    _set_exercised(puts[own[0]], work, m)
                    _set_premiums(own, first[n, _VOL], puts, table, work, m)
                    for k in range(m):
                        work[_TOTAL, k] += work[_WEIGHT, k] * work[_PREMIUM, k]
            for k in range(m):
                out[row, start + k] += sizes[i] * (spots[k] if call else strike) * max(work[_TOTAL, k], 0.0)
        at += vols * rates
