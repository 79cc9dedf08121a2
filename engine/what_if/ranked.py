"""One weighted sample of a loss, read around a tail α with a value for each replicate.

α · CVaR(α) is the least, over x, of α x + E[(L − x)⁺], which is at the VaR. So an error in the VaR hardly
enters it, and the replicates' means of (L − VaR)⁺ give its error. Its difference between two tails, over theirs, is the
mean quantile in that *band*.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.measures.estimates import SURE_OF_ATOM
from engine.sampling.sobol import REPLICATES

_STEP, _REACH = 1 / 256, 80  # the sample is cut at so many tails on each side of α, this share of it apart
MIDDLE = _REACH
BANDS = np.array([64, 16, 4, 1])  # half-widths, in steps
_FEWEST_IN_BAND = 64  # outcomes, for the replicates' variance to be trusted. A narrower band only checks the wider
_MOST_OFF_CENTRE = 0.2  # between a band's mean and the VaR, over its width: more shows a gap


def standard_error(replicates: Floats) -> Floats:
    """Of their mean, along the last axis."""
    gaps = replicates - replicates.mean(axis=-1, keepdims=True)
    return np.sqrt((gaps * gaps).sum(axis=-1) / (REPLICATES * (REPLICATES - 1)))


class Cuts(NamedTuple):
    """A sample at the tails around α, from the rarest on. α itself is at `MIDDLE`."""

    tails: Floats
    quantiles: Floats
    mass: Floats  # [tail, replicate]: the probability beyond each quantile
    totals: Floats  # [tail, replicate]: α · CVaR
    var_ends: tuple[float, float]
    smooth: np.ndarray  # for each of `BANDS`: it holds enough outcomes, and no atom or gap
    dominance: float  # the heaviest outcome's share of the tail


def band_means(tails: Floats, totals: Floats, centres: Ints | int, widths: Ints | int) -> Floats:
    """[..., replicate]"""
    inner, outer = centres + widths, centres - widths
    return (totals[inner] - totals[outer]) / (tails[inner] - tails[outer])[..., None]


class Ranked:
    """The outcomes from the worst down. A weight is a probability over the whole sample, and may be negative."""

    def __init__(self, losses: Floats, weights: Floats, replicates: Ints) -> None:
        order = np.argsort(gains := -losses)
        self._gains, self._weights, self._replicates = gains[order], weights[order], replicates[order]
        self._beyond = np.maximum.accumulate(np.cumsum(self._weights))

    def _places(self, tails: Floats) -> Ints:
        return np.minimum(self._beyond.searchsorted(tails * (1 + 1e-9), "right"), len(self._gains) - 1)

    def quantiles(self, *tails: float) -> list[float]:
        return (-self._gains[self._places(np.array(tails))]).tolist()

    def cuts(self, tail: float, tie: float, multiple: float) -> Cuts:
        """The VaR's interval is `multiple` standard errors wide on each side. Losses within `tie` are equal."""
        tails = tail + _STEP * min(tail, 1 - tail) * np.arange(-_REACH, _REACH + 1)
        places = self._places(tails)
        quantiles, place = -self._gains[places], places[MIDDLE]
        mass, excess = self._sums_before(places, var := quantiles[MIDDLE])
        totals = (tails * quantiles)[:, None] + excess - (quantiles - var)[:, None] * mass

        tied = self._gains.searchsorted(-var - tie), self._gains.searchsorted(-var + tie, "right")
        is_atom = bool((self._replicates[slice(*tied)] != self._replicates[place]).any())
        sides = self._sums_before(np.array(tied), var)[0] if is_atom else mass[[MIDDLE, MIDDLE]]
        # Two more outcomes might have fallen on either side, however well the replicates agree.
        errors = np.hypot(standard_error(sides), math.sqrt(2) * self._weights[place])
        reach = errors * (SURE_OF_ATOM if is_atom else multiple)
        low, high = self.quantiles(tail + reach[1], tail - reach[0])

        off_centre = np.abs(band_means(tails, totals, MIDDLE, BANDS).mean(axis=1) - var)
        smooth = off_centre <= _MOST_OFF_CENTRE * (quantiles[MIDDLE - BANDS] - quantiles[MIDDLE + BANDS])
        smooth &= (places[MIDDLE + BANDS] - places[MIDDLE - BANDS] >= _FEWEST_IN_BAND) & (not is_atom)
        return Cuts(tails, quantiles, mass, totals, (low, high), smooth, self._weights[: place + 1].max() / tail)

    def _sums_before(self, places: Ints, centre: float) -> tuple[Floats, Floats]:
        """[place, replicate]: each replicate's estimates of P and E[L − centre] over the outcomes before a place."""
        count, cells = places[-1], len(places) * REPLICATES
        slots = np.arange(0, cells, REPLICATES).repeat(np.diff(places, prepend=0)) + self._replicates[:count]
        terms = self._weights[:count], self._weights[:count] * (-centre - self._gains[:count])
        mass, excess = (np.bincount(slots, each, cells).reshape(-1, REPLICATES).cumsum(axis=0) for each in terms)
        return mass * REPLICATES, excess * REPLICATES
