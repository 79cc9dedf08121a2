"""Historical simulation: the book is revalued under each row of moves, and the measures are those of that list."""

from collections.abc import Iterator

import numpy as np

from engine.kernels.jit import Floats
from engine.market.input_warnings import history_warnings
from engine.market.loss.given_moves import GivenMoves
from engine.market.loss.revaluation import grouped_book
from engine.market.pricing.book import Book
from engine.measures.discrete import DiscreteLoss
from engine.measures.grid import ROUNDING
from engine.spec import MarketRequest
from engine.spec.moves import HistoricalModel, types_of
from engine.spec.result import Contribution, Findings, Notice, Risk, TailMove, WorstDate

_WORST_DATES = 10


def historical(request: MarketRequest, model: HistoricalModel, book: Book) -> Findings:
    measures, data, loss = request.measures, book.data, GivenMoves(book, model.ids, book.horizon)
    quoted = np.array(model.moves)
    moves = data.log_moves(loss.factors, quoted)
    losses = loss.in_steps(moves)
    found = discrete_loss(model, losses, book, measures.confidence)
    risks = [found.risk(level) for level in measures.levels or ()]
    rows = found.near_tail(risks) if risks else found.rows
    if measures.contributions:
        names, grouped = grouped_book(request, data)
        by_row = GivenMoves(grouped, model.ids, book.horizon)
        chunks = (grouped.by_group(by_row.by_row(moves[rows[step]])) for step in by_row.steps(len(rows)))
        for risk, means in zip(risks, found.tail_means(risks, chunks), strict=True):
            risk.contributions = [Contribution(group=g, cvar=mean) for g, mean in zip(names, means, strict=True)]
    if measures.tail_moves:
        column = {name: j for j, name in enumerate(model.ids)}  # what has none reads a last column of zeros
        for risk, means in zip(risks, found.tail_means(risks, [np.pad(quoted[rows], [(0, 0), (0, 1)])]), strict=True):
            types = types_of(request.market).items()
            risk.tail_moves = [TailMove(id=name, type=kind, move=means[column.get(name, -1)]) for name, kind in types]
    worst = found.rows[:_WORST_DATES].tolist()
    return Findings(
        tail=[found.tail(threshold) for threshold in measures.thresholds or ()],
        risk=risks,
        curve=found.curve(),
        worst_dates=[WorstDate(date=model.dates[i] if model.dates else None, row=i, loss=losses[i]) for i in worst],
        warnings=[*history_warnings(book, loss.factors, quoted), *_too_few(found.days, risks)],
    )


def discrete_loss(model: HistoricalModel, losses: Floats, book: Book, confidence: float) -> DiscreteLoss:
    weights = np.array(model.weights) / max(model.weights) if model.weights else np.ones(len(losses))
    return DiscreteLoss(losses, weights, model.overlap, ROUNDING * book.size, confidence)


def _too_few(days: float, risks: list[Risk]) -> Iterator[Notice]:
    if levels := [f"{risk.level:g}" for risk in risks if days * (1 - risk.level) < 1 - ROUNDING]:
        message = (
            f"The history is worth {days:,.0f} independent scenarios, and not even one of those lies beyond the level "
            f"{', '.join(levels[:5])}. The numbers there rest on its worst days, and the true ones may be far higher: "
            "give a longer history, or fit a model."
        )
        yield Notice(code="too_few_scenarios", message=message)
