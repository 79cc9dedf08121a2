"""The diffusions, each as a Lamperti transform and the drift that is left after it (Scott 2015, section 2.1.1).

The transform Y = F(X), with F' = 1 / diffusion coefficient, gives dY = b(Y) dt + dW (equations 2.3 and 2.4). To add
a process, subclass `Diffusion` with F, its inverse and b. Closed-form moments are optional.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel

from engine.kernels.jit import Floats, anywhere
from engine.spec import path as spec


class Drift(NamedTuple):
    """b(y) = constant + slope y + pole / y. With a pole the process lives on y > 0 and the constant must be zero."""

    constant: float = 0.0
    slope: float = 0.0
    pole: float = 0.0

    def over(self, years: float) -> "Drift":
        """The drift of Y / √years, with time counted in units of `years`."""
        return Drift(float(self.constant * math.sqrt(years)), float(self.slope * years), float(self.pole))

    def flow(self, y: float) -> float:
        """Where the drift alone carries y in one unit of time."""
        if self.pole:
            return math.sqrt(max(y * y + 2 * (self.pole + self.slope * y * y) * exprel(2 * self.slope), 0.0))
        return y + (self.constant + self.slope * y) * float(exprel(self.slope))

    @property
    def terminal_sd(self) -> float:
        """The standard deviation around the flow after one unit of time. A positive pole only narrows it."""
        return math.sqrt(exprel(2 * self.slope))


@anywhere
def drift_at(drift: Drift, y: float) -> float:
    """b(y), the drift after the Lamperti transform (Scott 2015, equation 2.4)."""
    return drift.constant + drift.slope * y + (drift.pole / y if drift.pole else 0.0)


@anywhere
def drift_slope(drift: Drift, y: float) -> float:
    """b'(y)."""
    return drift.slope - (drift.pole / (y * y) if drift.pole else 0.0)


@anywhere
def killing_rate(drift: Drift, y: float) -> float:
    """φ = (b² + b') / 2, which may be negative.

    Against Brownian motion a path has the density exp(A(end) − A(start) − ∫ φ dt) (Scott 2015, equation 2.6).
    """
    return 0.5 * (drift_at(drift, y) ** 2 + drift_slope(drift, y))


@anywhere
def killing_rate_slope(drift: Drift, y: float) -> float:
    """φ'(y)."""
    return drift_at(drift, y) * drift_slope(drift, y) + (drift.pole / (y * y * y) if drift.pole else 0.0)


@anywhere
def drift_integral(drift: Drift, start: float, end: float) -> float:
    """A(end) − A(start), where A' = b (Scott 2015, equation 2.6)."""
    linear = (drift.constant + 0.5 * drift.slope * (start + end)) * (end - start)
    return linear + (drift.pole * math.log(end / start) if drift.pole else 0.0)


@anywhere
def poisson_factor(excess: float, rate: float) -> float:
    """One factor (λ − φ) / λ of the Poisson kernel (Scott 2015, equation 2.8), with φ measured from a known baseline.

    The product over the times of a Poisson process of rate λ has the mean exp(−∫ excess dt).
    """
    return 1 - excess / rate


class Diffusion(ABC):
    start: float
    positive: bool = False  # Y lives on y ≥ 0, whether or not its drift has a pole
    has_moments: bool = False  # without them, paths are followed to the horizon even after the event

    @property
    @abstractmethod
    def drift(self) -> Drift:
        """b, per year."""

    @abstractmethod
    def lamperti(self, x: float) -> float:
        """F(x), which must increase."""

    @abstractmethod
    def inverse_lamperti(self, y: Floats) -> Floats:
        """The x at which F is y."""

    def moments(self, x: Floats, years: Floats) -> tuple[Floats, Floats, Floats]:
        """E[X], E[X²] and E[X⁴], `years` after X was x. Unless `has_moments` is set, `years` is always zero."""
        return x, x**2, x**4


def _from_cumulants(mean: Floats, variance: Floats, third: Floats, fourth: Floats) -> tuple[Floats, Floats, Floats]:
    """The first, second and fourth raw moments."""
    square = mean * mean + variance
    return mean, square, square * square + 2 * variance * (2 * mean * mean + variance) + 4 * mean * third + fourth


class Cir(Diffusion):
    positive, has_moments = True, True

    def __init__(self, process: spec.Cir) -> None:
        self._process, self.start = process, process.start

    @property
    def drift(self) -> Drift:
        return Drift(slope=-self._process.reversion / 2, pole=self._process.feller_ratio - 0.5)

    def lamperti(self, x: float) -> float:
        return 2 * math.sqrt(x) / self._process.vol

    def inverse_lamperti(self, y: Floats) -> Floats:
        return (y * self._process.vol / 2) ** 2

    def moments(self, x: Floats, years: Floats) -> tuple[Floats, Floats, Floats]:
        p = self._process
        kept, elapsed = x * np.exp(-p.reversion * years), years * exprel(-p.reversion * years)
        gained = p.mean * p.reversion * elapsed
        scale = p.vol**2 * elapsed / 2  # X is a multiple of a noncentral χ² variable, whose cumulants are simple
        return _from_cumulants(*(math.factorial(n - 1) * scale ** (n - 1) * (n * kept + gained) for n in (1, 2, 3, 4)))


class OrnsteinUhlenbeck(Diffusion):
    """The transform divides by the volatility; the thesis misprints its square root."""

    has_moments = True

    def __init__(self, process: spec.OrnsteinUhlenbeck) -> None:
        self._process, self.start = process, process.start

    @property
    def drift(self) -> Drift:
        p = self._process
        return Drift(p.reversion * (p.mean - p.start) / p.vol, -p.reversion)

    def lamperti(self, x: float) -> float:
        return (x - self.start) / self._process.vol

    def inverse_lamperti(self, y: Floats) -> Floats:
        return self.start + y * self._process.vol

    def moments(self, x: Floats, years: Floats) -> tuple[Floats, Floats, Floats]:
        p = self._process
        mean = x - (p.mean - x) * np.expm1(-p.reversion * years)
        return _from_cumulants(mean, p.vol**2 * years * exprel(-2 * p.reversion * years), 0 * x, 0 * x)


class Gbm(Diffusion):
    has_moments = True

    def __init__(self, process: spec.Gbm) -> None:
        self._process, self.start = process, process.start

    @property
    def drift(self) -> Drift:
        return Drift(self._process.drift / self._process.vol - self._process.vol / 2)

    def lamperti(self, x: float) -> float:
        return (math.log(x) - math.log(self.start)) / self._process.vol

    def inverse_lamperti(self, y: Floats) -> Floats:
        return self.start * np.exp(y * self._process.vol)

    def moments(self, x: Floats, years: Floats) -> tuple[Floats, Floats, Floats]:
        mean = x * np.exp(self._process.drift * years)
        square = mean**2 * (growth := np.exp(self._process.vol**2 * years))
        return mean, square, (square * growth**2) ** 2


DIFFUSIONS: dict[str, Callable[[Any], Diffusion]] = {"cir": Cir, "ou": OrnsteinUhlenbeck, "gbm": Gbm}
