"""How many draws each stratum gets: Neyman's rule, extended to many estimates by Hörmann and Başoğlu (2014)."""

import numpy as np

from engine.kernels.jit import Floats, Ints

_MINIMAX_STEPS = 200


def optimal_shares(variances: Floats, *, worst: bool) -> Floats:
    """The shares π that minimise the sum over estimates j of Σᵢ variances[i, j] / πᵢ, or the largest of them.

    The largest is least at the shares that minimise some weighted sum, so the weights are raised, step by step, for
    the estimates that are doing worst. With no variance anywhere the shares are equal.
    """
    variances = variances[:, variances.sum(axis=0) > 0]
    if variances.size == 0:
        return np.full(len(variances), 1 / len(variances))
    variances, weights = variances / variances.max(), np.ones(variances.shape[1])
    for _ in range(_MINIMAX_STEPS if worst else 0):
        errors = (1 / np.maximum(np.sqrt(variances @ weights), 1e-100)) @ variances
        weights *= errors / errors.max()
        weights = np.maximum(weights / weights.max(), 1e-12)
    shares = np.sqrt(variances @ weights)
    return shares / shares.sum()


def whole_counts(shares: Floats, total: int, least: int) -> Ints:
    """Counts that add up to `total`, each at least `least`, and otherwise as near the shares as can be."""
    above = np.maximum(shares * total - least, 0)
    spare = total - least * len(shares)
    if spare <= 0 or not above.any():
        return np.full(len(shares), least)
    return least + np.diff(np.rint(np.cumsum(above) * (spare / above.sum())), prepend=0).astype(np.int64)
