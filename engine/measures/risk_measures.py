"""The measures, read from a tail curve (Pupashenko 2014, chapter 5), each with how precise it is so far."""

import math
from typing import NamedTuple

import numpy as np

from engine.measures.curve import Quantile, TailCurve
from engine.measures.estimates import SURE_OF_ATOM, Intervals, exactly, relative_width
from engine.spec.result import CurvePoint, Estimate, Risk, Tail

_PATIENCE = 200_000  # samples spent looking for a threshold that no scenario has reached
_TRUSTED_WIDTH = 0.2  # a tail probability looser than this has too few hits for any interval built on it
_CURVE_POINTS = 48
_CHARTED_ERROR = 0.25  # a probability with a larger relative standard error is left off the chart
_FARTHEST_END = 1e-3  # of the tail: where a VaR's interval ends if its probability's reaches zero
_IN_A_GAP = 4.0  # a VaR among atoms is pursued until its tail probability is this much more precise than was asked


class Precision(NamedTuple):
    """As in `Assessment`."""

    relative_error: float
    shortfall: float = 0.0


def least_scale(deviation: float) -> float:
    """An amount near zero is measured against a tenth of the loss's standard deviation, or no run would end."""
    return deviation / 10


def read_tail(curve: TailCurve, node: int, intervals: Intervals) -> tuple[Tail, Precision]:
    """P(L > x) and E[L | L > x] at a threshold's node."""
    grid, beyond = curve.grid, curve.at_node(node)
    threshold, p = float(grid.nodes[node]), beyond.probability
    if threshold + grid.tolerance >= grid.support.high:
        return Tail(threshold=threshold, probability=exactly(0.0), conditional_excess=None), Precision(0.0)
    certain = threshold + grid.tolerance < grid.support.low
    probability = exactly(1.0) if certain else intervals.probability(p, beyond.probability_error)
    if p == 0:
        precision = Precision(0.0, _PATIENCE / max(intervals.samples, 1))
        return Tail(threshold=threshold, probability=probability, conditional_excess=None), precision
    mean = grid.centre + float(beyond.moments[1]) / p
    excess = intervals.mean(mean, beyond.excess_error(mean) / p, beyond.squared_excess(mean) / p / p)
    width = max(relative_width(probability), relative_width(excess, least_scale(grid.support.deviation)))
    return Tail(threshold=threshold, probability=probability, conditional_excess=excess), Precision(width)


def read_risk(curve: TailCurve, level: float, intervals: Intervals) -> tuple[Risk, Precision]:
    """VaR, by inverting the curve and its interval, and CVaR = VaR + E[(L − VaR)⁺] / (1 − level)."""
    tail, multiple, support = 1 - level, intervals.multiple, curve.grid.support
    at = curve.quantile(tail)
    low, high = _ends(curve, at, tail, multiple)
    if at.place is not None and low.place == high.place:
        low, high = _ends(curve, at, tail, max(multiple, SURE_OF_ATOM))
    ends = (low.value - at.blur, high.value + at.blur)
    if multiple * at.above.probability_error > tail:  # the sample bounds the VaR from below only
        ends = (ends[0], min(ends[1] + (ends[1] - ends[0]) + support.deviation, support.high))
    ends = (min(max(ends[0], support.low), at.value), max(min(ends[1], support.high), at.value))
    var = Estimate(value=at.value, std_error=(ends[1] - ends[0]) / 2 / multiple, ci=ends)
    var.variance_reduction = intervals.reduction(_crude_variance_of_var(curve, level, intervals), var.std_error)

    excess_error = at.above.excess_error(at.value) if at.above.probability else at.below.excess_error(low.value)
    if low.value + curve.grid.tolerance >= support.high:  # the whole tail is the largest loss
        excess_error = 0.0
    crude = (at.above.squared_excess(at.value) - at.excess**2) / tail**2
    cvar = intervals.mean(at.value + max(at.excess, 0.0) / tail, excess_error / tail, crude)
    cvar.ci = (min(max(cvar.ci[0], support.low), cvar.value), max(min(cvar.ci[1], support.high), cvar.value))

    tail_width = multiple * at.tail_error(tail) / tail
    var_width = relative_width(var, least_scale(support.deviation))
    if low.place is not None and high.place is not None and high.place - low.place == 1:
        var_width = min(var_width, tail_width)  # two neighbouring atoms may never be told apart
    elif support.discrete:
        var_width = min(var_width, _IN_A_GAP * tail_width)  # nor may those with next to no probability between them
    width = max(var_width, relative_width(cvar, least_scale(support.deviation)))
    on_one_atom = at.place is not None and low.place == high.place
    shortfall = 0.0 if on_one_atom else min(tail_width / _TRUSTED_WIDTH, 1e9) ** 2
    return Risk(level=level, var=var, cvar=cvar), Precision(width, shortfall)


def _crude_variance_of_var(curve: TailCurve, level: float, intervals: Intervals) -> float:
    """Per draw. Crude Monte Carlo's interval is found as ours is, by inverting that of the tail probability."""
    tail, samples = 1 - level, max(intervals.samples, 1)
    error = math.sqrt(tail * level / samples)
    reach = min(intervals.multiple * error, tail / 2, level / 2)
    slope = (curve.quantile(tail - reach).value - curve.quantile(tail + reach).value) / (2 * reach)
    return tail * level * slope**2


def _ends(curve: TailCurve, at: Quantile, tail: float, multiple: float) -> tuple[Quantile, Quantile]:
    low = curve.quantile(min(tail + multiple * at.below.probability_error, 1.0))
    return low, curve.quantile(max(tail - multiple * at.above.probability_error, tail * _FARTHEST_END))


def read_curve(curve: TailCurve, intervals: Intervals) -> list[CurvePoint]:
    """Points for a chart, evenly spaced in the log of the probability."""
    rows = curve.row_of(curve.grid.regular)
    probabilities, errors = curve.moments[rows, 0], np.sqrt(np.maximum(curve.covariance[rows, 0], 0))
    known = np.flatnonzero((probabilities > 0) & (probabilities <= 1) & (errors < _CHARTED_ERROR * probabilities))
    if not len(known):
        return []
    depth = np.maximum.accumulate(-np.log(probabilities[known]))
    points = []
    for i in known[np.unique(depth.searchsorted(np.linspace(depth[0], depth[-1], _CURVE_POINTS)))]:
        estimate = intervals.probability(float(probabilities[i]), float(errors[i]))
        loss = curve.grid.nodes[curve.grid.regular[i]]
        points.append(CurvePoint(loss=loss, probability=estimate.value, ci=estimate.ci))
    return points
