"""Exponential twisting of the defaults, given the factors (Glasserman and Li; Scott 2015, section 3.4.2).

Row i holds count[i] obligors. Each defaults with probability p[i], and then loses sizes[k, i] with probability
chance[k]; a fixed LGD has one k. A twist towards the loss x counts no loss as more than CAP · x, since a default that
passes x alone is no more use for being larger, and would soak up the whole twist.
"""

import math
from dataclasses import dataclass

import numpy as np

from engine.credit.book import LoanBook
from engine.credit.lgd import Cells, cell_losses
from engine.kernels.elementary import exp, log
from engine.kernels.jit import Floats, inline, kernel
from engine.kernels.normal import FARTHEST_SCORE, ndtr

CAP = 1.25  # a little above one, so that a loss that just passes x still draws the twist
_LARGEST_EXPONENT = 600.0  # exp overflows soon after
_TOLERANCE = 0.1  # any θ is unbiased, and one this near the best costs about 1% in variance
_MOST_STEPS = 50


@dataclass(frozen=True)
class ConditionalLoss:
    """The law of the loss in each of some scenarios of the factors."""

    count: Floats  # [row]
    p: Floats  # [scenario, row]
    sizes: Floats  # [scenario or 1, cell, row]
    chance: Floats  # [cell]

    def twist(self, x: Floats, *, both_ways: bool = False, tolerance: float = _TOLERANCE) -> Floats:
        """The θ that moves each scenario's mean loss up to its x, Scott (3.11), within `tolerance` standard deviations.

        It is zero where x is zero, and unless `both_ways`, where the mean is above x already.
        """
        return _solve(self.count, self.p, self.sizes, self.chance, x, both_ways, tolerance)

    def twisted(self, theta: Floats, x: Floats) -> tuple[Floats, Floats]:
        """One obligor's ψ(θ) = log E exp(θ · capped loss) and its twisted PD, Scott (3.6), as [scenario, row]."""
        return _twisted(self.p, self.sizes, self.chance, theta, x)


def conditional(
    book: LoanBook, probits: Floats, systematic: Floats | None, cells: Cells, large: float = math.inf
) -> ConditionalLoss:
    if book.lgd is None or systematic is None:
        return ConditionalLoss(book.count, probabilities(probits), book.mean_size[None, None], np.ones(1))
    sizes = cell_losses(book.lgd, book.size, probits, systematic, cells.centre, cells.worst, large)
    return ConditionalLoss(book.count, probabilities(probits), sizes, cells.chance)


@kernel
def probabilities(probits: Floats) -> Floats:
    p = np.empty(probits.shape)
    for n in range(len(p)):
        for i in range(probits.shape[1]):
            p[n, i] = ndtr(min(max(probits[n, i], -FARTHEST_SCORE), FARTHEST_SCORE))
    return p


@kernel
def _moments(
    count: Floats, p: Floats, sizes: Floats, chance: Floats, x: float, theta: float, work: Floats
) -> tuple[float, float]:
    """The twisted mean and variance of the capped loss. It and θ are in units of x."""
    mass, first, second, unit = work[0], work[1], work[2], 1.0 / x
    for i in range(len(p)):
        mass[i], first[i], second[i] = 1.0 - p[i], 0.0, 0.0
    for k in range(len(chance)):
        cell, weight = sizes[k], chance[k]
        for i in range(len(p)):
            size = min(cell[i] * unit, CAP)
            term = p[i] * weight * exp(theta * size)
            mass[i] += term
            first[i] += term * size
            second[i] += term * size * size
    for i in range(len(p)):
        inverse = 1.0 / mass[i]
        each = first[i] * inverse
        first[i], second[i] = count[i] * each, count[i] * (second[i] * inverse - each * each)
    mean = variance = 0.0
    for i in range(len(p)):
        mean += first[i]
        variance += second[i]
    return mean, max(variance, 1e-300)


@inline
def _extent(count: Floats, worst: Floats, x: float) -> tuple[float, float]:
    """The largest capped loss of one obligor, and of all together, in units of x."""
    largest = total = 0.0
    for i in range(len(count)):
        size = min(worst[i], CAP * x)
        largest, total = max(largest, size), total + count[i] * size
    return largest / x, total / x


@kernel
def _solve(
    count: Floats, p: Floats, sizes: Floats, chance: Floats, x: Floats, both_ways: bool, tolerance: float
) -> Floats:
    """Newton's method on the log of the twisted mean, kept inside a bracket."""
    thetas, work = np.zeros(len(p)), np.empty((3, len(count)))
    largest = total = measured = 0.0
    for n in range(len(p)):
        if x[n] <= 0:
            continue
        cells = sizes[min(n, len(sizes) - 1)]
        if len(sizes) > 1 or x[n] != measured:
            largest, total = _extent(count, cells[0], x[n])
            measured = x[n]
        goal, high = min(1.0, total * (1 - 1e-6)), _LARGEST_EXPONENT / largest
        low, theta = -high, 0.0
        for _ in range(_MOST_STEPS):
            mean, variance = _moments(count, p[n], cells, chance, x[n], theta, work)
            if theta == 0 and mean >= goal and not both_ways:
                break
            low, high = (theta, high) if mean < goal else (low, theta)
            step = theta + log(goal / max(mean, 1e-300)) * mean / variance
            close = abs(mean - goal) <= tolerance * math.sqrt(variance)
            if low <= step <= high:
                theta = step
            elif not close:
                theta = 0.5 * (low + high)
            if close or high - low < 1e-3 * tolerance * abs(theta):
                break
        thetas[n] = theta / x[n]
    return thetas


@kernel
def _twisted(p: Floats, sizes: Floats, chance: Floats, theta: Floats, x: Floats) -> tuple[Floats, Floats]:
    cumulants, twisted = np.zeros(p.shape), np.zeros(p.shape)
    for n in range(len(p)):
        before, after, cumulant, rate, cap = p[n], twisted[n], cumulants[n], theta[n], CAP * x[n]
        if rate == 0:
            for i in range(len(after)):
                after[i] = before[i]
            continue
        for k in range(len(chance)):
            cell, weight = sizes[min(n, len(sizes) - 1), k], chance[k]
            for i in range(len(after)):
                after[i] += before[i] * weight * exp(rate * min(cell[i], cap))
        for i in range(len(after)):
            mass, gain = (1.0 - before[i]) + after[i], after[i] - before[i]
            # The second term restores the digits of a small gain, which a count of 1e9 would need.
            cumulant[i] = log(mass) + (gain - (mass - 1.0) if abs(gain) < 1e-3 else 0.0)
            after[i] = min(after[i] / mass, 1.0)
    return cumulants, twisted
