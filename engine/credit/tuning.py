"""From a request to a proposal: the tail bound's shifts first, then pilots on the book itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from engine.credit.book import LoanBook
from engine.credit.proposal import FactorMixture, Proposal, independent_draws
from engine.credit.sampler import Sampler
from engine.credit.tail_bound import TailBound
from engine.credit.targets import choose_targets, reachable
from engine.importance.pilot import Pilot
from engine.importance.targets import with_stakes
from engine.kernels.jit import Floats
from engine.sampling.plan import BATCH_SECONDS, checkpoint
from engine.sampling.streams import tuning_stream
from engine.spec.credit import CreditRequest

_MOST_COMPONENTS = 600  # more would make the mixture's density cost more than the defaults
_USUAL_PILOT, _PER_TARGET = 1024, 256  # draws in a pilot, at most: more would hardly move a shift
_PILOT_SHARE = 1 / 30  # of a sample budget, at most
_MOST_PILOTS = 4  # to place the levels' targets, which one or two mostly do
_TAIL_OFF, _LOSS_OFF = 2.0, 3.0  # a target moves if its tail or, where that is flat, its loss is this many times off


@dataclass(frozen=True)
class Design:
    """A way to sample."""

    proposal: Proposal
    sampler: Sampler
    description: str
    sobol: bool = False

    @property
    def seconds(self) -> float:
        """A rough cost of one draw."""
        return self.sampler.seconds + self.proposal.mixture.seconds_per_draw


class Tuner:
    """Holds what tuning has found so far: the targets, their shifts, the last pilot and the samples spent."""

    pilot: Pilot
    pilot_log_weights: Floats  # of its factors alone

    def __init__(self, request: CreditRequest, book: LoanBook, certain: float, attempt: int) -> None:
        assert request.simulation.seed is not None
        self.book, self.bound, self.simulation, self.attempt = book, TailBound(book), request.simulation, attempt
        self.rng, self.samples = tuning_stream(request.simulation.seed, attempt), 0
        self.targets = [] if self.simulation.method == "crude" else choose_targets(request, book, self.bound, certain)
        self._shifts = cache(self.bound.glasserman_li_shifts)
        self.lumpiness = cache(lambda x: self.bound.lumpiness(self._shifts(x, large_portfolio=True).likely, x))

    @property
    def losses(self) -> Floats:
        return np.array([target.loss for target in self.targets])

    def shifts(self, *, large_portfolio: bool = True) -> FactorMixture:
        """A unit normal at each way to each target."""
        if not self.targets:
            return FactorMixture.standard(self.book.dimensions)
        parts, most = [], _MOST_COMPONENTS // len(self.targets)
        for j, target in enumerate(self.targets):
            found = self._shifts(target.loss, large_portfolio=large_portfolio)
            shares = found.shares[:most]
            parts.append((found.points[:most], target.share * shares / shares.sum(), np.full(len(shares), j)))
        return FactorMixture.shifts(*map(np.concatenate, zip(*parts, strict=True)))

    def draw_pilot(self, proposal: Proposal, sampler: Sampler) -> Pilot:
        """Its size is set by the cost of a draw and by the budget."""
        needs, most = sampler.needs, _USUAL_PILOT + _PER_TARGET * len(self.targets)
        size = np.clip(needs.pilot_seconds / sampler.seconds, needs.pilot, most)
        size = int(min(size * 4**self.attempt, _PILOT_SHARE * (self.simulation.samples or np.inf)))
        parts, block = [], max(int(BATCH_SECONDS / sampler.seconds), 1)
        for first in range(0, size, block):
            if not checkpoint() and first >= 2:
                break
            draws = independent_draws(proposal, self.rng, min(block, size - first))
            parts.append((draws.log_weights, draws.points, *sampler.sample(draws, self.rng)))
        self.pilot_log_weights, *arrays = map(np.concatenate, zip(*parts, strict=True))
        self.pilot = Pilot(*arrays)
        self.samples += len(self.pilot.points)
        return self.pilot

    def settle(self, build: Callable[[], tuple[Proposal, Sampler]]) -> tuple[Proposal, Sampler]:
        """Draw pilots, and move each level's target to the VaR that they show, until the targets are about right.

        Returns what was built for those.
        """
        for left in reversed(range(_MOST_PILOTS)):
            self.draw_pilot(*(built := build()))
            if not left or not checkpoint() or not self._relocate():
                break
        return built

    def _relocate(self) -> bool:
        before = list(self.targets)
        for j, target in ((j, target) for j, target in enumerate(before) if target.is_level):
            tails = target.tail * np.array([_TAIL_OFF / (1 + (_TAIL_OFF - 1) * target.tail), 1, 1 / _TAIL_OFF])
            losses = self.pilot.quantiles(tails, extrapolate=True).tolist()
            low, middle, high = (reachable(self.book, loss) for loss in losses)
            if not max(low, middle / _LOSS_OFF) <= target.loss <= min(high, middle * _LOSS_OFF):
                self.targets[j] = replace(target, loss=middle)
        return self.targets != before

    def fit(
        self, start: Callable[[], FactorMixture], sampler: Callable[[], Sampler], wide: float, plain: float
    ) -> FactorMixture:
        """Settle the targets, then take two cross-entropy steps from `start`. `defended` explains the shares."""
        self.settle(lambda: (start().defended(wide, plain), sampler()))
        if levels := [j for j, target in enumerate(self.targets) if target.is_level]:
            weighed = with_stakes(self.pilot, [self.targets[j] for j in levels])
            largest = max(sum(target.stakes) for target in weighed)  # that level counts as much as a threshold
            for j, target in zip(levels, weighed, strict=True):
                self.targets[j] = replace(target, stakes=(sum(target.stakes) / largest, 0.0))
        mixture = first = start()
        if self.targets and mixture.mixture.dimensions:
            mixture = mixture.refitted(self.pilot.points, self._scores(), first.mixture.shares)
            self.draw_pilot(mixture.defended(wide, plain), sampler())
            mixture = mixture.refitted(self.pilot.points, self._scores(), first.mixture.shares)
        return mixture.defended(wide, plain)

    def _scores(self) -> Floats:
        """[draw, target]: each draw's part in a target's probability, plus that in its mean loss."""
        terms = self.pilot.terms(self.losses)
        terms[..., 1] += self.losses * terms[..., 0]
        return (terms / np.maximum(terms.sum(axis=0), 1e-300)).sum(axis=2)
