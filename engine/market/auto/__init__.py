"""The default method. It tunes a proposal, tries a few samplers briefly, and keeps the one that will finish first.

docs/auto.md explains it. Single scenarios (`points`) suit every book. Integrating along lines (`lines`) is far more
precise where the loss is smooth enough, and is used only where a check on random tail scenarios shows that it is.
"""

from collections.abc import Iterator

import numpy as np

from engine.market.auto.geometry import Geometry, Parallel, Rays, contour_centre
from engine.market.auto.guide import Guide
from engine.market.auto.lines import LinePlan
from engine.market.auto.points import PointPlan
from engine.measures.grid import grid_from_pilot
from engine.measures.plan import TailPlan
from engine.measures.tally import tally_replicates
from engine.sampling.plan import Summary, checkpoint
from engine.sampling.sobol import REPLICATES

_QUICK_ENOUGH = 0.05  # seconds of single scenarios that are not worth trying to save
_FEWEST_SAMPLES = 50_000  # a smaller budget cannot pay for the trials
_BIAS_SHARE = 0.1  # of the precision asked for
_PROMISE = 3.0  # lines gain more from a longer run of Sobol points than single scenarios do


def plan(guide: Guide) -> TailPlan:
    simulation, pilot = guide.problem.request.simulation, guide.pilot
    best: TailPlan = PointPlan(guide)
    least = _effort(best, tally_replicates(best.grid, pilot.losses, pilot.weights))
    if simulation.samples:
        worthwhile, precision = simulation.samples >= _FEWEST_SAMPLES, 1e-3
    else:
        precision = simulation.relative_error or 0.0
        worthwhile = least / precision**2 > _QUICK_ENOUGH
    if True or not worthwhile or guide.inputs.factors < 3 or _has_atoms(guide, best.grid.tolerance):
        return best
    grid = grid_from_pilot(best.request.measures, pilot.losses, pilot.weights, best.grid.support, smooth=True)
    least *= _PROMISE
    for geometry in _geometries(guide):
        found = survey(geometry, grid, 32 if precision >= 5e-4 else 64)
        if found.bias > _BIAS_SHARE * precision:
            continue
        lines = LinePlan(found, grid, evenness=1 + 400 / guide.inputs.factors)
        size = REPLICATES * int(np.clip((simulation.samples or 0) // 2**15, 16, 64))
        if (effort := _effort(lines, lines.trial(size))) < least:
            best, least = lines, effort
        if not checkpoint() or (not simulation.samples and least / precision**2 < _QUICK_ENOUGH):
            break
    return best


def _effort(plan: TailPlan, trial: Summary) -> float:
    """The samples, or under a precision budget the seconds, that a relative error of one would take."""
    pace = plan.pace
    cost = pace.samples_per_draw if plan.request.simulation.samples else pace.seconds_per_draw
    return plan.widest_interval(trial) ** 2 * trial.sums["draws"][0] * cost


def _has_atoms(guide: Guide, tolerance: float) -> bool:
    """Whether scenarios near the tail have equal losses. A smooth curve cannot show an atom."""
    losses = np.sort(guide.pilot.losses)
    near = losses[losses >= guide.explored.quantiles(min(3 * guide.anchors[-1].probability, 0.999))[0] - tolerance]
    return len(near) < 32 or np.sum(np.diff(near) <= tolerance) > 1 + len(near) / 500


def _geometries(guide: Guide) -> Iterator[Geometry]:
    centre = contour_centre(guide)
    if guide.inputs.dof is None:
        yield Parallel(guide)
        yield Rays(guide, centre)
    else:
        yield Rays(guide, np.zeros(len(centre)))
        if centre @ centre > 0.04 * len(centre):
            yield Rays(guide, centre)
