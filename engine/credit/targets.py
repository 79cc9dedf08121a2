"""The losses that a run samples towards, beyond what is lost for certain."""

from dataclasses import replace

import numpy as np
from scipy import special

from engine.credit.book import LoanBook
from engine.credit.tail_bound import TailBound
from engine.importance.targets import Target, thinned
from engine.measures.grid import ROUNDING
from engine.spec.credit import CreditRequest

_MOST_TARGETS, _MOST_EXTRA = 10, 4  # each costs a search, and a twist of every draw
_RUNGS = 0.75 / 3.0 ** np.arange(26)  # shares of the total loss at which extra targets are looked for
_FAR, _RARER = 2.5, 0.3  # a target serves losses up to this many times its own, and this much further in β
_LIKELIER = 4.0  # a target serves losses up to this many times as likely as its own
_NOTICED = 0.2  # a part of a mean excess below this share of the precision needs no target of its own
_TAKEN_PRECISION = 0.001  # of a sample budget
_EXTRA_STAKE, _LEAST_EXTRA_STAKE = 0.25, 0.0064  # for a target that holds all of a mean excess, and at least


def choose_targets(request: CreditRequest, book: LoanBook, bound: TailBound, certain: float) -> list[Target]:
    thresholds = {x - certain for x in request.measures.thresholds or []}
    losses = {reachable(book, x) for x in thresholds if x < book.total - ROUNDING * (book.total + certain)}
    targets = [_at(bound, x) for x in sorted(losses)]
    targets += [Target(0.0, 1 - level, is_level=True) for level in request.measures.levels or []]
    targets = thinned(targets, _MOST_TARGETS, 1.0) if len(targets) > _MOST_TARGETS else targets
    for j, target in ((j, target) for j, target in enumerate(targets) if target.is_level):
        targets[j] = replace(target, loss=reachable(book, bound.loss_at(target.reliability_index)))
    precision = request.simulation.relative_error or _TAKEN_PRECISION
    return targets + _far_targets(book, bound, targets, _NOTICED * precision) if targets else []


def one_default_short(book: LoanBook, bound: TailBound, targets: list[Target]) -> list[Target]:
    """Losses from which the largest name's default reaches a VaR, where those are far likelier than the VaR.

    Survivors earn their shares of CVaR there. A proposal aimed at the VaR alone draws few such, with huge weights.
    """
    levels = [target for target in targets if target.is_level]
    short = [_at(bound, reachable(book, target.loss - float(book.size.max()))) for target in levels]
    apart = (own for own, level in zip(short, levels, strict=True) if own.tail > _LIKELIER * level.tail)
    return _spread_out([replace(target, stakes=(_EXTRA_STAKE, 0.0)) for target in apart])


def negligible_probability(targets: list[Target]) -> float:
    """A probability that no estimate would miss, even if the tail bound is far off."""
    return max(1e-10 * min(1 / 2, *(target.tail for target in targets)) ** 1.5, 1e-290)


def reachable(book: LoanBook, loss: float) -> float:
    """The same event, as a loss strictly between nothing and everything."""
    return max(min(loss, book.total - book.least_loss / 2), book.least_loss / 2)


def _at(bound: TailBound, loss: float) -> Target:
    return Target(loss, max(float(special.ndtr(-bound.reliability_index(loss))), 1e-300))


def _far_targets(book: LoanBook, bound: TailBound, targets: list[Target], least_part: float) -> list[Target]:
    """Losses far above a target that still hold part of its mean excess, such as the default of a large, safe name."""
    floor = max(_FAR * min(target.loss for target in targets), ROUNDING * book.total)
    rungs, extra = [_at(bound, x) for x in book.total * _RUNGS if x > floor], []
    for rung in rungs:
        nearest = max((target for target in targets if target.loss < rung.loss), key=lambda target: target.loss)
        part = rung.loss * rung.tail / max(t.loss * t.tail for t in [nearest, *rungs] if t.loss >= nearest.loss)
        further = rung.reliability_index - max(nearest.reliability_index, 0.0)
        if rung.loss > _FAR * nearest.loss and further > _RARER and part > least_part:
            extra.append(replace(rung, stakes=(0.0, max(_EXTRA_STAKE * part, _LEAST_EXTRA_STAKE))))
    return _spread_out(extra)


def _spread_out(extra: list[Target]) -> list[Target]:
    return [extra[round(k)] for k in np.linspace(0, len(extra) - 1, min(len(extra), _MOST_EXTRA))]
