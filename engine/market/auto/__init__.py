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
from engine.measures.grid import LossGrid, grid_from_pilot
from engine.measures.plan import TailPlan
from engine.measures.tally import tally_replicates
from engine.sampling.plan import checkpoint
from engine.sampling.sobol import REPLICATES

_QUICK_ENOUGH = 0.03  # seconds of sampling that are not worth trying to save
_FEWEST_SAMPLES = 50_000  # a smaller budget cannot pay for the trials
_BIAS_SHARE = 0.25  # of the standard error that the run must reach
_PROMISE = 2.0  # lines gain more from a longer run of Sobol points than single scenarios do
_LONG = 1.0  # seconds
_MOST_TRIAL_INPUTS = 1 << 21
_TRAINING_STEPS = 3
_HOPELESS = 6.0  # a family of lines that is this much worse than the best sampler is trained no further


def plan(guide: Guide) -> TailPlan:
    """Trials cost a small share of the run that they tune: a long run gets a second, larger round of them."""
    samples = guide.problem.request.simulation.samples
    best, effort = _choose(guide, REPLICATES * int(np.clip((samples or 0) // 2**14, 16, 64)))
    if not samples and effort > _LONG and checkpoint():
        size = REPLICATES * int(np.clip(_MOST_TRIAL_INPUTS // guide.inputs.dimensions // REPLICATES, 32, 512))
        for _ in range(2):
            guide.refine(size)
        best, _ = _choose(guide, size // 4 // REPLICATES * REPLICATES)
    return best


def _choose(guide: Guide, size: int) -> tuple[TailPlan, float]:
    """The best sampler by trials of `size` lines, and its effort: in samples under a sample budget, else in seconds."""
    simulation, pilot, points = guide.problem.request.simulation, guide.pilot, PointPlan(guide)
    variance = guide.spread(pilot.terms(np.array([anchor.loss for anchor in guide.anchors])))
    if simulation.samples:
        draws = least = float(simulation.samples)
        enough = 0.0 if simulation.samples >= _FEWEST_SAMPLES else math.inf
    else:
        width = points.widest_interval(tally_replicates(points.grid, pilot.losses, pilot.weights))
        draws = (width / (simulation.relative_error or 1)) ** 2 * len(pilot.losses)
        least, enough = draws * points.pace.seconds_per_draw, _QUICK_ENOUGH
    unsuited = guide.inputs.factors < 3 or _has_atoms(guide, points.grid.tolerance)
    if least < enough or unsuited or not 0 < variance * draws < math.inf:
        return points, least

    grid = grid_from_pilot(points.request.measures, pilot.losses, pilot.weights, points.grid.support, smooth=True)
    goal = variance / draws  # the relative variance that the run must reach
    best: TailPlan = points
    least *= _PROMISE
    for geometry in _geometries(guide):
        if survey := _fine_enough(geometry, grid, size, _BIAS_SHARE * math.sqrt(goal)):
            for step in range(_TRAINING_STEPS):
                lines = LinePlan(survey, grid, train(survey, size), goal)
                if lines.effort > _HOPELESS * least or lines.effort < enough * (1 + step):
                    break
            if lines.effort < least:
                best, least = lines, lines.effort
        if (least < 5 * enough and best is not points) or not checkpoint():
            break
    return best, least


def _fine_enough(geometry: Geometry, grid: LossGrid, size: int, allowed: float) -> Survey | None:
    """A survey whose dense rule has no more than the allowed bias."""
    budget = geometry.guide.problem.request.simulation.samples or math.inf
    for dense in (32, 64, 128)[size > 1024 :]:
        survey = Survey(geometry, grid, dense, probe_count=size // 8)
        if survey.bias <= allowed and survey.errors:
            return survey
        if survey.bias > 20 * allowed or dense * size > budget / 2:
            break
    return None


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
