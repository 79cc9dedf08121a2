"""Tail scenarios with each group's loss or each factor's move, for their means over the tail."""

from collections.abc import Callable

import numpy as np

from engine.kernels.jit import Floats
from engine.market.factors.elliptical import Elliptical
from engine.market.factors.model import FactorModel
from engine.market.loss.interface import GroupLosses, Loss
from engine.market.methods.auto.tuned_proposal import TunedProposal
from engine.measures.contributions import RegressionAllocation, Scenarios
from engine.sampling.sobol import REPLICATES, Sobol, to_normals
from engine.sampling.streams import attribution_stream
from engine.spec.result import Estimate, Risk, TailMove

# Seconds are by the loss's rough cost, not by a clock.
_SECONDS, _FEWEST_DRAWS, _MOST_DRAWS = 0.025, 2_048, 65_536
_USUAL_DRAWS, _LONGEST = 8_192, 0.8  # enough to read a large share to 1%, if they take no longer
_LEADING = 4  # dimensions, which decide whether a scenario is in the tail
_BLOCK_VALUES, _BLOCK_SECONDS = 2**18, 0.07  # keep to the cache, and bound the wait for a cancellation


def contributions(groups: GroupLosses, factors: int, proposal: TunedProposal | None) -> RegressionAllocation:
    """A certain loss has no proposal, and needs one scenario."""

    def read(variates: Floats) -> tuple[Floats, Floats]:
        losses = groups(variates)
        return losses.sum(axis=1), losses

    sizes = _sizes(groups.seconds, factors, groups.width) if proposal else (1, 1)
    return RegressionAllocation(groups.names, _scenarios(read, factors, proposal), *sizes)


class TailMoves(RegressionAllocation):
    """Each factor's mean move. If the loss is certain, every scenario is in its tail."""

    of_losses = False

    def __init__(self, loss: Loss, model: FactorModel, proposal: TunedProposal | None, seed: int) -> None:
        def read(variates: Floats) -> tuple[Floats, Floats]:
            return loss(variates), model.quoted_moves(model.levels(variates)).T

        def untilted(start: int, count: int) -> tuple[Floats, Floats, Floats]:
            return *read(model.distribution.variates_at(to_normals(uniforms(start, count)))), np.ones(count)

        self._types, factors, uniforms = model.types, len(model.ids), _uniforms(model.distribution, seed)
        scenarios = _scenarios(read, factors, proposal) if proposal else untilted
        super().__init__(model.ids, scenarios, *_sizes(loss.seconds, factors, max(factors, 1)))

    def report(self, risk: Risk, estimates: list[Estimate]) -> None:
        rows = zip(self.groups, self._types, estimates, strict=True)
        risk.tail_moves = [TailMove(id=name, type=kind, move=move) for name, kind, move in rows]


def _scenarios(
    read: Callable[[Floats], tuple[Floats, Floats]], factors: int, proposal: TunedProposal | None
) -> Scenarios:
    if proposal is None:
        return lambda _, count: (*read(np.zeros((factors, count))), np.ones(count))
    uniforms = _uniforms(proposal.distribution, proposal.problem.simulation.seed or 0)

    def scenarios(start: int, count: int) -> tuple[Floats, Floats, Floats]:
        draws = proposal.draw(uniforms(start, count))
        return *read(draws.variates), draws.weights

    return scenarios


def _uniforms(distribution: Elliptical, seed: int) -> Callable[[int, int], Floats]:
    """Sobol points whose trailing dimensions are shuffled against the leading ones, within each replicate.

    A few of those would otherwise move in step with the first, and their factors' means would be far noisier.
    """
    sobol = Sobol(distribution.dimensions, attribution_stream(seed, 0))

    def uniforms(start: int, count: int) -> Floats:
        points = sobol.uniforms(start, count).reshape(REPLICATES, count // REPLICATES, -1)
        order = attribution_stream(seed, 1 + start).permutation(count // REPLICATES)
        points[..., _LEADING:] = points[:, order, _LEADING:]
        return points.reshape(count, -1)

    return uniforms


def _sizes(seconds_per_loss: float, factors: int, width: int) -> tuple[int, int]:
    """How many scenarios to draw, and how many at a time."""
    seconds = seconds_per_loss + 1.5e-8 * factors
    draws = np.clip(max(_SECONDS / seconds, min(_USUAL_DRAWS, _LONGEST / seconds)), _FEWEST_DRAWS, _MOST_DRAWS)
    return int(draws), int(np.clip(min(_BLOCK_VALUES // width, _BLOCK_SECONDS / seconds_per_loss), 16, 4096))
