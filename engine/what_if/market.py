"""Scenarios kept from a market book under a simulated model: each factor's variate, the book's loss and a weight."""

from functools import cached_property

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.factors.elliptical import variate_tail
from engine.market.factors.marginals import variate_of_score
from engine.market.factors.model import FactorModel
from engine.market.input_warnings import input_warnings
from engine.market.loss.build import book_of, problem_of
from engine.market.loss.revaluation import Revaluation, seconds_per_revaluation
from engine.market.methods.auto.tuned_proposal import TunedProposal
from engine.market.pricing.book import Book
from engine.market.pricing.market_data import NONE
from engine.market.pricing.state import MarketState
from engine.sampling.evaluations import counted_apart
from engine.sampling.plan import checkpoint
from engine.sampling.sobol import REPLICATES, Sobol
from engine.sampling.streams import scramble_stream
from engine.spec import MarketRequest
from engine.spec.what_if import Trade
from engine.what_if.kept import MOST_SECONDS, UNMEASURED, Comparison, Sample
from engine.what_if.lines import PRICES_PER_SCENARIO, LineControl
from engine.what_if.paired import Envelope, Paired, levels_to_cover
from engine.what_if.trade_book import TradeBooks

_MOST_VARIATES, _FEWEST_SCENARIOS, _MOST_SCENARIOS = 2**23, 2**11, 2**14  # the first makes 32 MB
_VALUES_AT_ONCE, _STEP_SECONDS = 2**17, 0.2  # arrays stay in the cache, and a cancellation waits little
_FEWEST_AT_ONCE, _FINITE = 64, 1e30  # long enough for vectors; within a single
_SCORES = np.arange(0.5, 11.1, 0.25)  # of the moves at which a trade is probed: out to a probability of 1e-28
_PRICES, _VOLATILITIES, _CURRENCIES, _RATES = range(4)  # the kinds of factor that are probed together
_MOST_CORNERS = 64  # kinks and jumps, on each side of which it is probed too


def keep(request: MarketRequest) -> "KeptScenarios | None":
    book = book_of(request)
    model = FactorModel(request, np.ones(len(book.data.levels), bool))  # a trade may be on any factor
    measures = request.measures.model_copy(update={"levels": levels_to_cover(request.measures.levels or [])})
    problem = problem_of(request.model_copy(update={"measures": measures}), Revaluation(book, model))
    return None if problem.is_certain else KeptScenarios(request, book, model, TunedProposal(problem))


class KeptScenarios:
    exact = False

    def __init__(self, request: MarketRequest, book: Book, model: FactorModel, proposal: TunedProposal) -> None:
        self._model, self._books, self._proposal = model, TradeBooks(book.data, book.horizon), proposal
        count = 1 << int(np.log2(np.clip(_MOST_VARIATES / len(model.ids), _FEWEST_SCENARIOS, _MOST_SCENARIOS)))
        sobol = Sobol(proposal.distribution.dimensions, scramble_stream(request.simulation.seed or 0))
        loss, places = proposal.problem.loss, np.arange(count).reshape(REPLICATES, -1)
        self._variates, self._leading = np.empty((len(model.ids), count), np.float32), np.empty((count, 2))
        losses, self._weights = np.empty((2, count))
        for first in range(0, places.shape[1], step := max(loss.chunk // REPLICATES, 1)):
            checkpoint()
            at = places[:, first : first + step].ravel()
            draws = proposal.draw(sobol.uniforms(first * REPLICATES, len(at)))
            self._variates[:, at] = rounded = np.clip(draws.variates, -_FINITE, _FINITE).astype(np.float32)
            losses[at] = loss(rounded.astype(float))
            self._weights[at], self._leading[at] = draws.weights, draws.points[:, :2]
        self._paired = Paired(request.measures, losses, self._weights, proposal.problem.tie)
        self._reaches = variate_of_score(model.distribution.dof)(_SCORES)

    @cached_property
    def _lines(self) -> LineControl:
        with counted_apart():  # whether they are drawn now depends on the cache, and a result must not
            return LineControl(self._proposal, self._paired.largest_var, self._variates, self._leading, self._weights)

    def compare(self, trade: Trade) -> Comparison:
        book, factors = self._books(positions := trade.positions or [])
        seconds = seconds_per_revaluation(book)
        if (cost := seconds * len(self._weights)) > MOST_SECONDS:
            return UNMEASURED
        most = min(_VALUES_AT_ONCE / max(len(book.assets), len(factors)), _STEP_SECONDS / seconds)

        def loss(variates: np.ndarray) -> Floats:
            parts = []
            for first in range(0, variates.shape[1], step := max(int(most), _FEWEST_AT_ONCE)):
                checkpoint()
                parts.append(self._losses(book, factors, variates[:, first : first + step].astype(float)).sum(axis=0))
            return np.concatenate(parts)

        def control(low: float, high: float) -> tuple[Sample, Sample]:
            return self._lines.samples(loss, factors, added, low, high)

        added = loss(self._variates[factors])
        has_lines = self._proposal.distribution.axes > 1 and cost * PRICES_PER_SCENARIO <= MOST_SECONDS
        found = self._paired.compare(added, self._envelope(book, factors), control=control if has_lines else None)
        return found._replace(warnings=input_warnings(book, positions))

    def _losses(self, book: Book, factors: Ints, variates: Floats) -> Floats:
        """[row, m]"""
        return book.losses(MarketState(book.horizon, self._model.levels(variates, factors)))

    def _envelope(self, book: Book, factors: Ints) -> Envelope:
        """The sum of the rows' largest changes within each reach of the variates, as if all were far out at once.

        No other dependence gives a sum larger tails. Prices, volatilities, exchange rates, and odd and even rates are
        each moved up and down.
        """
        model = self._model
        rows, prices = book.corners(np.append(model.scales[factors], 0.0)[book.assets])
        assets = factors[book.assets[rows]]
        corners = np.abs(model.variates_of_prices(assets[model.moving[assets]], prices[model.moving[assets]]))
        corners = np.unique(corners[corners < self._reaches[-1]])
        corners = corners[:: len(corners) // _MOST_CORNERS + 1]
        reaches = np.sort(np.concatenate([[0.0], self._reaches, corners * (1 - 1e-6), corners * (1 + 1e-6)]))
        kinds = np.where(book.data.is_rate, _RATES + np.arange(len(factors)) % 2, _PRICES)
        kinds[book.vol_factors[book.vol_factors != NONE]], kinds[book.exchange_factors] = _VOLATILITIES, _CURRENCIES
        kinds = np.unique(kinds, return_inverse=True)[1]
        signs = 1 - 2 * (np.arange(2 << kinds.max(initial=0)) >> kinds[:, None] & 1)
        probes = (signs * model.moving[factors, None])[:, :, None] * reaches
        losses = self._losses(book, factors, probes.reshape(len(factors), signs.shape[1] * len(reaches)))
        losses = losses.reshape(len(losses), -1, len(reaches))
        sizes = np.maximum.accumulate(np.abs(losses - losses[..., :1]).max(axis=1), axis=1).sum(axis=0)
        beyond = 2 * variate_tail(model.distribution.dof, reaches)
        return Envelope(sizes[1:], -np.diff(beyond))
