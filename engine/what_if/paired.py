"""VaR and CVaR with and without a trade, on the same weighted scenarios.

The change in a VaR rests on the one scenario there, and is as noisy as the trade. So it is averaged over a band of
tails, where the quantiles have no atom or gap.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from engine.kernels.jit import Floats
from engine.measures.estimates import Intervals
from engine.sampling.sobol import REPLICATES
from engine.spec import Estimate
from engine.spec.common import Measures
from engine.what_if.kept import Comparison, Effect, Sample
from engine.what_if.ranked import BANDS, MIDDLE, Cuts, Ranked, band_means, standard_error

_SIGNIFICANT = 3.0  # standard errors, past which two bands' difference is bias
_LOCAL = 16  # steps to each side, over which the change in a quantile is averaged where it enters an error
_DOMINANT = 0.02  # no scenario may have more than this share of a tail
_MILDER, _COVERED = 12.0, 30.0  # times α: a further tail to aim the scenarios at, and how far in they then serve
_LOOSE = 0.015  # a change with a larger relative standard error is worth a control variate; a VaR's, twice this

Control = Callable[[float, float], tuple[Sample, Sample]]
"""For two losses of the book, two samples of what lies above the lower: from the kept scenarios, and from others."""


def levels_to_cover(levels: list[float]) -> list[float]:
    """A trade brings scenarios into the tail from just outside it."""
    return sorted({*levels, *(1 - min(_MILDER * (1 - level), 1 / 2) for level in levels)})


class Envelope(NamedTuple):
    """A variable whose large values bound a trade's, gains and losses alike: it is `sizes` with these `chances`."""

    sizes: Floats  # increasing
    chances: Floats


class Paired:
    """A book's losses in scenarios that come as an equal stretch of each replicate in turn.

    Losses within `tie` of each other are equal.
    """

    def __init__(self, measures: Measures, losses: Floats, weights: Floats, tie: float) -> None:
        self._losses, self._weights, self._tie = losses, weights / len(losses), tie
        self._replicates = np.arange(len(losses)) // (len(losses) // REPLICATES)
        self._intervals = Intervals(measures.confidence, 0, REPLICATES - 1)
        self._multiple, book = self._intervals.multiple, Ranked(losses, self._weights, self._replicates)
        self._tails = [1 - level for level in measures.levels or []]
        self._before = [book.cuts(tail, tie, self._multiple) for tail in self._tails]
        self.largest_var = max(float(each.quantiles[MIDDLE]) for each in self._before)
        self._margins = [
            -np.diff(book.quantiles(tail, min(_COVERED * tail, (1 + tail) / 2)))[0] for tail in self._tails
        ]

    def compare(
        self, added: Floats, envelope: Envelope, shares: Floats | None = None, control: Control | None = None
    ) -> Comparison:
        """`added` is the trade's loss in each scenario or, with `shares` [outcome, scenario], in each outcome."""
        losses, weights, replicates = self._losses + added, self._weights, self._replicates
        if shares is not None:
            held = shares != 0
            losses, weights = losses[held], (weights * shares)[held]
            replicates = np.broadcast_to(replicates, held.shape)[held]
        ranked, span = Ranked(losses, weights, replicates), (float(added.min()), float(added.max()))
        effects, trusted = [], True
        for tail, before, margin in zip(self._tails, self._before, self._margins, strict=True):
            after = ranked.cuts(tail, self._tie, self._multiple)
            of_var, of_cvar = _unseen(ranked, tail, margin, envelope)
            change = _Change(before, after, None if of_cvar > _LOOSE * margin else control)
            var = self._between(after.quantiles[MIDDLE], *after.var_ends), self._var_change(change, span)
            cvar = self._mean(after.totals[MIDDLE] / tail), self._mean(change.of_cvar())
            effects.append((self._effect(*var, of_var), self._effect(*cvar, of_cvar)))
            trusted &= max(after.dominance, before.dominance) <= _DOMINANT
        return Comparison(effects, [], trusted)

    def _var_change(self, change: "_Change", span: tuple[float, float]) -> Estimate:
        """From a band or, if that is no better, the plain difference. No quantile moves beyond the trade's `span`."""
        (old, new), (before, after) = (each.quantiles[MIDDLE] for each in change.cuts), change.cuts
        below = math.hypot(new - after.var_ends[0], before.var_ends[1] - old)
        above = math.hypot(after.var_ends[1] - new, old - before.var_ends[0])
        plain = self._between(new - old, max(new - old - below, span[0]), min(new - old + above, span[1]))
        value, error = change.of_var()
        return self._around(value, error) if error < plain.std_error else plain

    def _effect(self, after: Estimate, change: Estimate, unseen: float) -> Effect:
        blurred = self._intervals.blurred
        return Effect(blurred(after, unseen), blurred(change, unseen)) if unseen else Effect(after, change)

    def _mean(self, replicates: Floats) -> Estimate:
        return self._around(float(replicates.mean()), float(standard_error(replicates)))

    def _around(self, value: float, std_error: float) -> Estimate:
        return self._between(value, value - self._multiple * std_error, value + self._multiple * std_error)

    def _between(self, value: float, low: float, high: float) -> Estimate:
        low, high = min(low, value), max(high, value)
        return Estimate(value=value, std_error=(high - low) / 2 / self._multiple, ci=(low, high))


class _Change:
    """From one sample's cuts to another's."""

    def __init__(self, before: Cuts, after: Cuts, control: Control | None) -> None:
        self.cuts, self._tails, self._control = (before, after), before.tails, control
        self._totals, self._smooth = after.totals - before.totals, before.smooth & after.smooth
        if self._smooth.any():
            # A replicate's error in a probability counts at the change in that quantile. One scenario's would be noise.
            at = np.arange(_LOCAL, len(self._tails) - _LOCAL)
            local = band_means(self._tails, self._totals, at, _LOCAL).mean(axis=1)
            noise = after.quantiles[at] - before.quantiles[at] - local
            self._totals[at] += noise[:, None] * (after.mass[at] - after.mass[at].mean(axis=1, keepdims=True))
        self._bands = band_means(self._tails, self._totals, MIDDLE, BANDS)

    def of_cvar(self) -> Floats:
        """[replicate]"""
        tail, var = self._tails[MIDDLE], self.cuts[0].quantiles[MIDDLE]
        return self._controlled(self._totals[MIDDLE] / tail, lambda losses: np.maximum(losses, var), tail, _LOOSE)

    def of_var(self) -> tuple[float, float]:
        """The most precise band's, with its standard error, which is infinite if no band will do.

        A band of ±h α has a bias of about h² / 6 of the change where that is smooth, and whatever a narrower band shows
        beyond their noise. A narrow band may hold none of the few scenarios in which an option pays, so its noise is
        taken to be no less than the widest band's implies.
        """
        bands, least = self._bands.copy(), standard_error(self._bands[0]) * np.sqrt(BANDS[0] / BANDS)
        gaps = bands[:, None] - bands
        shown = np.abs(gaps.mean(axis=2)) - _SIGNIFICANT * np.maximum(standard_error(gaps), least)
        shown, least[0] = np.triu(np.maximum(shown, 0)).max(axis=1), 0.0
        widths = self._tails[MIDDLE + BANDS] - self._tails[MIDDLE - BANDS]
        low, high = self.cuts[0].quantiles[[MIDDLE + BANDS[0], MIDDLE - BANDS[0]]]
        bands[0] = self._controlled(bands[0], lambda losses: np.clip(losses, low, high), widths[0], 2 * _LOOSE)
        means = bands.mean(axis=1)
        bias = shown + (widths / 2 / self._tails[MIDDLE]) ** 2 / 6 * np.abs(means)
        errors = np.where(self._smooth, np.hypot(np.maximum(standard_error(bands), least), bias), np.inf)
        return float(means[np.argmin(errors)]), float(errors.min())

    @cached_property
    def _samples(self) -> tuple[Sample, Sample] | None:
        quantiles = self.cuts[0].quantiles
        return self._control(quantiles[-1], quantiles[0]) if self._control and self._smooth[0] else None

    def _controlled(
        self, replicates: Floats, function: Callable[[Floats], Floats], mass: float, loose: float
    ) -> Floats:
        """For a change that is about c + E[f(L + D − c) − f(L)] / `mass`, where c is that in the VaR."""
        if (error := standard_error(replicates)) <= loose * abs(replicates.mean()) or not self._samples:
            return replicates

        def estimate(sample: Sample) -> Floats:
            changes = function(sample.book + (sample.trade - self._bands[0].mean())) - function(sample.book)
            return np.bincount(sample.replicates, sample.weights * changes, REPLICATES) / mass

        own, other = map(estimate, self._samples)
        controlled = replicates + (other - own) * (own.var() / max(own.var() + other.var(), 1e-300))
        return controlled if standard_error(controlled) < error else replicates


def _unseen(after: Ranked, tail: float, margin: float, envelope: Envelope) -> tuple[float, float]:
    """Bounds on what the VaR and the CVaR may owe to scenarios that were not kept.

    Those lie more than `margin` below the book's VaR, so only a trade that moves by more can bring them into the tail.
    """
    excess = np.maximum(envelope.sizes - margin, 0)
    if not (chance := float(envelope.chances @ (excess > 0))):
        return 0.0, 0.0
    # Were they all in the tail, it would start that much further out. Past half of it, the trade has the other half.
    var, further = after.quantiles(tail, tail - min(chance, tail / 2))
    at_half = excess[np.cumsum(envelope.chances[::-1])[::-1] > tail / 2].max(initial=0.0)
    return further - var + float(at_half), float(envelope.chances @ excess) / tail
