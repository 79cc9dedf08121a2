"""A few large names beside a book of small loans, whose defaults a line would meet too seldom.

They are kept off the line. At each of its nodes, the outcome in which none of them defaults gets its exact probability,
and one outcome in which some do is drawn: a leader is made to default, and the others do so at raised chances q. A set
D of defaults is then drawn |D| / Σq times as often as the chances q alone would draw it.
"""

from dataclasses import dataclass, replace

import numpy as np

from engine.credit.book import SURE, Book
from engine.credit.lgd import draw_losses
from engine.kernels.jit import Floats, kernel
from engine.kernels.normal import ndtr

_MOST_NAMES = 32
_LEAST_SIZE = 0.02  # as a share of the least loss aimed at
_FOLLOWERS = 0.6  # the sum of the least chances: about so many default with the leader


def split_large(book: Book, loss: float) -> tuple[Book, Book] | None:
    """The small loans and the largest names, if those hold every random LGD and a fair part of `loss` each."""
    order = np.argsort(-book.size, kind="stable")[:_MOST_NAMES]
    large = np.zeros(book.rows, bool)
    large[order] = (np.cumsum(book.count[order]) <= _MOST_NAMES) & (book.size[order] > _LEAST_SIZE * loss)
    if not large.any() or large.all() or (book.lgd is not None and (book.lgd.shape[~large] >= 0).any()):
        return None
    small, names = (book.take(rows, book.count[rows]) for rows in map(np.flatnonzero, (~large, large)))
    return replace(small, lgd=None), names


@dataclass(frozen=True)
class LargeNames:
    book: Book  # with one row per name
    heading: Floats  # the drivers' change along the line

    @property
    def seconds_per_node(self) -> float:
        return 6e-8 + 2e-8 * self.book.rows + (0.0 if self.book.lgd is None else 3e-7)

    def outcomes(self, rng: np.random.Generator, drivers: Floats, places: Floats) -> tuple[Floats, Floats, Floats]:
        """At `places`[draw, node] on each draw's line: the chance of no default, and a drawn loss with its weight."""
        block = max(2**15 // (places.shape[1] * self.book.rows), 1)  # stays in the cache
        parts = [self._draw(rng, drivers[k : k + block], places[k : k + block]) for k in range(0, len(places), block)]
        none, losses, weights = (np.concatenate(part).reshape(places.shape) for part in zip(*parts, strict=True))
        return none, losses, weights

    def _draw(self, rng: np.random.Generator, drivers: Floats, places: Floats) -> tuple[Floats, Floats, Floats]:
        book, importance = self.book, self.book.mean_size * np.sqrt(self.book.pd)
        least = _FOLLOWERS * (importance / importance.sum() + 1 / book.rows) / 2
        margins = _along(drivers @ book.margins, self.heading @ book.margins, places)
        none, defaults, weights = _draw_some(rng, margins, least)
        if book.lgd is None:
            return none, defaults @ book.size, weights
        leans = _along(drivers[:, 2:] @ book.lgd.loadings, self.heading[2:] @ book.lgd.loadings, places)
        # All the defaults pass as the rows of one scenario, which is far quicker than many small ones.
        at, rows = defaults.nonzero()
        lgd, ones = book.lgd._replace(loadings=book.lgd.loadings[:0]).take(rows), np.ones((1, len(rows)))
        margins, leans, untwisted = margins[None, at, rows], leans[None, at, rows], np.zeros((1, 1, len(rows)))
        losses, _ = draw_losses(rng, lgd, book.size[rows], margins, leans, ones, untwisted, np.ones(1))
        return none, np.bincount(at, losses[0], len(none)).astype(float), weights


def _along(starts: Floats, slopes: Floats, places: Floats) -> Floats:
    """From [draw, name], [name] and [draw, node] to [draw and node, name]."""
    return (starts[:, None] + places[:, :, None] * slopes).reshape(places.size, -1)


@kernel
def _draw_some(rng: np.random.Generator, margins: Floats, least: Floats) -> tuple[Floats, Floats, Floats]:
    """For each scenario, the chance of no default, and a set of one default or more with its weight."""
    none, weights, defaults = np.ones(len(margins)), np.empty(len(margins)), np.zeros(margins.shape)
    flat = margins.ravel()
    chances = np.empty(len(flat))
    for j in range(len(flat)):
        chances[j] = ndtr(min(max(flat[j], -SURE), SURE))
    names = len(least)
    for n in range(len(margins)):
        total = 0.0
        for i in range(names):
            total += max(chances[n * names + i], least[i])
        lead, passed, weight, count, spared = rng.random() * total, 0.0, total, 0, 1.0
        for i in range(names):
            p = chances[n * names + i]
            q = max(p, least[i])
            if passed <= lead < passed + q or rng.random() < q:
                defaults[n, i], weight, count = 1.0, weight * (p / q), count + 1
            else:
                weight *= (1.0 - p) / (1.0 - q)
            passed, spared = passed + q, spared * (1.0 - p)
        none[n], weights[n] = spared, weight / count if count else 0.0
    return none, defaults, weights
