"""Hermite interpolation, and a monotone spline for quantile functions that are too slow to call for every draw."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from engine.kernels.elementary import log
from engine.kernels.intrinsics import bits_of
from engine.kernels.jit import Floats, inline, kernel


class MonotoneSpline:
    """An increasing function through given values, slopes and curvatures. Past its ends it grows logarithmically."""

    def __init__(self, knots: Floats, values: Floats, slopes: Floats, curvatures: Floats) -> None:
        self._knots = np.ascontiguousarray(knots)
        self._jets = np.column_stack([values, slopes, curvatures])
        if not (np.isfinite(self._knots).all() and (np.diff(self._knots) > 0).all()):
            raise ValueError("A spline's knots must be finite and increasing.")
        self._lookup = _lookup(self._knots)

    def inverse(self) -> "MonotoneSpline":
        values, slopes, curvatures = self._jets.T
        return MonotoneSpline(values, self._knots, 1 / slopes, -curvatures / slopes**3)

    def __call__(self, points: ArrayLike) -> Floats:
        points = np.require(points, np.float64, ["C", "W"])
        values = np.empty(points.shape)
        _evaluate(self._knots, self._jets, self._lookup, points.reshape(-1), values.reshape(-1))
        return values


@inline
def hermite(t: float, start: float, start_slope: float, end: float, end_slope: float) -> float:
    """The cubic with these values and slopes at t = 0 and t = 1."""
    rise = end - start
    square, cube = 3.0 * rise - 2.0 * start_slope - end_slope, start_slope + end_slope - 2.0 * rise
    return start + t * (start_slope + t * (square + t * cube))


@inline
def _between(knots: Floats, jets: Floats, i: int, point: float) -> float:
    """The quintic Hermite piece in Bézier form. Putting its control points in order keeps it monotone."""
    width = knots[i + 1] - knots[i]
    rise = jets[i + 1, 0] - jets[i, 0]
    first, last = 0.2 * width * jets[i, 1], 0.2 * width * jets[i + 1, 1]
    p1 = min(first, rise)
    p2 = min(max(2.0 * first + 0.05 * width * width * jets[i, 2], p1), rise)
    p3 = min(max(rise - 2.0 * last + 0.05 * width * width * jets[i + 1, 2], p2), rise)
    p4 = max(rise - last, p3)
    t = (point - knots[i]) / width
    u = 1.0 - t
    return jets[i, 0] + t * (
        u * u * u * (5.0 * p1 * u + 10.0 * p2 * t) + t * t * (10.0 * p3 * u * u + t * (5.0 * p4 * u + rise * t))
    )


@inline
def _beyond(knots: Floats, jets: Floats, end: int, point: float) -> float:
    return jets[end, 0] + jets[end, 1] * knots[end] * log(point / knots[end])


@inline
def _bucket(point: float) -> int:
    """An integer that rises with the point: 256 steps for each doubling of 1 + |point|."""
    steps = (bits_of(1.0 + abs(point)) - bits_of(1.0)) >> 44
    return steps if point >= 0.0 else -1 - steps


@kernel
def _lookup(knots: Floats) -> NDArray[np.int32]:
    """For each bucket from the first knot's on, the last piece that starts before it."""
    first = _bucket(knots[0])
    lookup = np.empty(_bucket(knots[-1]) - first + 1, np.int32)
    piece = 0
    for i in range(lookup.size):
        while _bucket(knots[piece + 1]) < first + i:
            piece += 1
        lookup[i] = piece
    return lookup


@kernel
def _evaluate(knots: Floats, jets: Floats, lookup: NDArray[np.int32], points: Floats, values: Floats) -> None:
    first, last = _bucket(knots[0]), knots.size - 1
    for j in range(points.size):
        point = points[j]
        if knots[0] <= point <= knots[last]:
            piece = lookup[_bucket(point) - first]
            while knots[piece + 1] < point:
                piece += 1
            values[j] = _between(knots, jets, piece, point)
        else:
            values[j] = _beyond(knots, jets, 0 if point < 0.0 else last, point)
