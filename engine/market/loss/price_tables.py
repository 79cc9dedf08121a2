"""Tables of the rows that depend on one price alone: each loss as a piecewise polynomial in that price's variate.

Cells end at every kink and jump, and are halved until a polynomial of degree six fits. Finding a variate's cell is half
the cost of a look-up. So in a large book each table is copied onto fixed *steps*, wherever a quartic fits on one.
"""

from dataclasses import dataclass, replace

import numpy as np

from engine.kernels.elementary import clamp
from engine.kernels.jit import Floats, Ints, inline, kernel
from engine.market.loss.cells import (
    ORDINARY,
    PLACE_SCALE,
    Chebyshev,
    Index,
    allowed_errors,
    bucket_of,
    cell_from,
    first_cells,
    halfway,
    index_of,
    looseness,
    place_of,
    price_edges,
)
from engine.market.loss.revaluation import Revaluation
from engine.sampling.evaluations import add_evaluations

_TERMS = 7  # more would slow every look-up, and fewer would need many more cells
_FIT = Chebyshev(_TERMS)
_EDGES = np.array([1.25, ORDINARY, 4, 6, 10, 18, 38, 150, 1e3, 1e5, 1e10, 1e30])  # most first cells then fit at once
_MOST_HALVINGS, _MOST_CELLS = 40, 6_000  # for each table
_MANY_ROWS = 32  # with fewer, look-ups are a small part of a run
_STEPS, _STEP_TERMS = 64, 5  # a table's steps are even in `place_of`, and stay in the cache
_STEP_POINTS = (1 - np.cos(np.linspace(0, np.pi, _STEP_TERMS + 2))) / 2  # with both ends, so that no jump is missed
_STEP_POWERS = np.vander(_STEP_POINTS, _STEP_TERMS, increasing=True)
_STEP_ERROR = 0.1  # of a cell's allowed error, which overstates its true one about ten times


@dataclass(frozen=True)
class PriceTables:
    rows: Ints
    assets: Ints
    index: Index
    cells: Floats  # [cell, 9]: its middle, 1 / half-width, then the powers' coefficients, lowest first
    reach: float  # variates are held within ± this
    steps: Floats  # [table, step, power] of the place in the step. NaN where no quartic fits; empty for few rows

    @property
    def seconds(self) -> float:
        return (1.5e-9 if self.steps.size else 3e-9) * len(self.rows)

    def add_losses(self, variates: Floats, levels: Floats, slots: Ints, out: Floats) -> None:
        """Adds each row's loss, in its own currency, to `out[slots[row]]`."""
        _look_up(self.assets, slots[self.rows], self.index, self.cells, self.reach, self.steps, variates, out)

    def extremes(self) -> tuple[Floats, Floats]:
        """Bounds on each row's loss within reach."""
        values = self.cells[:, 2:] @ np.linspace(-1, 1, 13) ** np.arange(_TERMS)[:, None]
        slack = np.abs(np.diff(values, 2, axis=1)).max(axis=1) / 4  # twice what a peak between two points can add
        low, high = values.min(axis=1), values.max(axis=1)
        low -= slack * (low < values[:, [0, -1]].min(axis=1))
        high += slack * (high > values[:, [0, -1]].max(axis=1))
        starts = self.index.buckets[:, 0]
        return np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)


def fit_price_tables(full: Revaluation, rows: Ints, accuracy: float, tail: float) -> PriceTables:
    """Fit every row to about `accuracy` of the range of its loss, or of the loss itself where that is larger."""
    # Beyond the reach lies a probability under 1e-300 for normal variates, and about 1e-30 for heavy-tailed ones.
    assets, dof = full.book.assets[rows], full.model.distribution.dof
    reach = 38.0 if dof is None else 38 * 10 ** min(28 / dof, 28)
    table, places = price_edges(full, rows, np.concatenate([[0], _EDGES, -_EDGES]))
    table = np.append(table, np.arange(len(rows)).repeat(2))
    places, ends = np.append(places, full.model.variates_of_limits(assets)), np.full(len(rows), reach)
    table, left, right = first_cells(table, places, -ends, ends)

    def sample() -> Floats:
        add_evaluations(_TERMS * len(table) / len(full.book.assets))
        return full.of_rows(rows[table], _FIT.points_within(left, right))

    values = sample()
    allowed = allowed_errors(full, rows, _ranges(table, left, right, values), accuracy)
    done, count = [], np.zeros(len(rows), np.int64)
    for halvings in range(_MOST_HALVINGS, -1, -1):
        series = (values - values[:, 3:4]) @ _FIT.from_values
        series[:, 0] += values[:, 3]
        count += np.bincount(table, minlength=len(count))
        tolerance = allowed[table] * looseness(np.column_stack([left, right])[:, None], dof, tail)
        rough = np.abs(series[:, -2:]).sum(axis=1) > tolerance + accuracy * np.abs(values).min(axis=1)
        rough &= (count[table] < 2 * _MOST_CELLS) & (right - left > 1e-9 * np.abs(right)) & (halvings > 0)
        done.append((table[~rough], left[~rough], right[~rough], series[~rough]))
        if not rough.any():
            break
        edges = np.column_stack([left[rough], halfway(left[rough], right[rough]), right[rough]])
        table, left, right = table[rough].repeat(2), edges[:, :2].ravel(), edges[:, 1:].ravel()
        values = sample()
    table, left, right, series = (np.concatenate(column) for column in zip(*done, strict=True))
    order = np.lexsort((left, table))
    cells = np.column_stack([(left + right) / 2, 2 / (right - left), series @ _FIT.to_powers])[order]
    tables = PriceTables(rows, assets, index_of(table[order], right[order]), cells, reach, np.empty((0, 0, 0)))
    if len(rows) < _MANY_ROWS:
        return tables
    ends = _variate_at(np.arange(_STEPS)[:, None] + [0.0, 1.0])
    allowed = _STEP_ERROR * allowed[:, None] * looseness(ends[:, None], dof, tail)
    return replace(tables, steps=_fit_steps(tables, table, left, right, allowed))


def _variate_at(places: Floats) -> Floats:
    """The inverse of `place_of`."""
    share = np.clip(places * (2 / _STEPS) - 1, -1 + 1e-9, 1 - 1e-9)
    return PLACE_SCALE * share / (1 - np.abs(share))


def _fit_steps(tables: PriceTables, table: Ints, left: Floats, right: Floats, allowed: Floats) -> Floats:
    """From the cells, given each one's table and ends. A step that holds a narrow cell may hide a spike."""
    count, points = len(tables.rows), _variate_at(np.arange(_STEPS)[:, None] + _STEP_POINTS)
    values, first = np.zeros((count, points.size)), np.zeros(count, np.int64)
    _look_up(
        first, np.arange(count), tables.index, tables.cells, tables.reach, tables.steps, points.reshape(1, -1), values
    )
    values = values.reshape(count * _STEPS, -1)
    changes = values - values[:, :1]  # so that a flat step is exactly flat
    steps = changes @ np.linalg.pinv(_STEP_POWERS).T
    fits = np.square(steps @ _STEP_POWERS.T - changes) @ np.ones(len(_STEP_POINTS)) <= allowed.ravel() ** 2
    steps[:, 0] += values[:, 0]
    steps[~fits] = np.nan
    steps = steps.reshape(count, _STEPS, -1)
    low, high = place_of(np.array([left, right]), _STEPS).clip(max=_STEPS - 1e-9)
    narrow = high - low < 1 / 2
    for end in (low, high):
        steps[table[narrow], end[narrow].astype(np.int64)] = np.nan
    steps[:, [0, -1]] = np.nan
    return steps


def _ranges(table: Ints, left: Floats, right: Floats, values: Floats) -> Floats:
    """How much each row's loss varies over ordinary moves."""
    central = (left >= -ORDINARY) & (right <= ORDINARY)
    starts = table[central].searchsorted(np.arange(table[-1] + 1))
    highest = np.maximum.reduceat(values[central].max(axis=1), starts)
    return highest - np.minimum.reduceat(values[central].min(axis=1), starts)


@inline
def _in_cell(first: np.uint32, right: Floats, cells: Floats, variate: float) -> float:
    j = cell_from(first, right, variate)
    x = (variate - cells[j, 0]) * cells[j, 1]
    square = x * x
    odd = (cells[j, 7] * square + cells[j, 5]) * square + cells[j, 3]
    return ((cells[j, 8] * square + cells[j, 6]) * square + cells[j, 4]) * square + cells[j, 2] + x * odd


@kernel
def _look_up(
    assets: Ints, slots: Ints, index: Index, cells: Floats, reach: float, steps: Floats, variates: Floats, out: Floats
) -> None:
    count, right = out.shape[1], index.right
    held, bucket = np.empty(count), np.empty(count, np.uint32)
    for table in range(len(assets)):
        row, first, total = variates[assets[table]], index.buckets[table], out[slots[table]]
        if not steps.size:
            for k in range(count):
                held[k] = min(max(row[k], -reach), reach)
                bucket[k] = bucket_of(held[k])
            for k in range(count):
                total[k] += _in_cell(first[bucket[k]], right, cells, held[k])
            continue
        for k in range(count):
            place = clamp(place_of(row[k], _STEPS), 0.0, _STEPS - 1)
            bucket[k], held[k] = np.int32(place) * _STEP_TERMS, place - np.floor(place)
        own = steps[table].reshape(-1)
        for k in range(count):
            j, x = np.uint64(bucket[k]), held[k]
            loss = own[j + np.uint64(4)]
            for power in range(3, -1, -1):
                loss = loss * x + own[j + np.uint64(power)]
            if loss != loss:
                variate = min(max(row[k], -reach), reach)
                loss = _in_cell(first[bucket_of(variate)], right, cells, variate)
            total[k] += loss
