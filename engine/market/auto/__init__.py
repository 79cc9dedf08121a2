"""The default method. It tunes a proposal, tries a few samplers briefly, and keeps the one that will finish first.

docs/auto.md explains it. Single scenarios (`points`) suit every book. Integrating along lines (`lines`) is far more
precise where the loss is smooth enough, and is used only where a check on random tail scenarios shows that it is.
"""

import math

import numpy as np

from engine.market.auto.geometry import Geometry, geometries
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
_BIAS_SHARE = 0.3  # of the standard error that the run must reach
_COARSE = 1e-3  # an allowed bias for which the sparsest survey is worth a try
_PROMISE = 1.5  # lines keep more of their lead over a long run than a short trial shows
_LONG = 1.0  # seconds
_MOST_TRIAL_INPUTS = 1 << 21
_MORE_STEPS = 3
_HOPELESS = 6.0  # a family of lines that is this much worse than the best sampler is trained no further


def plan(guide: Guide) -> TailPlan:
    """Trials cost a small share of the run that they tune: a long run gets a second, larger round of them."""
    samples = guide.problem.request.simulation.samples
    best, effort = _choose(guide, REPLICATES * int(np.clip((samples or 2**18) // 2**14, 8, 64)))
    if not samples and effort > _LONG * _trial_cost(guide) and checkpoint():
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
    lines = _best_lines(guide, grid, size, goal, enough, hopeless=_HOPELESS * least)
    return (lines, lines.effort) if lines and lines.effort < _PROMISE * least else (points, least)


def _best_lines(
    guide: Guide, grid: LossGrid, size: int, goal: float, enough: float, hopeless: float
) -> LinePlan | None:
    """Each family of lines gets a step or two of training. The best gets more, for as long as that costs little."""
    best = None
    for geometry in geometries(guide):
        if survey := _fine_enough(geometry, grid, size, _BIAS_SHARE * math.sqrt(goal)):
            lines = LinePlan(survey, grid, train(survey, size), goal)
            if enough < lines.effort < hopeless:
                lines = LinePlan(survey, grid, train(survey, size), goal)
            if best is None or lines.effort < best.effort:
                best, hopeless = lines, min(hopeless, _HOPELESS * lines.effort)
        if (best and best.effort < 8 * enough * _trial_cost(guide)) or not checkpoint():
            break
    samples = guide.problem.request.simulation.samples
    for _ in range(_MORE_STEPS):
        if best is None or best.effort > hopeless or not checkpoint():
            break
        size = min(2 * size, max(size, _MOST_TRIAL_INPUTS // guide.inputs.dimensions // REPLICATES * REPLICATES))
        cost = size * (best.pace.samples_per_draw if samples else best.pace.seconds_per_draw)
        if cost > (samples / 25 if samples else best.effort / 8):
            break
        best = LinePlan(best.survey, grid, train(best.survey, size), goal)
    return best


def _trial_cost(guide: Guide) -> float:
    """Roughly, against that on a small book."""
    return 1 + guide.inputs.dimensions / 100


def _fine_enough(geometry: Geometry, grid: LossGrid, size: int, allowed: float) -> Survey | None:
    """A survey whose dense rule has no more than the allowed bias."""
    budget = geometry.guide.problem.request.simulation.samples or math.inf
    for dense in (33, 65, 129, 257)[allowed < _COARSE :]:
        survey = Survey(geometry, grid, dense, probe_count=max(size // 8, 64))
        if survey.worst_bias <= allowed and survey.errors:
            return survey
        if survey.worst_bias > 30 * allowed or dense * size > budget / 3:
            break
    return None


def _has_atoms(guide: Guide, tolerance: float) -> bool:
    """Whether scenarios near the tail have equal losses. A smooth curve cannot show an atom."""
    losses = np.sort(guide.pilot.losses)
    near = losses[losses >= guide.explored.quantiles(min(3 * guide.anchors[-1].probability, 0.999))[0] - tolerance]
    return len(near) < 32 or np.sum(np.diff(near) <= tolerance) > 1 + len(near) / 500
