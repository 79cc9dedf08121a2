"""The default method. It tunes a proposal, tries a few samplers briefly, and keeps the one that will finish first.

It stands on subset simulation, defensive mixtures, line and directional sampling, and scrambled Sobol nets:
docs/auto.md explains it and gives the sources. Single `scenarios` suit every book. Integrating along `lines` is far
more precise where the loss is smooth enough, and is used only where probes through the tail show that it is.
"""

import math
from collections.abc import Iterator

import numpy as np

from engine.market.methods.auto.calibration import QuadratureCalibration
from engine.market.methods.auto.line_families import LineFamily
from engine.market.methods.auto.line_training import train
from engine.market.methods.auto.lines import LinePlan
from engine.market.methods.auto.parallel_lines import Parallel
from engine.market.methods.auto.rays import Rays, contour_centre
from engine.market.methods.auto.scenarios import ScenarioPlan, seconds_per_scenario
from engine.market.methods.auto.tuned_proposal import TunedProposal
from engine.measures.estimates import Intervals
from engine.measures.grid import LossGrid
from engine.measures.plan import TailPlan
from engine.sampling.evaluations import evaluations
from engine.sampling.plan import checkpoint
from engine.sampling.sobol import REPLICATES

# Seconds here come from the problem's size, never from a clock. Tuning's are scaled by `_tuning_cost`.
_QUICK_ENOUGH = 0.03  # of sampling, that are not worth trying to save
_ONE_MORE_FAMILY = 0.4  # a run shorter than this would not repay a trial of another family of lines
_SMALL_BOOK = 100  # dimensions, at which tuning takes twice its least time
_RETUNING, _PATIENCE = 0.1, 4.0  # a run starts again once it costs this, and so many times its forecast
_LAST_ATTEMPT = 2  # uses single scenarios, whose weights are bounded, and is never given up
_PAYBACK = 24  # a larger pilot is drawn if the run is this many times as long,
_TRAINING_PAYBACK = 8  # and lines are trained further if it is this many times as long as that step
_BUDGET_PAYBACK = 25  # or under a sample budget, this many

_FEWEST_SAMPLES = 20_000  # a smaller budget cannot pay for the trials
_TRIALS_SHARE = 0.25  # of a sample budget: once tuning has taken this, no other family is tried
_TRIAL_LINES, _SAMPLES_PER_TRIAL_LINE, _MOST_TRIAL_LINES = 512, 512, 2048  # a trial has 8 to 64 lines a replicate
_MOST_TRIAL_VALUES = 1 << 21  # normals in one pilot or trial
_PROBE_SHARE, _FEWEST_PROBES, _MOST_PROBES = 1 / 8, 64, 256  # of a trial's lines
_DENSE_NODES = (33, 65, 129, 257)  # more would cost more than single scenarios do
_BIAS_SHARE = 0.3  # of the standard error that the run must reach
_COARSE = 1e-3  # an allowed bias for which the fewest nodes are worth a try
_BEYOND_MENDING = 30.0  # times the allowed bias: more than the most nodes would take out
_HOPELESS = 6.0  # a sampler that is this much worse than the best is trained no further
_MORE_STEPS = 3  # of training, after which the variance hardly falls
_CHANCE_TIES = 1 / 500  # of the losses near the tail may be equal without showing an atom


def plan(proposal: TunedProposal) -> TailPlan:
    samples, attempt, size = proposal.problem.simulation.samples, proposal.attempt, len(proposal.pilot.losses)
    trial = np.clip((samples or 0) / _SAMPLES_PER_TRIAL_LINE or _TRIAL_LINES, _TRIAL_LINES / 2, _MOST_TRIAL_LINES)
    trial_lines = int(trial) // REPLICATES * REPLICATES * 2**attempt
    lines = _best_lines(proposal, trial_lines) if attempt < _LAST_ATTEMPT else None
    if not samples:
        while 2 * size * proposal.distribution.dimensions <= _MOST_TRIAL_VALUES and checkpoint():
            effort, hopeless = _scenario_effort(proposal), _HOPELESS * lines.effort if lines else math.inf
            if not _QUICK_ENOUGH + _PAYBACK * size * seconds_per_scenario(proposal) < effort < hopeless:
                break
            proposal.refine(size := 2 * size)
    best: TailPlan = lines if lines and lines.effort < _scenario_effort(proposal) else ScenarioPlan(proposal)
    effort = best.effort if isinstance(best, LinePlan) else _scenario_effort(proposal)
    if not samples and attempt < _LAST_ATTEMPT:
        best.patience = (_PATIENCE * effort + _RETUNING * _tuning_cost(proposal)) / best.schedule.seconds_per_draw
    return best


def _tuning_cost(proposal: TunedProposal) -> float:
    """Roughly, against that on a small book."""
    return 1 + proposal.distribution.dimensions / _SMALL_BOOK


def _goal(proposal: TunedProposal) -> float:
    """The relative variance that the run must reach: under a sample budget, that of single scenarios."""
    measures, simulation = proposal.problem.asked
    if simulation.relative_error:
        return (simulation.relative_error / Intervals(measures.confidence, 0, REPLICATES - 1).multiple) ** 2
    return proposal.variance / (simulation.samples or 1)


def _scenario_effort(proposal: TunedProposal) -> float:
    """As `LinePlan.effort`."""
    return proposal.problem.simulation.samples or proposal.variance / _goal(proposal) * seconds_per_scenario(proposal)


def _best_lines(proposal: TunedProposal, size: int) -> LinePlan | None:
    """Each family of lines gets a step or two of training. The best gets more, for as long as that costs little."""
    samples, effort = proposal.problem.simulation.samples, _scenario_effort(proposal)
    too_small = effort < (_FEWEST_SAMPLES if samples else _QUICK_ENOUGH) or proposal.distribution.axes < 3
    if too_small or not proposal.variance or _has_atoms(proposal):
        return None
    best, hopeless = None, _HOPELESS * effort
    grid = proposal.problem.grid(proposal.pilot, proposal.deviation, smooth=True)
    for family in _families(proposal):
        if calibration := _fine_enough(family, grid, size):
            lines = LinePlan(calibration, train(calibration, size))
            if _QUICK_ENOUGH < lines.effort < hopeless:
                lines = LinePlan(calibration, train(calibration, size))
            if best is None or lines.effort < best.effort:
                best, hopeless = lines, min(hopeless, _HOPELESS * lines.effort)
        quick = best and best.effort < _ONE_MORE_FAMILY * _tuning_cost(proposal)
        if (evaluations() > _TRIALS_SHARE * samples if samples else quick) or not checkpoint():
            break
    for _ in range(_MORE_STEPS):
        if best is None or best.effort > hopeless or not checkpoint():
            break
        size *= 1 + (2 * size * proposal.distribution.dimensions <= _MOST_TRIAL_VALUES)
        cost = size * (best.schedule.samples_per_draw if samples else best.schedule.seconds_per_draw)
        if cost > (samples / _BUDGET_PAYBACK if samples else best.effort / _TRAINING_PAYBACK):
            break
        best = LinePlan(best.calibration, train(best.calibration, size))
    return best


def _families(proposal: TunedProposal) -> Iterator[LineFamily]:
    """Those worth a trial, the likeliest winner first."""
    if proposal.distribution.dof is not None:
        yield Rays(proposal, 0.0)
    yield Parallel(proposal, proposal.far_moves)
    if (centre := contour_centre(proposal)) is not None:
        yield Rays(proposal, centre)


def _fine_enough(family: LineFamily, grid: LossGrid, size: int) -> QuadratureCalibration | None:
    """A calibration whose dense rule has no more than the allowed bias."""
    proposal, probes = family.proposal, int(np.clip(_PROBE_SHARE * size, _FEWEST_PROBES, _MOST_PROBES))
    allowed, budget = _BIAS_SHARE * math.sqrt(goal := _goal(proposal)), proposal.problem.simulation.samples or math.inf
    for nodes in _DENSE_NODES[int(allowed < _COARSE * math.sqrt(proposal.stakes.max())) :]:
        calibration = QuadratureCalibration(family, grid, goal, nodes, probes)
        if calibration.worst_bias <= allowed and calibration.errors:
            return calibration
        if calibration.worst_bias > _BEYOND_MENDING * allowed or nodes * probes > budget / _BUDGET_PAYBACK:
            break
    return None


def _has_atoms(proposal: TunedProposal) -> bool:
    """Whether scenarios in and near the tail have equal losses. A smooth curve cannot show an atom."""
    pilot, tie = proposal.pilot, proposal.problem.tie
    near = np.sort(pilot.losses[pilot.losses >= pilot.quantile(math.e * proposal.targets[0].tail) - tie])
    return len(near) < REPLICATES or int(np.sum(np.diff(near) <= tie)) > 1 + _CHANCE_TIES * len(near)
