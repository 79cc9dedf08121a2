"""The expected loss. A random LGD that moves with its default adds a covariance, found by Mehler's expansion.

With h_k the orthonormal Hermite polynomials and ρ = corr(X, W), that covariance is
Σ ρ^k E[default · h_k(X)] E[LGD · h_k(W)].
"""

import math

import numpy as np
from scipy import special

from engine.credit.book import Book, mixing_variable, own_noise
from engine.credit.lgd import TABLE_NODES, RandomLgd
from engine.kernels.jit import Floats, Ints
from engine.sampling.plan import checkpoint

_MOST_TERMS = 150
_MIXING_NODES = np.linspace(-9.0, 6.0, 121)
_BLOCK = 512


def expected_loss(book: Book) -> float:
    losses = book.pd * book.mean_size
    if book.lgd is not None:
        rows = np.flatnonzero((book.lgd.shape >= 0) & (book.pd < 1))
        coefficients = special.expit(book.lgd.tables[:, :, 0]) @ _hermite_rule()
        for first in range(0, len(rows), _BLOCK):
            checkpoint()
            part = rows[first : first + _BLOCK]
            losses[part] += book.size[part] * _covariance(book, book.lgd, part, coefficients)
    return float(book.count @ np.clip(losses, 0, book.pd * book.size))


def _density(x: Floats) -> Floats:
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def _hermite_rule() -> Floats:
    """The trapezoid rule's weights for E[f(W) h_k(W)], as [node, k]."""
    columns = [np.zeros(len(TABLE_NODES)), _density(TABLE_NODES) * (TABLE_NODES[1] - TABLE_NODES[0])]
    for k in range(1, _MOST_TERMS + 1):
        columns.append((TABLE_NODES * columns[-1] - math.sqrt(k - 1) * columns[-2]) / math.sqrt(k))
    return np.column_stack(columns[1:])


def _covariance(book: Book, lgd: RandomLgd, rows: Ints, coefficients: Floats) -> Floats:
    """Uses E[1(X < c) h_k(X)] = −φ(c) h_(k−1)(c) / √k, averaged over the mixing variable."""
    noise = own_noise(book.loadings[rows])
    rho = (book.loadings[rows] * lgd.loadings.T[rows]).sum(axis=1) + noise * lgd.noise[rows] * lgd.correlation[rows]
    r, weights = np.ones(1), np.ones(1)
    if book.dof is not None:
        r, weights = mixing_variable(book.dof, _MIXING_NODES), special.softmax(-(_MIXING_NODES**2) / 2)
    cutoffs = np.clip(np.outer(book.margins[1, rows] * noise, r), -40, 40)
    before, term, total = np.zeros(cutoffs.shape), _density(cutoffs), np.zeros(len(rows))
    for k in range(1, _MOST_TERMS + 1):
        if np.abs(rho).max() ** k < 1e-10:
            break
        total -= rho**k * coefficients[lgd.shape[rows], k] * (term @ weights) / math.sqrt(k)
        before, term = term, (cutoffs * term - math.sqrt(k - 1) * before) / math.sqrt(k)
    return total
