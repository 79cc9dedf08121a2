"""Each group's share of CVaR (Euler allocation): its mean loss over the worst 1 − level of the outcomes.

Waiting for an obligor to default in the tail would leave a safe name with a share of zero. So each scenario also asks,
of every survivor, whether its default would have put the loss in the tail, and counts that at the odds of the default.
The groups' sums are then scaled to the CVaR already found, so the shares add up to it and none is negative.
"""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from engine.credit.book import Ledger
from engine.credit.lines import LineSampler
from engine.credit.own_noise import independent
from engine.credit.proposal import Proposal, independent_draws
from engine.credit.scenarios import Breakdown, ScenarioSampler
from engine.kernels.jit import Floats, Ints, kernel
from engine.measures.contributions import Allocation, Blocks, atom_share, in_tail
from engine.measures.curve import TailCurve
from engine.sampling.plan import BATCH_SECONDS
from engine.spec.common import numbered
from engine.spec.credit import CreditRequest
from engine.spec.result import Estimate, Risk

_SECONDS, _LEAST_DRAWS, _MOST_DRAWS = 1.0, 2048, 500_000  # by the sampler's rough cost, not by a clock
_USUAL_VARIANCE = 2.0  # relative, of one draw: with it, a large share gets about twice the run's relative error
_LINE_VARIANCE, _LEAST_LINES = 0.025, 512  # the same for lines, which give a share about three times that error
_MOST_GROUPS, _FEWEST_DEFAULTS = 64, 200  # for lines. The second is a group's over all of them, in effect
_FAINT = 1e-150  # a smaller sum comes from the floor on a chance of default, not from the tail


def certain_by_group(request: CreditRequest, ledger: Ledger) -> tuple[list[str], Ints, Floats]:
    """The groups' names, each request row's group, and each group's loss that is sure to happen."""
    names, group = numbered(request.group_of_each())
    return names, np.array(group), np.bincount(group, ledger.certain, len(names)).astype(float)


class _RatioAllocation(Allocation):
    """A subclass gives each draw a term T for each group, whose means are in proportion to the shares."""

    least = 0.0

    def __init__(self, request: CreditRequest, ledger: Ledger) -> None:
        self.groups, self._group, self._certain = certain_by_group(request, ledger)

    @abstractmethod
    def _sums(self, blocks: Blocks, cuts: Floats, slack: float) -> tuple[Floats, Floats, Floats]:
        """Over the draws, for each level: the sums of each group's T, T² and TU, where U is the total of the terms;
        that of U²; and each group's T with the VaR a standard error lower and higher."""

    def shares(self, blocks: Blocks, curve: TailCurve, risks: list[Risk]) -> Iterator[tuple[Floats, Floats] | None]:
        cuts = np.array([_cuts(curve, 1 - risk.level) for risk in risks]) - [curve.grid.support.low, 0.0]
        for risk, *sums in zip(risks, *self._sums(blocks, cuts, curve.grid.slack), strict=True):
            reached = sums[0][0].sum() > _FAINT or risk.cvar.value <= self._certain.sum()
            yield self._shares(risk.cvar, *sums) if reached else None

    def _shares(self, cvar: Estimate, sums: Floats, total_square: float, moved: Floats) -> tuple[Floats, Floats]:
        """A ratio estimate. Its error has three parts: these scenarios', the VaR's and the CVaR's."""
        uncertain, total = max(cvar.value - self._certain.sum(), 0.0), max(sums[0].sum(), _FAINT)
        part = sums[0] / total
        variance = np.maximum(sums[1] - 2 * part * sums[2] + part**2 * total_square, 0) / total**2
        for side in moved:
            variance += (side / side.sum() - part) ** 2 / 2 if side.any() else 0.0
        return self._certain + uncertain * part, np.sqrt(uncertain**2 * variance + (part * cvar.std_error) ** 2)


class DefaultAllocation(_RatioAllocation):
    def __init__(self, request: CreditRequest, ledger: Ledger, proposal: Proposal, sampler: ScenarioSampler) -> None:
        super().__init__(request, ledger)
        self._proposal, self._sampler = proposal, sampler
        # Rows that were merged are exchangeable, so each takes its share of their loss.
        shape = (sampler.book.rows, len(self.groups))
        self._split = sparse.csr_array((ledger.share, (ledger.row, self._group[ledger.uncertain])), shape).tocoo()
        seconds = 2 * sampler.seconds + 6e-9 * self._split.nnz * len(request.measures.levels or [])
        wanted = _USUAL_VARIANCE / request.simulation.relative_error**2 if request.simulation.relative_error else np.inf
        self.draws = int(np.clip(min(wanted, _SECONDS / seconds), _LEAST_DRAWS, _MOST_DRAWS))
        self.block = max(int(BATCH_SECONDS / seconds), 1)

    def _sums(self, blocks: Blocks, cuts: Floats, slack: float) -> tuple[Floats, Floats, Floats]:
        split, (rows, groups) = self._split, self._split.shape
        sums = np.zeros((len(cuts), 3, groups)), np.zeros(len(cuts)), np.zeros((len(cuts), 2, rows))
        entries = (split.row.astype(np.int64), split.col.astype(np.int64), split.data)
        for rng, count in blocks:
            draws = independent_draws(self._proposal, rng, count)
            _add(self._sampler.by_row(draws, rng), cuts, slack, entries, *sums)
        return sums[0], sums[1], np.array([each @ split for each in sums[2]])


class LineAllocation(_RatioAllocation):
    """For a few groups of many loans each, in a book with fixed LGDs: their losses along more of the run's lines."""

    def __init__(self, request: CreditRequest, ledger: Ledger, proposal: Proposal, lines: LineSampler) -> None:
        super().__init__(request, ledger)
        assert ledger.book is not None
        self._proposal, self._lines, order = proposal, lines, np.argsort(ledger.row, kind="stable")
        members = np.rint(ledger.share * ledger.book.count[ledger.row]).astype(np.int64)
        self._members = np.repeat(self._group[ledger.uncertain][order], members[order]).astype(np.uint32)
        seconds = lines.seconds + 1e-8 * lines.nodes * len(self.groups)
        wanted = _LINE_VARIANCE / request.simulation.relative_error**2 if request.simulation.relative_error else np.inf
        self.draws = int(max(min(wanted, _SECONDS / seconds), _LEAST_LINES))
        self.block = max(int(BATCH_SECONDS / seconds), 1)

    @property
    def suits(self) -> bool:
        """Whether every group has defaults enough, even at its unconditional PDs, not to need its survivors counted."""
        book, held = self._lines.book, np.bincount(self._members) > 0
        mean, square = (np.bincount(self._members, book.pd * (book.size / book.size.max()) ** k)[held] for k in (1, 2))
        return len(self.groups) <= _MOST_GROUPS and bool((self.draws * mean**2 > _FEWEST_DEFAULTS * square).all())

    def _sums(self, blocks: Blocks, cuts: Floats, slack: float) -> tuple[Floats, Floats, Floats]:
        book, groups, (var, atom) = self._lines.book, len(self.groups), cuts.reshape(-1, 2).T[..., None]
        sums = np.zeros((len(cuts), 3, groups)), np.zeros(len(cuts)), np.zeros((len(cuts), 2, groups))
        for rng, count in blocks:
            draws = independent_draws(self._proposal, rng, count)
            for lines in self._lines.crossings(draws, rng, independent(rng)):
                parts = lines.by_group(book.size, self._members, groups)
                losses = (parts @ np.ones(groups))[:, None]
                inside = in_tail(losses, var, atom, slack) * lines.weights[:, None]
                terms = (inside @ parts).reshape(len(parts), len(cuts), 3, groups)
                own, total = terms[:, :, 0], terms[:, :, 0].sum(axis=2, keepdims=True)
                sums[0][:] += np.stack([own, own * own, own * total], axis=2).sum(axis=0)
                sums[1][:] += np.square(total).sum(axis=(0, 2))
                sums[2][:] += terms[:, :, 1:].sum(axis=0)
        return sums


def _cuts(curve: TailCurve, tail: float) -> list[tuple[float, float]]:
    """Where the tail starts, and how much of an atom there is in it: as estimated, and a standard error either way."""
    at = curve.quantile(tail)
    error = min(at.tail_error(tail), tail / 2)
    return [(curve.quantile(t).value, atom_share(curve, t)) for t in (tail, tail + error, tail - error)]


@kernel
def _add(
    outcome: Breakdown,
    cuts: Floats,
    slack: float,
    entries: tuple[Ints, Ints, Floats],
    by_group: Floats,
    total_square: Floats,
    moved: Floats,
) -> None:
    """Add some scenarios to the sums. `entries` lists each row's share in each group."""
    rows, groups, shares = entries
    terms, grouped = np.empty(moved.shape[2]), np.empty(by_group.shape[2])
    for n in range(len(outcome.weights)):
        seen, unseen, added, weight = outcome.seen[n], outcome.unseen[n], outcome.added[n], outcome.weights[n]
        loss = outcome.losses[n]
        for k in range(len(cuts)):
            for cut in range(2, -1, -1):
                var, atom = cuts[k, cut, 0], cuts[k, cut, 1]
                here = in_tail(loss, var, atom, slack)
                for i in range(len(terms)):
                    terms[i] = weight * (seen[i] * here + unseen[i] * in_tail(loss + added[i], var, atom, slack))
                if cut:
                    for i in range(len(terms)):
                        moved[k, cut - 1, i] += terms[i]
            total = 0.0
            grouped.fill(0.0)
            for j in range(len(rows)):
                grouped[groups[j]] += terms[rows[j]] * shares[j]
                total += terms[rows[j]] * shares[j]
            total_square[k] += total * total
            for g in range(len(grouped)):
                by_group[k, 0, g] += grouped[g]
                by_group[k, 1, g] += grouped[g] * grouped[g]
                by_group[k, 2, g] += grouped[g] * total
