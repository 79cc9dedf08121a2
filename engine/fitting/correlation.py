"""Correlations: estimated pair by pair or as loadings, and repaired when the pairs do not fit together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from engine.fitting.returns import Floats

# Kendall's τ uses as many lags as this many multiplications pay for, about a second's worth, within these bounds. Each
# lag adds a comparison for every day, so the last ones hardly lower the error.
_KENDALL_WORK, _KENDALL_LAGS = 2e10, (8, 256)
_EDGE_MARGIN = 1.1  # the largest eigenvalue of noise passes its limit by a few per cent in a finite sample
NULL_EIGENVALUE = 1e-10  # one nearer to zero is rounding, and carries no factor
# The repair has converged when the diagonal is within the first of 1, finer than any correlation is known. It converges
# only linearly, so it gives up after the second number of projections.
_REPAIR_TOLERANCE, _MOST_PROJECTIONS = 1e-7, 300


class Repair(NamedTuple):
    matrix: Floats  # always a correlation matrix
    converged: bool  # whether it is also the nearest one


def shared_days(scores: Floats) -> Floats:
    """How many days each pair of assets has in common."""
    seen = (~np.isnan(scores)).astype(float)
    return seen.T @ seen


def _cosines(products: Floats, squares: Floats) -> Floats:
    """Σxy / √(Σx² Σy²), where squares[i, j] is asset i's Σx² over the days that it shares with j."""
    size = np.sqrt(squares * squares.T)
    cosines = np.clip(products / np.where(size > 0, size, 1), -1, 1)
    np.fill_diagonal(cosines, 1)
    return cosines


def pearson_correlation(scores: Floats) -> Floats:
    """Each pair's correlation over the days that it shares, about the assets' own overall means."""
    filled = np.nan_to_num(scores)
    return _cosines(filled.T @ filled, (filled**2).T @ (~np.isnan(scores)).astype(float))


def kendall_correlation(scores: Floats) -> Floats:
    """sin(πτ/2), the correlation of any elliptical copula.

    τ compares each day with the days at a set of lags, round the end: all lags for a short history of a few assets, and
    otherwise evenly spaced ones.
    """
    days, assets = scores.shape
    count = min(days // 2, int(np.clip(_KENDALL_WORK / (days * assets**2), *_KENDALL_LAGS)))
    products, squares = np.zeros((assets, assets)), np.zeros((assets, assets))
    for lag in np.linspace(1, days // 2, count).round().astype(int):
        steps = scores - np.roll(scores, lag, axis=0)
        signs, seen = np.nan_to_num(np.sign(steps)).astype(np.float32), ~np.isnan(steps)
        products += signs.T @ signs
        squares += np.abs(signs).sum(axis=0)[:, None] if seen.all() else np.abs(signs).T @ seen.astype(np.float32)
    return np.sin(np.pi / 2 * _cosines(products, squares))


def principal_loadings(scores: Floats, most: int) -> Floats:
    """[series, factor]: the principal components that stand out of the noise, and always the first.

    Of p series on n days, noise of variance σ² has no eigenvalue above σ² (1 + √(p / n))² (Marchenko and Pastur 1967).
    A component's loadings are its eigenvector times √(λ − σ²), as in probabilistic PCA.
    """
    filled = np.nan_to_num(scores)
    filled /= np.maximum(np.linalg.norm(filled, axis=0), 1e-300)
    days, count = len(filled), max(int(filled.any(axis=0).sum()), 1)
    _, singular, vectors = np.linalg.svd(filled, full_matrices=False)
    values = np.square(singular[: max(min(most, days // 2), 1)])
    noise = (count - np.cumsum(values)) / np.maximum(count - np.arange(1, len(values) + 1), 1)  # once so many are kept
    stands_out = values[1:] > _EDGE_MARGIN * noise[:-1] * (1 + np.sqrt(count / days)) ** 2
    kept = 1 + int(np.cumprod(stands_out).sum())
    loadings = vectors[:kept].T * np.sqrt(np.maximum(values[:kept] - noise[kept - 1], 0))
    if (moving := filled.any(axis=0)).any():
        loadings[moving, 0] = _shrunk(loadings[moving, 0], days)
    return loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1)


def _shrunk(correlations: Floats, days: int) -> Floats:
    """Towards their mean, by the share of their scatter that is sampling error: James-Stein shrinkage."""
    spread, errors = correlations - correlations.mean(), np.sum((1 - correlations**2) ** 2) / days
    return correlations - spread * errors / max(float(spread @ spread), errors, 1e-300)


def nearest_correlation(matrix: Floats, keep_going: Callable[[], bool] = lambda: True) -> Repair:
    """The correlation matrix nearest in the Frobenius norm to a symmetric matrix with a unit diagonal.

    Higham's alternating projections ("Computing the nearest correlation matrix: a problem from finance", 2002): onto
    the positive semidefinite matrices, with Dykstra's correction, and onto those with a unit diagonal. The correction
    undoes each step's change off the diagonal, so the matrix to project is always the given one with another diagonal.

    `keep_going` is asked after each projection that falls short. It may raise, or return False to settle for less.
    """
    shifted = matrix.copy()
    for projection in range(_MOST_PROJECTIONS):
        values, vectors = np.linalg.eigh(shifted)
        if projection == 0 and values[0] > -NULL_EIGENVALUE:
            return Repair(shifted, True)
        gap = 1 - vectors**2 @ np.maximum(values, 0)
        if (converged := bool(np.abs(gap).max() < _REPAIR_TOLERANCE)) or not keep_going():
            break
        shifted[np.diag_indices(len(matrix))] += gap
    root = correlation_root(values, vectors)
    return Repair(root @ root.T, converged)


def correlation_root(values: Floats, vectors: Floats) -> Floats:
    """V √Λ over a matrix's positive eigenvalues, with rows scaled to length one: the root of a correlation matrix."""
    root = vectors[:, values > NULL_EIGENVALUE] * np.sqrt(values[values > NULL_EIGENVALUE])
    return root / np.linalg.norm(root, axis=1, keepdims=True)
