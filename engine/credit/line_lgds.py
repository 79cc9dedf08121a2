"""Random LGDs along lines, where they may move with the line's variable.

The true loss is worked out at only a few nodes. Two near each target say how it relates to the loss at mean LGDs, which
gives a guess at every node. A few more, picked at random, correct the guess by their difference over their chance. So
the sum stays unbiased however poor the guess is.
"""

import math

import numpy as np

from engine.credit.book import LoanBook
from engine.credit.crossings import Crossings, in_default
from engine.credit.lgd import RandomLgd, lgd_of, logit_at
from engine.credit.own_noise import tail_of
from engine.importance.mixture import pick_in_rows
from engine.kernels.jit import Floats, Ints, Singles, kernel
from engine.kernels.normal import to_single_scores

MOST_TARGETS, LOSSES_PER_TARGET = 4, 3
_FIRST_ANCHOR = 0.75  # times a target: the loss at mean LGDs that is tried first, since LGDs mostly rise in a downturn
_APART, _SLOPES = 0.2, (-0.5, 1.0)  # in logs: two anchors that give a slope, and the limits of that
_NEAR = 0.95  # a guess above this share of a target may truly be beyond it
# Of the picks: beside the target, for its probability; beyond it, for its mean excess; and evenly in the log of the
# tail before it, which keeps every correction within a few tens of times the tail that it corrects.
_SHARES = np.array([0.45, 0.3, 0.25])


class TrueLosses:
    """On some lines. `loadings` are the LGDs', and `slopes` are how each W changes along the lines."""

    def __init__(
        self, book: LoanBook, loadings: Singles, slopes: Floats, lines: Crossings, rng: np.random.Generator
    ) -> None:
        self._book, self._lines, self._rng, self._slopes = book, lines, rng, slopes
        self._systematic = lines.drivers[:, 2:].astype(np.float32) @ loadings
        self._noises = np.full(lines.slots.shape, np.nan, np.float32)  # each is drawn when it is first needed

    def at(self, nodes: Ints) -> Floats:
        """At one node of each line."""
        assert self._book.lgd is not None
        known = self._lines, self._book.lgd, self._book.size, self._systematic, self._slopes
        return _true_losses(self._rng, *known, self._noises, nodes)

    def guesses(self, targets: Floats) -> Floats:
        """[line, node]. The log of the true loss over that at mean LGDs is taken to be linear in the log of that."""
        book, lines = self._book, np.arange(len(self._lines.slots))
        at_means = self._lines.losses(book.mean_size)
        logs = np.log(np.maximum(at_means, least := book.mean_size.min()))

        def anchor(wanted: Floats | float) -> tuple[Floats, Floats]:
            nodes = np.abs(logs.T - wanted).argmin(axis=0)
            return logs[lines, nodes], np.log(np.maximum(self.at(nodes), least)) - logs[lines, nodes]

        ratios, nearest = np.zeros(logs.shape), np.full(logs.shape, np.inf)
        for target in targets:
            first, first_ratio = anchor(math.log(_FIRST_ANCHOR * target))
            step = math.log(target) - first_ratio - first
            second, ratio = anchor(first + np.where(np.abs(step) < _APART, _APART, step))
            apart = np.where(np.abs(second - first) > _APART / 2, second - first, np.inf)
            slopes, offsets = np.clip((ratio - first_ratio) / apart, *_SLOPES), logs - second[:, None]
            ratios = np.where(np.abs(offsets) < nearest, ratio[:, None] + slopes[:, None] * offsets, ratios)
            nearest = np.minimum(nearest, np.abs(offsets))
        return np.minimum(at_means * np.exp(ratios), book.total)

    def corrected(self, guesses: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """Losses and weights [line, outcome]: the guesses, and for each target a true loss in place of one of them."""
        lines, order = np.arange(len(guesses)), np.argsort(-guesses, axis=1, kind="stable")
        weights = np.maximum(np.take_along_axis(self._lines.weights, order, 1), 1e-150)
        tails, ranked, chances = np.cumsum(weights, axis=1), np.take_along_axis(guesses, order, 1), []
        for target in targets:
            inside = tails[lines, np.minimum((guesses > _NEAR * target).sum(axis=1), guesses.shape[1] - 1)]
            even = weights / np.maximum(tails, inside[:, None])
            beyond = even / np.maximum(tails / inside[:, None], 1)
            beside = beyond / (1 + np.square((ranked / target - 1) / (1 - _NEAR))) ** 2
            parts = np.array([beside, beyond, even]) + 1e-300
            chances.append(np.einsum("kn,kni->ni", _SHARES[:, None] / parts.sum(axis=2), parts))
        losses, masses, all_chances = [guesses], [self._lines.weights], np.sum(chances, axis=0)
        for of_target in chances:
            picked = pick_in_rows(of_target, self._rng)
            nodes = order[lines, picked]
            losses.append(np.column_stack([self.at(nodes), guesses[lines, nodes]]))
            masses.append(np.outer(self._lines.weights[lines, nodes] / all_chances[lines, picked], [1, -1]))
        return np.hstack(losses), np.hstack(masses)


@kernel
def _true_losses(
    rng: np.random.Generator,
    lines: Crossings,
    lgd: RandomLgd,
    sizes: Floats,
    systematic: Singles,
    slopes: Floats,
    noises: Singles,
    nodes: Ints,
) -> Floats:
    """`noises` holds the own part of each obligor's W, or NaN until that is drawn."""
    rows, out, words, width = len(sizes), np.zeros(len(nodes)), lines.words, lines.places.shape[1]
    tables, shapes, own_shares, correlations, _ = lgd
    defaulted, new, values = np.empty(rows + 1, np.uint32), np.empty(rows + 1, np.uint32), np.empty(rows)
    scores, work = np.empty(rows, np.float32), np.empty(rows, np.float32)
    for n, node in enumerate(nodes):
        slot, noise, keys, code = lines.slots[n], noises[n], words.keys[words.owners[n]], words.codes[n]
        count, fresh, place = np.uint64(0), np.uint64(0), lines.places[n, node]
        common = systematic[n]
        for i in range(rows):
            defaulted[count] = i
            count += np.uint64(in_default(slot[i], node, width))
        for j in range(count):
            i = defaulted[j]
            new[fresh], scores[fresh] = i, tail_of(keys[i] ^ code)
            fresh += np.uint64(noise[i] != noise[i])
        to_single_scores(scores[:fresh], work)
        for j in range(fresh):
            i, rho = new[j], correlations[new[j]]
            shared = math.copysign(scores[j], -0.5 - (keys[i] ^ code))
            noise[i] = own_shares[i] * (rho * shared + math.sqrt(1 - rho * rho) * rng.standard_normal())
        for j in range(count):
            i = defaulted[j]
            w = common[i] + slopes[i] * place + noise[i]
            values[j] = np.inf if shapes[i] < 0 else logit_at(tables, shapes[i], w)
        for j in range(np.int64(count)):
            values[j] = lgd_of(values[j])
        total = 0.0
        for j in range(count):
            total += sizes[defaulted[j]] * values[j]
        out[n] = total
    return out
