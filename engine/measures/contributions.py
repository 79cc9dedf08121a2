"""Each group's share of CVaR (Euler allocation): its mean loss over the worst 1 − level of the outcomes.

The shares come from scenarios of their own, drawn once the VaR is known.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from engine.kernels.jit import Floats, anywhere
from engine.measures.curve import TailCurve
from engine.measures.estimates import Intervals
from engine.sampling.plan import checkpoint
from engine.sampling.sobol import REPLICATES
from engine.sampling.streams import attribution_stream
from engine.spec.common import Simulation
from engine.spec.result import Contribution, Estimate, Risk

BUDGET_SHARE = 0.2  # the most of a sample budget that one allocation takes
_GRACE = 1 / 16  # of the draws are made even after the deadline, so that there are shares to report
Blocks = Iterator[tuple[np.random.Generator, int]]  # a random stream, and how many scenarios to draw from it
# Draws some scenarios from a start on, as `Sobol` does: their losses, the values [count, groups], and their weights.
Scenarios = Callable[[int, int], tuple[Floats, Floats, Floats]]
_Losses = TypeVar("_Losses", float, Floats)


class Allocation(ABC):
    groups: list[str]
    draws: int  # how many scenarios to draw, unless a sample budget allows fewer
    block: int  # how many at a time
    least: float = -np.inf  # no share is lower
    granule, dof = 1, math.inf  # of the draws, and of the shares' variances

    @abstractmethod
    def shares(self, blocks: Blocks, curve: TailCurve, risks: list[Risk]) -> Iterator[tuple[Floats, Floats] | None]:
        """For each level, the groups' shares and their standard errors, or None if no scenario reached its tail."""

    def draws_within(self, simulation: Simulation) -> int:
        draws = min(self.draws, int(BUDGET_SHARE * simulation.samples)) if simulation.samples else self.draws
        return -(-draws // self.granule) * self.granule

    def allocate(self, draws: int, seed: int, curve: TailCurve, risks: list[Risk], intervals: Intervals) -> int:
        """Fill in each level's contributions. Returns the scenarios drawn."""
        drawn, intervals = 0, replace(intervals, dof=min(intervals.dof, self.dof))

        def blocks() -> Blocks:
            nonlocal drawn
            while drawn < draws and (checkpoint() or drawn < _GRACE * draws):
                yield attribution_stream(seed, drawn), (count := min(self.block, draws - drawn))
                drawn += count

        for risk, found in zip(risks, self.shares(blocks(), curve, risks), strict=True):
            if found is not None:
                self.report(risk, list(map(intervals.mean, found[0].tolist(), found[1].tolist())))
        return drawn

    def report(self, risk: Risk, estimates: list[Estimate]) -> None:
        risk.contributions = [Contribution(group=g, cvar=e) for g, e in zip(self.groups, estimates, strict=True)]
        for part in risk.contributions:
            part.cvar.ci = (max(part.cvar.ci[0], self.least), part.cvar.ci[1])


class RegressionAllocation(Allocation):
    """The scenarios' total loss is a control variate whose mean is the CVaR, which makes the shares add up to it."""

    of_losses = True  # whether the values are parts of the loss
    granule, dof = REPLICATES, REPLICATES - 1

    def __init__(self, groups: list[str], scenarios: Scenarios, draws: int, block: int) -> None:
        self.groups, self._scenarios, self.draws = groups, scenarios, draws
        self.block = max(block // REPLICATES, 1) * REPLICATES

    def shares(self, blocks: Blocks, curve: TailCurve, risks: list[Risk]) -> Iterator[tuple[Floats, Floats] | None]:
        var, cvar = (np.array([[getattr(risk, name).value] for risk in risks]) for name in ("var", "cvar"))
        atoms = np.array([[atom_share(curve, 1 - risk.level)] for risk in risks])
        # With tail weight a, d = L − CVaR and a group's value g: each replicate's Σ a (1, d, g), and Σ a d (d, g).
        first = np.zeros((REPLICATES, len(risks), 2 + len(self.groups)))
        second = np.zeros((len(risks), 1 + len(self.groups)))
        start, slack = 0, curve.grid.slack
        for _, count in blocks:
            (loss, values, weights), start = self._scenarios(start, count), start + count
            a, d = weights * in_tail(loss, var, atoms, slack), loss - cvar
            by_replicate = a.reshape(len(a), REPLICATES, -1).transpose(1, 0, 2)
            first[..., 0] += by_replicate.sum(axis=2)
            first[..., 1] += (a * d).reshape(len(a), REPLICATES, -1).sum(axis=2).T
            first[..., 2:] += by_replicate @ values.reshape(REPLICATES, count // REPLICATES, -1)
            second += np.column_stack([(a * d * d).sum(axis=1), (a * d) @ values])
        for k, risk in enumerate(risks):
            reached = first[:, k, 0].sum() > 0
            yield _regressed(first[:, k], second[k], risk.cvar.std_error, slack, self.of_losses) if reached else None


@anywhere
def in_tail(losses: _Losses, var: _Losses, atom: _Losses, slack: float) -> _Losses:
    """How much of each outcome is in the tail: all of one above the VaR, and the share `atom` of one at it."""
    return (losses > var + slack) + atom * ((losses >= var - slack) & (losses <= var + slack))


def atom_share(curve: TailCurve, tail: float) -> float:
    """How much of an atom at the VaR belongs to the tail."""
    at = curve.quantile(tail)
    atom = at.below.probability - at.above.probability
    return min(max((tail - at.above.probability) / atom, 0.0), 1.0) if at.place is not None and atom > 0 else 0.5


def _regressed(
    first: Floats, second: Floats, cvar_error: float, slack: float, of_losses: bool
) -> tuple[Floats, Floats]:
    """Regress each group's value on d, and read the line at d = 0."""
    first, second = first / first[:, 0].sum(), second / first[:, 0].sum()
    mean, means = first[:, 1].sum(), first[:, 2:].sum(axis=0)
    if (variance := second[0] - mean * mean) > 1e-10 * second[0] + slack**2:
        slope = (second[1:] - mean * means) / variance
    elif not of_losses:
        slope = np.zeros(len(means))
    else:
        slope = np.abs(means) / np.abs(means).sum() if means.any() else np.full(len(means), 1 / len(means))
    share = means - slope * mean
    residuals = first[:, 2:] - first[:, :2] @ np.array([share, slope])
    return share, np.sqrt(np.square(residuals).sum(axis=0) * REPLICATES / (REPLICATES - 1) + (slope * cvar_error) ** 2)
