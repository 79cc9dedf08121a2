"""Stress tests: the loss of each group under named moves, applied at once."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.factors.model import FactorModel
from engine.market.input_warnings import rate_move_warnings
from engine.market.loss.given_moves import GivenMoves
from engine.market.loss.revaluation import grouped_book
from engine.market.pricing.market_data import MarketData
from engine.spec import MarketRequest
from engine.spec.moves import HistoricalModel, Scenario
from engine.spec.result import Findings, GroupLoss, ScenarioLoss

# Named moves that the model ties together more closely than this are taken as one, and met as nearly as they can be.
_COLLINEAR = 1e-6
_FARTHEST = 14.0  # a log move of a millionfold, which stands in for a fall to zero

Expectation = Callable[[Ints, Floats], Floats]  # every factor's log move, given those of some


def stress(request: MarketRequest, data: MarketData, findings: Findings) -> None:
    """Add the request's scenarios to the findings."""
    scenarios, ids = request.measures.scenarios or [], list(data.index)
    names, book = grouped_book(request, data)
    loss, expectation, found = GivenMoves(book, ids, 0.0), cache(lambda: _expectation(request, data)), []

    def moves_of(scenario: Scenario) -> Floats:
        named = np.array([data.index[name] for name in scenario.moves], np.int64)
        given = data.log_moves(named, np.array(list(scenario.moves.values())))
        moves = expectation()(named, given) if scenario.others == "expected" and len(named) else np.zeros(len(ids))
        moves[named] = given
        return moves

    for step in loss.steps(len(scenarios)):
        moves = np.array([moves_of(scenario) for scenario in scenarios[step]])
        quoted = np.where(data.is_rate, moves, np.expm1(moves))
        for scenario, losses, row in zip(scenarios[step], book.by_group(loss.by_row(moves)), quoted, strict=True):
            groups = [GroupLoss(group=name, loss=value) for name, value in zip(names, losses.tolist(), strict=True)]
            shown = (
                dict(zip(ids, row.tolist(), strict=True)) | scenario.moves if scenario.others == "expected" else None
            )
            found.append(ScenarioLoss(name=scenario.name, loss=float(losses.sum()), groups=groups, moves=shown))
    rates = [(name, move) for each in scenarios for name, move in each.moves.items() if data.is_rate[data.index[name]]]
    findings.scenarios = found
    findings.warnings += rate_move_warnings([name for name, _ in rates], np.array([[move for _, move in rates]]))


def conditional_mean(rows: Floats, values: Floats) -> Floats:
    """E[z | rows · z = values] for a spherical z: the shortest z that meets them, as a regression gives."""
    sizes = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    return np.linalg.lstsq(rows / sizes[:, None], np.where(rows.any(axis=1), values, 0) / sizes, _COLLINEAR)[0]


def _expectation(request: MarketRequest, data: MarketData) -> Expectation:
    if not isinstance(history := request.model, HistoricalModel):
        return partial(_under_model, FactorModel(request, np.ones(len(data.index), bool)), data)
    columns = np.array([data.index[name] for name in history.ids])
    weights = np.sqrt(np.divide(history.weights, max(history.weights)) if history.weights else 1.0)
    root = _finite(data.log_moves(columns, np.array(history.moves))).T * weights
    return partial(_under_history, root, columns, len(data.index))


def _under_model(model: FactorModel, data: MarketData, named: Ints, given: Floats) -> Floats:
    named, given = named[model.moving[named]], _finite(given[model.moving[named]])
    variates = model.variates_of_moves(named, given)
    assets = named < model.assets
    variates[assets] = model.variates_of_prices(named[assets], model.spots[named[assets]] * np.exp(given[assets]))
    z = conditional_mean(model.distribution.directions(named), variates)
    levels = model.levels(model.distribution.root @ z[:, None])
    return data.log_moves(np.arange(len(levels)), model.quoted_moves(levels)[:, 0])


def _under_history(root: Floats, columns: Ints, factors: int, named: Ints, given: Floats) -> Floats:
    """The regression of each column on the named ones, through the origin."""
    _, rows, known = np.intersect1d(columns, named, return_indices=True)
    moves = np.zeros(factors)
    moves[columns] = np.clip(root @ conditional_mean(root[rows], _finite(given[known])), -_FARTHEST, _FARTHEST)
    return moves


def _finite(log_moves: Floats) -> Floats:
    return np.maximum(log_moves, -_FARTHEST)
