"""Scenarios kept from a loan book: the factors, the book's loss and a weight.

Given the factors, new loans default on their own, and seldom. Rather than wait for that, each scenario is split:
E f(D) = f(0) + E[D · g(D)], with g(D) = (f(D) − f(0)) / D, and `Breakdown` estimates E[D · g(D)] with a term for each
loan's default whether it happened or not. For one loan with a fixed LGD that is the exact mean over its default.
"""

import numpy as np

from engine.credit.book import Ledger, LoanBook, read_book
from engine.credit.methods import scenarios
from engine.credit.proposal import FactorDraws
from engine.credit.scenarios import Breakdown, ScenarioSampler
from engine.credit.tuning import Tuner
from engine.importance.mixture import pick_in_rows
from engine.kernels.jit import Floats
from engine.measures.grid import ROUNDING
from engine.sampling.evaluations import add_evaluations
from engine.sampling.plan import BATCH_SECONDS, checkpoint
from engine.sampling.sobol import Sobol
from engine.sampling.streams import batch_stream, scramble_stream
from engine.spec import CreditRequest
from engine.spec.what_if import Trade
from engine.what_if.kept import MOST_SECONDS, UNMEASURED, Comparison
from engine.what_if.paired import Envelope, Paired, levels_to_cover

_SECONDS, _FEWEST_SCENARIOS, _MOST_SCENARIOS = 0.8, 2**12, 2**15  # by the sampler's rough cost, not by a clock
_MOST_NORMALS = 2**23  # 64 MB
_BREAKDOWN_COST = 5  # times that of a plain draw
_VALUES_AT_ONCE = 2**17  # stay in the cache


def keep(request: CreditRequest) -> "KeptScenarios | None":
    ledger = read_book(request)
    return KeptScenarios(request, ledger, ledger.book) if ledger.book else None


class KeptScenarios:
    exact = False

    def __init__(self, request: CreditRequest, ledger: Ledger, book: LoanBook) -> None:
        self._request, self._seed, certain = request, request.simulation.seed or 0, float(ledger.certain.sum())
        measures = request.measures.model_copy(update={"levels": levels_to_cover(request.measures.levels or [])})
        tuner = Tuner(request.model_copy(update={"measures": measures}), book, certain, 0)
        proposal, sampler = scenarios(tuner)
        most = min(_SECONDS / sampler.seconds, _MOST_NORMALS / len(ledger.axes))
        count, rng = 1 << int(np.log2(np.clip(most, _FEWEST_SCENARIOS, _MOST_SCENARIOS))), batch_stream(self._seed, 0)
        uniforms = Sobol(book.dimensions, scramble_stream(self._seed)).uniforms(0, count)
        parts = []
        for first in range(0, count, step := max(int(BATCH_SECONDS / sampler.seconds), 1)):
            checkpoint()
            draws = proposal.draw(uniforms[first : first + step])
            parts.append((draws.points, *sampler.sample(draws, rng)))
        points, losses, weights = map(np.concatenate, zip(*parts, strict=True))
        add_evaluations(tuner.samples + count)
        # The book's axes leave out the directions that none of its loans load on. A new loan may.
        others, axes = rng.standard_normal((count, len(ledger.axes))), ledger.axes
        self._mixing = points[:, : book.first_factor]
        self._factors = others + (points[:, book.first_factor :] - others @ axes) @ axes.T
        self._paired = Paired(
            request.measures, certain + losses[:, 0], weights[:, 0], ROUNDING * (certain + losses.max())
        )

    def compare(self, trade: Trade) -> Comparison:
        ledger = read_book(self._request.model_copy(update={"obligors": trade.obligors}))
        count, certain = len(self._factors), float(ledger.certain.sum())
        if (book := ledger.book) is None:
            return self._paired.compare(np.full(count, certain), Envelope(np.zeros(1), np.ones(1)))
        sampler, rng, parts = ScenarioSampler(book, np.zeros(0)), batch_stream(self._seed, 1), []
        if count * _BREAKDOWN_COST * sampler.seconds > MOST_SECONDS:
            return UNMEASURED
        width = min(len(ledger.axes), self._factors.shape[1])
        step = max(_VALUES_AT_ONCE // int(book.count.sum() if book.lgd else book.rows), 1)
        points = np.hstack([self._mixing, self._factors[:, :width] @ ledger.axes[:width]])
        for some in np.split(points, range(step, count, step)):
            checkpoint()
            untwisted = FactorDraws(some, np.zeros(len(some)), np.zeros((len(some), 0)))
            parts.append(_outcomes(sampler.by_row(untwisted, rng), rng))
        losses, shares = (np.hstack(each) for each in zip(*parts, strict=True))
        return self._paired.compare(certain + losses, _envelope(book), shares)


def _outcomes(found: Breakdown, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Losses and their shares [3, scenario]: of no default, of those that happened, and of those and one more."""
    drawn, with_one_more = found.losses, found.losses[:, None] + found.added
    row = pick_in_rows(chances := found.unseen / with_one_more, rng)
    shares = found.seen.sum(axis=1) / np.maximum(drawn, 1e-300), chances.sum(axis=1)
    losses = np.zeros(len(drawn)), drawn, with_one_more[np.arange(len(row)), row]
    return np.array(losses), np.array([1 - shares[0] - shares[1], *shares])


def _envelope(book: LoanBook) -> Envelope:
    """As if every loan defaulted whenever a safer one did, and lost all of its exposure."""
    order = np.argsort(-book.pd, kind="stable")
    return Envelope(np.cumsum((book.count * book.size)[order]), -np.diff(book.pd[order], append=0.0))
