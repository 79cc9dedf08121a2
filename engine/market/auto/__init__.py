"""The default method. It tunes a proposal, tries a few samplers briefly, and keeps the one that will finish first.

docs/auto.md explains it. Single scenarios (`points`) suit every book. Integrating along lines (`lines`) is far more
precise where the loss is smooth enough, and is used only where a check on random tail scenarios shows that it is.
"""

import math
from collections.abc import Iterator

import numpy as np

from engine.market.auto.geometry import Geometry, Parallel, Rays, contour_centre
from engine.market.auto.guide import Guide
from engine.market.auto.lines import LinePlan
from engine.market.auto.points import PointPlan
from engine.market.auto.survey import Survey
from engine.market.auto.training import train
from engine.measures.grid import grid_from_pilot
from engine.measures.plan import TailPlan
from engine.measures.tally import tally_replicates
from engine.sampling.plan import checkpoint
from engine.sampling.sobol import REPLICATES

_QUICK_ENOUGH = 0.03  # seconds of sampling that are not worth trying to save
_FEWEST_SAMPLES = 50_000  # a smaller budget cannot pay for the trials
_BIAS_SHARE = 0.15  # of the precision asked for
_PROMISE = 2.0  # lines gain more from a longer run of Sobol points than single scenarios do
_HOPELESS = 6.0  # a family of lines that is this much worse than the best sampler is trained no further


def plan(guide: Guide) -> TailPlan:
    simulation, pilot = guide.problem.request.simulation, guide.pilot
    points = PointPlan(guide)
    trial = tally_replicates(points.grid, pilot.losses, pilot.weights)
    variance = guide.spread(pilot.terms(np.array([anchor.loss for anchor in guide.anchors])))
    if simulation.samples:
        precision, seconds = (
            max(simulation.samples**-0.5, 1e-4),
            math.inf if simulation.samples >= _FEWEST_SAMPLES else 0,
        )
    else:
        precision = simulation.relative_error or 0.0
        seconds = (points.widest_interval(trial) / precision) ** 2 * len(pilot.losses) * points.pace.seconds_per_draw
    if seconds < _QUICK_ENOUGH or guide.inputs.factors < 3 or _has_atoms(guide, points.grid.tolerance):
        return points

    grid = grid_from_pilot(points.request.measures, pilot.losses, pilot.weights, points.grid.support, smooth=True)
    size = REPLICATES * int(np.clip((simulation.samples or 0) // 2**14, 16, 64))
    best: TailPlan = points
    least = first = _PROMISE * _effort(points, variance)
    for geometry in _geometries(guide):
        survey = Survey(geometry, grid, 64 if precision < 5e-4 or size > 1024 else 32, probe_count=size // 8)
        if survey.bias > _BIAS_SHARE * precision or not survey.errors:
            continue
        for _ in range(3 if simulation.samples else 2):
            lines = LinePlan(survey, grid, train(survey, size))
            if (effort := _effort(lines, lines.variance)) > _HOPELESS * least:
                break
        if effort < least:
            best, least = lines, effort
        if not checkpoint() or seconds * least / first * _PROMISE < _QUICK_ENOUGH:
            break
    return best


def _effort(plan: TailPlan, variance: float) -> float:
    """In proportion to the samples, or under a precision budget the seconds, that a given precision takes."""
    return variance * (plan.pace.samples_per_draw if plan.request.simulation.samples else plan.pace.seconds_per_draw)


def _has_atoms(guide: Guide, tolerance: float) -> bool:
    """Whether scenarios near the tail have equal losses. A smooth curve cannot show an atom."""
    losses = np.sort(guide.pilot.losses)
    near = losses[losses >= guide.explored.quantiles(min(3 * guide.anchors[-1].probability, 0.999))[0] - tolerance]
    return len(near) < 32 or np.sum(np.diff(near) <= tolerance) > 1 + len(near) / 500


def _geometries(guide: Guide) -> Iterator[Geometry]:
    if guide.inputs.dof is None:
        yield Parallel(guide)
        yield Rays(guide, contour_centre(guide))
    else:
        yield Rays(guide, 0.0)
        if (centre := contour_centre(guide)) ** 2 > 0.04 * guide.inputs.factors:
            yield Rays(guide, centre)
