"""The measures of a loss that takes a few known values, as in historical simulation.

The values are exact. Their intervals show the error of taking so few days for the distribution that they came from.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
from scipy.special import betaincinv

from engine.kernels.jit import Floats, Ints
from engine.measures.estimates import Intervals
from engine.spec.result import CurvePoint, Estimate, Risk, Tail

_EDGE = 1 + 1e-9  # 1 − 0.96 is ten scenarios of 250, however each was rounded
_RESAMPLES, _MOST_CELLS = 4_000, 300  # in the bootstrap, the worst scenarios stay single and the others are pooled
_BOOTSTRAP_REACH = 5.0  # standard errors of a tail's share of the days, within which a resampled VaR stays
_CURVE_POINTS = 48
# The next loss to come may be worse than any so far. It is put beyond the worst by this share of the way from the
# median to the worst: about what a t distribution with 3 degrees of freedom gives on average.
_BEYOND = 0.5


def var_and_cvar(losses: Floats, weights: Floats | None, levels: list[float]) -> Floats:
    """[..., level, 2] from losses [..., scenario]. The weights sum to one, or are equal.

    VaR is the least x with P(L > x) ≤ 1 − level, and CVaR = VaR + E[(L − VaR)⁺] / (1 − level).
    """
    count, tails = losses.shape[-1], 1 - np.array(levels)
    if weights is None:
        ranked, mass = np.sort(losses)[..., ::-1], np.full(count, 1 / count)
    else:
        order = np.argsort(losses)[..., ::-1]
        ranked, mass = np.take_along_axis(losses, order, -1), weights[order]
    return np.stack([np.stack(_from_ranked(ranked, mass, tail), -1) for tail in tails], -2)


def _from_ranked(ranked: Floats, mass: Floats, tail: float) -> tuple[Floats, Floats]:
    """Losses from the worst down. Either they or their probabilities may have leading axes."""
    place = np.minimum((np.cumsum(mass, -1) <= tail * _EDGE).sum(-1), ranked.shape[-1] - 1)
    ranked, mass = (each[..., : place.max() + 1] for each in np.broadcast_arrays(ranked, mass))
    var = np.take_along_axis(ranked, np.broadcast_to(place, ranked.shape[:-1])[..., None], -1)
    return var[..., 0], var[..., 0] + (np.maximum(ranked - var, 0) * mass).sum(-1) / tail


def _cell_starts(count: int) -> Ints:
    return np.unique(np.geomspace(1, count, _MOST_CELLS).astype(int)) - 1


@lru_cache(maxsize=2)
def _bootstrap_weights(days: tuple[float, ...]) -> Floats:
    """[resample, cell]: Dirichlet weights for cells of so many days each. Books on one history share them."""
    draws = np.random.default_rng(0).standard_gamma(days, (_RESAMPLES, len(days)))
    return draws / draws.sum(axis=1, keepdims=True)


class DiscreteLoss:
    """`overlap` scenarios share each day. Losses within `tie` of a threshold do not exceed it."""

    def __init__(self, losses: Floats, weights: Floats, overlap: int, tie: float, confidence: float) -> None:
        order = np.argsort(-losses, kind="stable")
        self.rows = order[weights[order] > 0]  # the worst first
        self.losses, self.mass = losses[self.rows], weights[self.rows] / weights.sum()
        self.days = max(1 / float(self.mass @ self.mass) / overlap, 1.0)  # Kish's effective sample size
        self._tie, self._confidence, self._beyond = tie, confidence, np.append(0.0, np.cumsum(self.mass))
        median = self.losses[self._beyond.searchsorted(0.5) - 1]
        self._unseen = float(self.losses[0] + _BEYOND * (self.losses[0] - median))

    def risk(self, level: float) -> Risk:
        """The VaR's interval holds the losses whose probability's interval holds the tail."""
        tail = 1 - level
        var, cvar = map(float, _from_ranked(self.losses, self.mass, tail))
        low, high = self._probability_ends(self._beyond)
        ladder = np.concatenate([[self._unseen], self.losses, self.losses[-1:]])
        ends = ladder[low.searchsorted(tail, "right")], ladder[high.searchsorted(tail, "right")]
        cvar_ends = self._bootstrap(len(self.losses), tail, float(self.losses[-1]))
        return Risk(level=level, var=self._estimate(var, ends), cvar=self._estimate(cvar, cvar_ends))

    def changes_to(self, other: "DiscreteLoss", level: float) -> tuple[Estimate, Estimate]:
        """Of VaR and CVaR, to those of other losses on the same days. The bootstrap gives both the same weights.

        Days that are near neither tail are pooled. So are the others if they are many, each pool at its first day.
        """
        tail, both, side = 1 - level, (self, other), (1 - self._confidence) / 2
        ranks = np.array([np.argsort(each.rows) for each in both])  # of each day, in each of the two
        reach = tail + _BOOTSTRAP_REACH * (np.sqrt(tail / self.days) + 1 / self.days)
        beyond = np.minimum(self._beyond[ranks[0]], other._beyond[ranks[1]])
        near = np.argsort(beyond, kind="stable")[: np.count_nonzero(beyond <= reach)]
        starts = _cell_starts(len(near)) if len(near) > _MOST_CELLS else np.arange(len(near))
        mass = np.add.reduceat(self.mass[ranks[0, near]], starts)
        draws = _bootstrap_weights((self.days * max(1 - mass.sum(), 0.0), *self.days * mass))[:, 1:]

        def resampled(each: DiscreteLoss, places: Ints) -> Floats:
            """[measure, resample], less what pooling alone does to them."""
            order = np.argsort(places)
            drawn, pooled = (
                np.array(_from_ranked(each.losses[places[order]], w[..., order], tail)) for w in (draws, mass)
            )
            return drawn - pooled[:, None]

        changes = np.subtract(_from_ranked(other.losses, other.mass, tail), _from_ranked(self.losses, self.mass, tail))
        errors = resampled(other, ranks[1, near[starts]]) - resampled(self, ranks[0, near[starts]])
        lows, highs = changes + np.quantile(errors, [side, 1 - side], axis=1)
        of_var, of_cvar = map(self._estimate, changes.tolist(), zip(lows, highs, strict=True))
        return of_var, of_cvar

    def tail(self, threshold: float) -> Tail:
        count = int(np.sum(self.losses > threshold + self._tie))
        chance, excess = min(float(self._beyond[count]), 1.0), None
        if count:
            mean = float(self.mass[:count] @ self.losses[:count]) / chance
            excess = self._estimate(mean, self._bootstrap(count, 1.0, threshold))
        probability = self._estimate(chance, self._probability_ends(np.array(chance)))
        return Tail(threshold=threshold, probability=probability, conditional_excess=excess)

    def curve(self) -> list[CurvePoint]:
        """Points for a chart, evenly spaced in the log of the probability."""
        steps = np.flatnonzero(np.diff(self.losses) < -self._tie) + 1
        if not len(steps):
            return []
        chances = np.minimum(self._beyond[steps], 1.0)
        shown = np.unique(chances.searchsorted(np.geomspace(chances[0], chances[-1], _CURVE_POINTS) / _EDGE))[::-1]
        columns = self.losses[steps[shown]], chances[shown], *self._probability_ends(chances[shown])
        return [CurvePoint(loss=x, probability=p, ci=(low, high)) for x, p, low, high in zip(*columns, strict=True)]

    def near_tail(self, risks: list[Risk]) -> Ints:
        """The rows that `tail_means` needs."""
        least = min(self.losses[self._around(risk)].min(initial=risk.var.value) for risk in risks)
        return self.rows[self.losses >= least - self._tie]

    def tail_means(self, risks: list[Risk], chunks: Iterable[Floats]) -> Iterator[list[Estimate]]:
        """For each level, the mean over its tail of each column of values [scenario, column] at `near_tail`'s rows.

        The error is that of the influence function, (g − E[g | L = VaR]) 1{L in the tail} / (1 − level).
        """
        inside = np.array([self._inside(risk) for risk in risks])
        around = np.array([self.mass * self._around(risk) for risk in risks])
        squared = inside**2 / self.mass
        factors, start = np.array([inside, around / around.sum(axis=1, keepdims=True), squared]), 0
        sums: Floats | float = 0.0
        for values in chunks:
            part, start = factors[..., start : start + len(values)], start + len(values)
            sums = sums + np.concatenate([part @ values, part[2:] @ np.square(values)])
        means, at_var, first, second = np.asarray(sums)
        variances = second - 2 * at_var * first + at_var**2 * squared.sum(axis=1)[:, None] - (means - at_var) ** 2
        for risk, mean, error in zip(risks, means, np.sqrt(np.maximum(variances, 0) / self.days), strict=True):
            intervals = Intervals(self._confidence, 0, max(self.days * (1 - risk.level) - 1, 1))
            yield list(map(intervals.mean, mean.tolist(), error.tolist()))

    def _inside(self, risk: Risk) -> Floats:
        """Each scenario's share of the tail. Those at the VaR share what the worse ones leave."""
        worse, tied = self.losses > risk.var.value + self._tie, np.abs(self.losses - risk.var.value) <= self._tie
        left = max(1 - risk.level - self.mass @ worse, 0.0) / (self.mass @ tied)
        return self.mass * (worse + left * tied) / (1 - risk.level)

    def _around(self, risk: Risk) -> np.ndarray:
        """The scenarios near the VaR: from half of its tail to twice that."""
        return (self._beyond[1:] >= (1 - risk.level) / 2) & (self._beyond[:-1] <= 2 * (1 - risk.level))

    def _probability_ends(self, chances: Floats) -> tuple[Floats, Floats]:
        """Clopper and Pearson's (1934)."""
        hits, side = np.clip(chances, 0, 1) * self.days, (1 - self._confidence) / 2
        misses = self.days - hits
        low = np.where(hits > 0, betaincinv(np.maximum(hits, 1e-300), misses + 1, side), 0.0)
        return low, np.where(misses > 0, betaincinv(hits + 1, np.maximum(misses, 1e-300), 1 - side), 1.0)

    def _bootstrap(self, count: int, tail: float, least: float) -> tuple[float, float]:
        """An interval for the CVaR of the worst `count` scenarios, by the Bayesian bootstrap.

        Each end adds one unseen day: the best possible for the lower, and a new worst for the upper. For a probability,
        that gives Clopper and Pearson's interval. Without it, no interval could pass the worst day.
        """
        starts = _cell_starts(count)
        mass = np.add.reduceat(self.mass[:count], starts)
        cells = np.add.reduceat((self.mass * self.losses)[:count], starts) / mass
        draws, side = _bootstrap_weights((1.0, *self.days * mass)), (1 - self._confidence) / 2
        lower = _from_ranked(np.append(cells, least), np.roll(draws, -1, axis=1), tail)[1]
        upper = _from_ranked(np.append(self._unseen, cells), draws, tail)[1]
        return float(np.quantile(lower, side)), float(np.quantile(upper, 1 - side))

    def _estimate(self, value: float, ends: tuple[Floats | float, Floats | float]) -> Estimate:
        low, high = min(float(ends[0]), value), max(float(ends[1]), value)
        return Estimate(
            value=value, std_error=(high - low) / 2 / Intervals(self._confidence, 0).multiple, ci=(low, high)
        )
