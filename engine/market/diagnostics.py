"""What is checked besides the tail itself: the ladder's error, and assumptions that the tail's scenarios break."""

from collections.abc import Iterator

import numpy as np

from engine.market.factors.elliptical import variate_tail
from engine.market.loss.problem import Ranges
from engine.market.methods.auto.tuned_proposal import TunedProposal
from engine.measures.risk_measures import least_scale
from engine.spec.result import Notice, some_of

TRIPLES = 3.0
_CHECKED = 32  # tail scenarios repriced in full
_TOLERATED = 0.1  # the ladder's error, as a share of the precision asked for
_EXTRAPOLATED = 0.01  # the share of the tail past the end of a pnl_ladder that gets a warning
_EXTREME = 0.05  # and the share of a CVaR from prices that triple
_LARGEST_LOSS = 1e3  # times the CVaR: what a price that triples is taken to lose at most


def check_ladder(proposal: TunedProposal, precision: float) -> tuple[float, list[Notice]]:
    """The worst gap between the ladder and full revaluation, with a warning if it is too large to use the ladder."""
    problem, pilot, picked = proposal.problem, proposal.pilot, proposal.tail_sample(proposal.pilot, _CHECKED)
    full = problem.full(proposal.distribution.variates_at(pilot.points[picked]))
    gaps, scales = np.abs(full - pilot.losses[picked]), np.maximum(np.abs(full), least_scale(proposal.deviation))
    if (gaps <= _TOLERATED * precision * scales + problem.tie).all():
        return float(gaps.max()), []
    message = (
        f"The ladder was off by up to {gaps.max():.3g}, too much for this precision, so the book was revalued in full."
    )
    return float(gaps.max()), [Notice(code="ladder_replaced", message=message)]


def extrapolations(proposal: TunedProposal, profiles: Ranges) -> Iterator[Notice]:
    """`pnl_ladder` positions whose last points are passed in a real share of the tail."""
    pilot = proposal.pilot
    shares = profiles.passed(proposal.distribution.variates_at(pilot.points)) @ proposal.tail_shares(pilot)
    if names := list(dict.fromkeys(np.compress(shares > _EXTRAPOLATED, profiles.names).tolist())):
        message = (
            f"In up to {shares.max():.0%} of the tail, the price of {some_of(names)} is past the end of a pnl_ladder, "
            "where its last slope is carried on. Add larger moves to it."
        )
        yield Notice(code="pnl_ladder_extrapolated", message=message)


def may_triple(ranges: Ranges, dof: float | None, levels: list[float]) -> bool:
    """Whether prices triple often enough to show in a CVaR."""
    chance = variate_tail(dof, ranges.high).sum()
    return bool(levels and _LARGEST_LOSS * chance > _EXTREME * (1 - max(levels)))


def extreme_moves(proposal: TunedProposal, ranges: Ranges) -> Iterator[Notice]:
    """A CVaR that owes much to prices that multiply shows the model's tail, which no history can vouch for."""
    pilot = proposal.pilot
    tripled = ranges.passed(proposal.distribution.variates_at(pilot.points)).any(axis=0)
    for level in proposal.problem.measures.levels or []:
        parts = pilot.weights * np.abs(pilot.losses) * (pilot.losses >= pilot.quantile(1 - level))
        if (share := parts @ tripled / max(parts.sum(), 1e-300)) > _EXTREME:
            message = (
                f"About {share:.0%} of the CVaR at {level:g} comes from scenarios in which a price more than triples. "
                "That is the model's tail speaking, not the book. To see how much it matters, set model.price_cap."
            )
            yield Notice(code="extreme_moves", message=message)
            return
