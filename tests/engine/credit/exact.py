"""Exact loss distributions by quadrature and convolution, which share no code with the engine.

Exposures are whole numbers and each row, its LGD included, loads on one factor, so that given the mixing variable the
factors' losses are independent. With fixed LGDs, probabilities are good to about 1e-13. A random loss is rounded to a
multiple of 1 / `FINE`, so ask for a threshold halfway between two of those. The rounding moves a probability of 1e-6 by
about 1%, as a finer grid shows, and `Exact.pairs` allows for that.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

FINE = 15


def loan(count, exposure, pd, loading, factor=0, **more):
    return {"count": count, "exposure": exposure, "pd": pd, "lgd": 1, "loadings": [0] * factor + [loading], **more}


def beta(a, b, loading, correlation, factor=0):
    return {"type": "beta", "a": a, "b": b, "loadings": [0] * factor + [loading], "correlation": correlation}


def credit(obligors, dof=None, **measures):
    model = {"type": "t_copula", "dof": dof} if dof else {"type": "gaussian_copula"}
    return {"kind": "credit", "model": model, "obligors": obligors, "measures": measures}


def normal_rule(low, high, step):
    nodes = np.arange(low, high + step / 2, step)
    return nodes, special.softmax(-(nodes**2) / 2)


def mixing_rule(dof, step=0.25):
    """Values of √(χ²/dof), each with its weight."""
    nodes, weights = normal_rule(-7.5, 6, step)
    return list(zip(np.sqrt(stats.chi2.ppf(special.ndtr(nodes), dof) / dof), weights, strict=True)) if dof else [(1, 1)]


def _both_below(h, k, rho):
    """The bivariate normal distribution, by Owen's T function."""
    h, k, root = h + 1e-12, k + 1e-12, np.sqrt(1 - rho * rho)
    owen = special.owens_t(h, (k - rho * h) / (h * root)) + special.owens_t(k, (h - rho * k) / (k * root))
    return (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2 - owen


def _default_masses(row, margin, z, fine):
    """Losses in units of 1 / `fine`, and P(a default with that loss | factor) as [factor's node, loss]."""
    lgd, top = row["lgd"], row["exposure"] * fine
    if not isinstance(lgd, dict):
        return np.array([top]), special.ndtr(margin)
    edges, lean = -special.ndtri(special.betainc(lgd["a"], lgd["b"], (np.arange(top) + 0.5) / top)), lgd["loadings"][-1]
    above = _both_below(margin, (edges - lean * z) / np.sqrt(1 - lean * lean), lgd["correlation"])
    return np.arange(top + 1), -np.diff(np.hstack([special.ndtr(margin), above]), append=0)


def _transform(request, step, weighted=None):
    """Each loss and its probability; with `weighted`, that row's mean loss jointly with it."""
    rows, dof = request["obligors"], request["model"].get("dof")
    fine = FINE if any(isinstance(row["lgd"], dict) for row in rows) else 1
    size = sum(row["count"] * row["exposure"] for row in rows) * fine + 1
    angles, (z, weights) = -2j * np.pi * np.arange(size // 2 + 1) / size, normal_rule(-8.5, 8.5, step)
    cutoffs, transform = (stats.t(dof) if dof else stats.norm).ppf([row["pd"] for row in rows]), 0
    for r, weight in mixing_rule(dof, max(step, 0.25)):
        factors = {}
        for i, row in enumerate(rows):
            a, count, key = row["loadings"][-1], row["count"], len(row["loadings"])
            losses, mass = _default_masses(
                row, (cutoffs[i] * r - a * z[:, None]) / np.sqrt(1 - a * a), z[:, None], fine
            )
            waves = np.exp(np.outer(losses, angles))
            term = 1 + mass @ (waves - 1)
            if i == weighted:
                term = count * (mass * losses / fine) @ waves * term ** (count - 1)
            elif count > 1:
                term = term**count
            factors[key] = factors.get(key, 1) * term
        transform += weight * np.prod([weights @ term for term in factors.values()], axis=0)
    return np.arange(size) / fine, np.fft.irfft(transform, size)


@dataclass
class Exact:
    losses: np.ndarray
    mass: np.ndarray

    @classmethod
    def of(cls, request, step=0.1):
        """`step` is the spacing of the factors' nodes: smaller for loadings near one."""
        return cls(*_transform(request, step))

    def probability(self, x):
        return self.mass[self.losses > x].sum()

    def excess(self, x):
        return self.losses @ (self.mass * (self.losses > x)) / self.probability(x)

    def var(self, level):
        return self.losses[np.argmax(np.cumsum(self.mass) >= level)]

    def cvar(self, level):
        var = self.var(level)
        return var + np.maximum(self.losses - var, 0) @ self.mass / (1 - level)

    def pairs(self, result):
        """Each estimate of a result with its name, its exact value and that value's error."""
        rounding = self.losses[1] % 1
        for tail in result.tail:
            p, x = self.probability(tail.threshold), tail.threshold
            yield f"P > {x}", tail.probability, p, p * (1e-6 + rounding * np.log(p) ** 2 / 2000)
            yield f"excess > {x}", tail.conditional_excess, self.excess(x), self.excess(x) * 1e-6 + rounding / 20
        for risk in result.risk:
            yield f"VaR {risk.level}", risk.var, self.var(risk.level), rounding / 4
            yield f"CVaR {risk.level}", risk.cvar, self.cvar(risk.level), self.cvar(risk.level) * 1e-6 + rounding / 8


def contributions(request, level, step=0.1, rows=None):
    """The Euler share of CVaR of each row, or of the first `rows`, with the right part of an atom at the VaR."""
    exact = Exact.of(request, step)
    var = exact.var(level)
    atom = (1 - level - exact.probability(var)) / exact.mass[exact.losses == var]
    in_tail = (exact.losses > var) + atom * (exact.losses == var)
    return [_transform(request, step, i)[1] @ in_tail / (1 - level) for i in range(rows or len(request["obligors"]))]
