"""The losses that a run samples towards, chosen from its thresholds and levels."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from engine.credit.book import SURE, Book
from engine.credit.guide import Guide
from engine.spec.credit import CreditRequest

_MOST_AIMS, _MOST_EXTRA = 10, 4
_RUNG = 3.0


@dataclass(frozen=True)
class Aim:
    loss: float  # beyond what is lost for certain
    rarity: float
    share: float = 1.0  # of the draws, relative to the other aims
    tail: float | None = None  # for a level, 1 − level: the loss is then a guess at its VaR

    def moved(self, book: Book, loss: float) -> "Aim":
        return replace(self, loss=_reachable(book, loss))


def choose_aims(request: CreditRequest, book: Book, guide: Guide, certain: float) -> list[Aim]:
    thresholds = {x - certain for x in request.measures.thresholds or []}
    losses = {_reachable(book, x) for x in thresholds if x < book.total - 1e-12 * (book.total + certain)}
    aims = [Aim(x, guide.rarity(x)) for x in sorted(losses)]
    aims += [Aim(0.0, max(float(special.ndtri(level)), 0.0), tail=1 - level) for level in request.measures.levels or []]
    aims = [aim if aim.tail is None else aim.moved(book, guide.loss_at(aim.rarity)) for aim in _spaced(aims)]
    return aims + _far_aims(book, guide, aims, 0.2 * (request.simulation.relative_error or 0.001))


def negligible_probability(aims: list[Aim]) -> float:
    """A probability that no estimate would miss, even if the guide is far off."""
    rarest = float(special.ndtr(-max((aim.rarity for aim in aims), default=0.0)))
    return max(1e-10 * rarest**1.5, 1e-290)


def _reachable(book: Book, loss: float) -> float:
    """The same event, as a loss strictly between nothing and everything."""
    margin = book.least_loss / 2
    return max(min(loss, book.total - margin), margin)


def _spaced(aims: list[Aim]) -> list[Aim]:
    """Of many aims, a few that are evenly spread in rarity: each serves its neighbours too."""
    if len(aims) <= _MOST_AIMS:
        return aims
    rarities = np.array([aim.rarity for aim in aims])
    marks = np.linspace(rarities.min(), min(rarities.max(), SURE), _MOST_AIMS)
    return [aims[i] for i in np.unique(np.abs(rarities - marks[:, None]).argmin(axis=1))]


def _far_aims(book: Book, guide: Guide, aims: list[Aim], least_part: float) -> list[Aim]:
    """Losses far above an aim that still hold part of its mean excess, such as the default of a large, safe name."""
    if not aims:
        return []
    floor = max(2.5 * min(aim.loss for aim in aims), 1e-12 * book.total)
    rungs = [Aim(x, guide.rarity(x)) for x in 0.75 * book.total / _RUNG ** np.arange(26) if x > floor]

    def worth(aim: Aim) -> float:
        return aim.loss * max(float(special.ndtr(-aim.rarity)), 1e-300)

    extra = []
    for rung in rungs:
        if below := [aim for aim in aims if aim.loss < rung.loss]:
            nearest = max(below, key=lambda aim: aim.loss)
            part = worth(rung) / max(worth(aim) for aim in [nearest, *rungs] if aim.loss >= nearest.loss)
            if rung.loss > 2.5 * nearest.loss and rung.rarity > nearest.rarity + 0.3 and part > least_part:
                extra.append(replace(rung, share=max(0.5 * part**0.5, 0.08)))
    if len(extra) > _MOST_EXTRA:
        extra = [extra[round(k)] for k in np.linspace(0, len(extra) - 1, _MOST_EXTRA)]
    return extra
