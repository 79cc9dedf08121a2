"""The guide: a quick approximation of h(s, y), the chance of completing the event from y with time s left.

There is one table for each set of levels still to be touched. No estimate rests on its accuracy: it steers the paths of
`auto`, whose weights are exact, and it tells when the other methods have missed the paths that matter.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from engine.kernels.jit import Floats, Ints, inline
from engine.path.backward import march, tabulate
from engine.path.problem import BOTH, DONE, DOWN, UP, Problem
from engine.path.processes import velocity
from engine.sampling.plan import checkpoint

_FIRST_TIME = 1e-6
_TIME_GROWTH = 0.15
_FRONT_STEP = 0.5  # the standard deviations that a front may move in one time step
_MOST_FRONT_STEPS = 600
_LEAST_GROWTH, _MOST_GROWTH = 0.02, 0.12  # of the spacing, away from a level
_SPACING = 0.08  # in standard deviations
_LEAST_EVEN_NODES, _MOST_EVEN_NODES = 25, 800
_MARGIN = 7.0  # standard deviations beyond where paths are expected


class Guide(NamedTuple):
    times: Floats  # time left, increasing to 1
    nodes: Floats  # [pending, node]
    counts: Ints  # how many nodes each table uses
    table: NDArray[np.float32]  # [pending, time, node] -> s v, s v_y, s v_yy, longest step; v = log h
    log_chance: float  # v at the start


def build_guide(problem: Problem) -> Guide:
    times = _times(problem)
    stages = [pending for pending in (UP, DOWN, BOTH) if pending & problem.pending == pending]
    grids = {pending: _nodes(problem, pending) for pending in stages}
    size = max((len(y) for y in grids.values()), default=2)
    nodes, counts, table = np.zeros((4, size)), np.full(4, 2), np.zeros((4, len(times), size, 4), np.float32)
    nodes[DONE, 1], table[DONE, :, :2, 3] = 1.0, 1.0
    solved: dict[int, Floats] = {}

    def along(pending: int, level: float) -> Floats:
        """u at one place, for each time."""
        i = int(np.clip(np.searchsorted(grids[pending], level), 1, len(grids[pending]) - 1))
        (left, right), u = grids[pending][i - 1 : i + 1], solved[pending]
        return u[:, i - 1] + (level - left) / (right - left) * (u[:, i] - u[:, i - 1])

    touched, open_end = np.zeros(len(times)), np.full(len(times), np.nan)
    for pending, y in grids.items():
        checkpoint()
        if pending == BOTH:
            low, high = along(UP, problem.lower), along(DOWN, problem.upper)
        else:
            low, high = (open_end, touched) if pending == UP else (touched, open_end)
        solved[pending] = u = np.empty((len(times), len(y)))
        u[0] = times[0] * _brownian_log_chance(problem, pending, y, times[0])
        march(problem.drift, y, times, low, high, u)
        tabulate(problem.drift, y, times, u, table[pending])
        nodes[pending, : len(y)], counts[pending] = y, len(y)
    return Guide(times, nodes, counts, table, float(along(problem.pending, problem.start)[-1]) if stages else 0.0)


def _brownian_log_chance(problem: Problem, pending: int, y: Floats, time: float) -> Floats:
    """v over a time too short for the drift to matter, by reflection."""
    gaps = [gap for bit, gap in ((UP, problem.upper - y), (DOWN, y - problem.lower)) if pending & bit]
    distance = np.min(gaps, axis=0) + (problem.upper - problem.lower if pending == BOTH else 0.0)
    return math.log(2) + log_ndtr(-distance / math.sqrt(time))


def _times(problem: Problem) -> Floats:
    """Geometric steps, cut shorter while a drift that carries paths through a level sends a front across the grid."""
    drift, points = problem.drift, [problem.start, *problem.levels]
    fronts = []
    for level in problem.levels:
        speed = velocity(drift, level) * math.copysign(1, level - problem.start)
        if speed > 0:
            fronts.append((speed, (max(points) - min(points)) / speed))
    s = np.geomspace(_FIRST_TIME, 1, 1000)
    deviation = np.sqrt(s / (1 + 2 * abs(drift.slope) * s))
    lasting = 8 / max(abs(drift.slope), 8)
    extra = sum((speed * (s < min(1.5 * until, lasting)) for speed, until in fronts), 0 * s) / deviation / _FRONT_STEP
    extra_steps = np.cumsum(extra * np.diff(s, prepend=s[0]))
    count = np.log(s / s[0]) / _TIME_GROWTH + extra_steps * _MOST_FRONT_STEPS / max(extra_steps[-1], _MOST_FRONT_STEPS)
    return np.interp(np.linspace(0, count[-1], math.ceil(count[-1]) + 1), count, s)


def _nodes(problem: Problem, pending: int) -> Floats:
    """Even nodes, which crowd towards the levels that are still to be touched."""
    low, high = problem.range(_MARGIN, *problem.levels)
    low, high = problem.lower if pending & DOWN else low, problem.upper if pending & UP else high
    spacing = min(
        max(_SPACING * problem.drift.spread, (high - low) / _MOST_EVEN_NODES), (high - low) / _LEAST_EVEN_NODES
    )
    none = np.zeros(1)
    first = low + (_crowded(problem, low, spacing, high - low) if pending & DOWN else none)
    last = high - (_crowded(problem, high, spacing, high - low) if pending & UP else none)[::-1]
    middle = np.linspace(first[-1], last[0], math.ceil((last[0] - first[-1]) / spacing) + 1)
    return np.concatenate([first[:-1], middle, last[1:]])


def _crowded(problem: Problem, level: float, spacing: float, span: float) -> Floats:
    """Distances from a level, whose gaps grow from a share of its boundary layer to the even spacing."""
    drift, growth = problem.drift, _MOST_GROWTH
    layer = min(math.sqrt(_FIRST_TIME), 1 / (1 + abs(velocity(drift, level))), level if problem.positive else math.inf)
    if drift.pole * spacing > abs(level):  # v is about −2 × pole × log y here: keep its change from node to node small
        growth = min(max(0.5 / drift.pole, _LEAST_GROWTH), _MOST_GROWTH)
    reach = min(spacing / growth, span / 3)
    return layer * ((1 + growth) ** np.arange(max(int(math.log(reach / layer) / math.log1p(growth)), 0) + 1) - 1)


@inline
def consult(guide: Guide, pending: int, row: int, s: float, y: float) -> tuple[float, float, float, float]:
    """v, v_y, v_yy and the longest step, for a time left between `times[row]` and the next. Flat outside the table."""
    nodes, i, span = guide.nodes[pending], 0, guide.counts[pending] - 1
    while span > 1:
        half = span >> 1
        i += half * (nodes[i + half] <= y)
        span -= half
    s = max(s, guide.times[0])
    across = min(max((y - nodes[i]) / (nodes[i + 1] - nodes[i]), 0.0), 1.0)
    later = (s - guide.times[row]) / (guide.times[row + 1] - guide.times[row])

    def blend(column: int) -> float:
        t = guide.table
        near = t[pending, row, i, column] * (1 - across) + t[pending, row, i + 1, column] * across
        far = t[pending, row + 1, i, column] * (1 - across) + t[pending, row + 1, i + 1, column] * across
        return near + later * (far - near)

    return blend(0) / s, blend(1) / s, blend(2) / s, blend(3)
