"""An estimate with its interval and variance reduction."""

import math
from dataclasses import dataclass

from scipy.special import ndtri, stdtrit

from engine.spec.result import Estimate

# The square of an error does not fit in a double much below the first. So a smaller probability is reported only as
# less than the second, which leaves room for a rough estimate's error.
NEGLIGIBLE, NEGLIGIBLE_BOUND = 1e-140, 1e-120
SURE_OF_ATOM = 4.0  # standard errors needed to call a VaR one atom and no other


@dataclass(frozen=True)
class Intervals:
    """How one run's standard errors become intervals."""

    confidence: float
    samples: int  # all evaluations of the loss, which is what crude Monte Carlo is compared at
    dof: float = math.inf  # of the variance estimate

    @property
    def multiple(self) -> float:
        """The half-width in standard errors."""
        upper = (1 + self.confidence) / 2
        return float(ndtri(upper) if math.isinf(self.dof) else stdtrit(self.dof, upper))

    def reduction(self, crude_variance: float, std_error: float) -> float | None:
        """`crude_variance` is per draw."""
        if crude_variance <= 0 or std_error**2 <= 0 or self.samples == 0:
            return None
        return min(crude_variance / self.samples / std_error**2, 1e300)

    def mean(self, value: float, std_error: float, crude_variance: float = 0.0) -> Estimate:
        half = self.multiple * std_error
        reduction = self.reduction(crude_variance, std_error)
        return Estimate(value=value, std_error=std_error, ci=(value - half, value + half), variance_reduction=reduction)

    def probability(self, value: float, std_error: float) -> Estimate:
        """A score interval, which takes the variance to grow with the probability: it holds with few hits too."""
        if value <= 0:
            return self.unseen()
        k = min(self.multiple * std_error / value, 1e100)
        stretch = 1 + k * k / 2 + k * math.sqrt(1 + k * k / 4)
        capped = min(value, 1.0)
        return Estimate(
            value=capped,
            std_error=std_error,
            ci=(min(value / stretch, capped / stretch if value / stretch > 1 else capped), min(value * stretch, 1.0)),
            variance_reduction=self.reduction(capped * (1 - capped), std_error),
        )

    def blurred(self, estimate: Estimate, error: float) -> Estimate:
        """With an independent error of up to this size added."""
        value, (low, high) = estimate.value, estimate.ci
        ends = value - math.hypot(value - low, error), value + math.hypot(high - value, error)
        std_error = math.hypot(estimate.std_error, error / self.multiple)
        reduction = estimate.variance_reduction and estimate.variance_reduction * (estimate.std_error / std_error) ** 2
        return Estimate(value=value, std_error=std_error, ci=ends, variance_reduction=reduction)

    def unseen(self) -> Estimate:
        """A probability with no hit: the binomial upper bound."""
        upper = -math.expm1(math.log1p(-self.confidence) / max(self.samples, 1))
        return Estimate(value=0.0, std_error=0.0, ci=(0.0, upper))


def exactly(value: float) -> Estimate:
    return Estimate(value=value, std_error=0.0, ci=(value, value))


def negligible() -> Estimate:
    """A probability that is above zero, but too small to estimate."""
    return Estimate(value=0.0, std_error=0.0, ci=(0.0, NEGLIGIBLE_BOUND))


def total(first: Estimate, second: Estimate) -> Estimate:
    """Of two independent estimates. Each side of the interval adds in squares, so a lopsided one stays so."""
    value = first.value + second.value
    below, above = (math.hypot(first.ci[end] - first.value, second.ci[end] - second.value) for end in range(2))
    return Estimate(
        value=value, std_error=math.hypot(first.std_error, second.std_error), ci=(value - below, value + above)
    )


def difference(first: Estimate, second: Estimate) -> Estimate:
    return total(first, Estimate(value=-second.value, std_error=second.std_error, ci=(-second.ci[1], -second.ci[0])))


def relative_width(estimate: Estimate, least_scale: float = 0.0) -> float:
    """The interval's half-width as a share of the value, or of `least_scale` if that is larger."""
    half = (estimate.ci[1] - estimate.ci[0]) / 2
    scale = max(abs(estimate.value), least_scale)
    return half / scale if scale > 0 else math.inf if half > 0 else 0.0
