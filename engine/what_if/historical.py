"""A historical job keeps its own days, so a trade's effect on them is exact."""

import numpy as np

from engine.market.historical import discrete_loss
from engine.market.input_warnings import history_warnings, input_warnings
from engine.market.loss.build import book_of
from engine.market.loss.given_moves import GivenMoves
from engine.sampling.evaluations import counted_apart
from engine.spec import MarketRequest
from engine.spec.moves import HistoricalModel
from engine.spec.what_if import Trade
from engine.what_if.kept import Comparison, Effect
from engine.what_if.trade_book import TradeBooks


class KeptDays:
    exact = True

    def __init__(self, request: MarketRequest) -> None:
        assert isinstance(request.model, HistoricalModel)
        self._model, self._measures, self._book = request.model, request.measures, book_of(request)
        data, loss = self._book.data, GivenMoves(self._book, self._model.ids, self._book.horizon)
        self._books, self._columns = TradeBooks(data, self._book.horizon), loss.factors
        self._moves = data.log_moves(loss.factors, np.array(self._model.moves))
        self._losses = loss.in_steps(self._moves)
        self._before = discrete_loss(self._model, self._losses, self._book, self._measures.confidence)

    @counted_apart()
    def compare(self, trade: Trade) -> Comparison:
        book, factors = self._books(positions := trade.positions or [])
        columns = np.flatnonzero(np.isin(self._columns, factors))
        loss = GivenMoves(book, [self._model.ids[j] for j in columns], book.horizon)
        after = discrete_loss(
            self._model, self._losses + loss(self._moves[:, columns]), self._book, self._measures.confidence
        )
        effects = []
        for level in self._measures.levels or []:
            risk, (of_var, of_cvar) = after.risk(level), self._before.changes_to(after, level)
            effects.append((Effect(risk.var, of_var, exact=True), Effect(risk.cvar, of_cvar, exact=True)))
        unmoved = history_warnings(book, loss.factors, np.empty((0, len(columns))))
        return Comparison(effects, [*input_warnings(book, positions), *unmoved])


keep = KeptDays
