"""Each group's share of CVaR (Euler allocation): its mean loss over the worst 1 − level of the outcomes.

The shares come from scenarios of their own, drawn once the VaR is known. Their total loss is a control variate whose
mean is the CVaR already found, which makes the shares add up to it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.kernels.jit import Floats
from engine.measures.curve import TailCurve
from engine.measures.estimates import Intervals
from engine.sampling.plan import checkpoint
from engine.sampling.streams import attribution_stream
from engine.spec.common import Simulation
from engine.spec.result import Contribution, Risk

_BUDGET_SHARE = 0.2


@dataclass(frozen=True)
class Attribution:
    """A source of independent weighted scenarios that fall in the levels' tails often."""

    groups: list[str]
    scenarios: Callable[[np.random.Generator, int], tuple[Floats, Floats]]  # → losses [count, groups], weights [count]
    draws: int  # how many to draw, unless a sample budget allows fewer
    block: int  # how many at a time

    def draws_within(self, simulation: Simulation) -> int:
        return min(self.draws, int(_BUDGET_SHARE * simulation.samples)) if simulation.samples else self.draws


def attribute(
    source: Attribution, draws: int, seed: int, curve: TailCurve, risks: list[Risk], intervals: Intervals
) -> int:
    """Fill in each level's contributions, where any scenario reached its tail. Returns the scenarios drawn."""
    var, cvar = (np.array([[getattr(risk, name).value] for risk in risks]) for name in ("var", "cvar"))
    atoms = np.array([[atom_share(curve, 1 - risk.level)] for risk in risks])
    # Sums of a^i d^j (totals) and a^i d^j g^k (by group), for tail weight a, d = L − CVaR and a group's loss g.
    totals, by_group = np.zeros((len(risks), 2, 3)), np.zeros((len(risks), 5, len(source.groups)))
    drawn = 0
    while drawn < draws and (checkpoint() or drawn < draws / 16):
        losses, weights = source.scenarios(attribution_stream(seed, drawn), min(source.block, draws - drawn))
        drawn += len(weights)
        loss, slack = losses.sum(axis=1), 4 * curve.grid.tolerance
        a = weights * np.where(loss > var + slack, 1.0, np.where(loss >= var - slack, atoms, 0.0))
        d, hit = loss - cvar, (a != 0).any(axis=0)
        terms = np.array([[a**i * d**j for j in range(3)] for i in (1, 2)])[..., hit].transpose(2, 0, 1, 3)
        totals += terms.sum(axis=3)
        by_group[:, :4] += terms[:, :, :2].reshape(len(risks), 4, -1) @ losses[hit]
        by_group[:, 4] += terms[:, 1, 0] @ losses[hit] ** 2
    for risk, total, sums in zip(risks, totals, by_group, strict=True):
        if total[0, 0] > 0:
            shares, errors = _shares(total, sums, risk.cvar.std_error, curve.grid.tolerance)
            risk.contributions = [
                Contribution(group=group, cvar=intervals.mean(share, error))
                for group, share, error in zip(source.groups, shares.tolist(), errors.tolist(), strict=True)
            ]
    return drawn


def atom_share(curve: TailCurve, tail: float) -> float:
    """How much of an atom at the VaR belongs to the tail."""
    at = curve.quantile(tail)
    atom = at.below.probability - at.above.probability
    return min(max((tail - at.above.probability) / atom, 0.0), 1.0) if at.place is not None and atom > 0 else 0.5


def _shares(total: Floats, sums: Floats, cvar_error: float, tolerance: float) -> tuple[Floats, Floats]:
    """Regress each group's loss on d, and read the line at d = 0."""
    (a, ad, add), (aa, aad, aadd) = total[0] / total[0, 0], total[1] / total[0, 0] ** 2
    ag, adg = sums[:2] / total[0, 0]
    aag, aadg, aagg = sums[2:] / total[0, 0] ** 2
    spread = add - ad * ad
    if spread > 1e-10 * add + 16 * tolerance**2:
        slope = (adg - ad * ag) / spread
    else:
        slope = np.abs(ag) / np.abs(ag).sum() if ag.any() else np.full(len(ag), a / len(ag))
    share = ag - slope * ad
    residual = aagg - 2 * share * aag - 2 * slope * aadg + share**2 * aa + 2 * share * slope * aad + slope**2 * aadd
    return share, np.sqrt(np.maximum(residual, 0) + (slope * cvar_error) ** 2)
