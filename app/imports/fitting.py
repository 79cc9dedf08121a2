"""Estimators for a matrix of returns, days by assets, with NaN for the missing ones.

Each works on single assets or on pairs, so gaps and more assets than days need no special case.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special, stats

Array = NDArray[np.float64]

FEWEST_DOF = 2.5  # nearer to 2, a fixed variance squeezes the whole body of the distribution to a point
MOST_DOF = 200.0
_NOT_NORMAL = 2.706 / 2  # a likelihood-ratio test at 5% of a parameter on its boundary
_DOFS = 1 / np.linspace(1 / MOST_DOF, 1 / FEWEST_DOF, 120)
_MOST_PAIRS = 200


def sample_variance(returns: Array) -> Array:
    return np.nanvar(returns, axis=0, ddof=1)


def weighted_variance(returns: Array, decay: float) -> Array:
    """The exponentially weighted mean square, about zero. An asset's weights start at its own last return."""
    seen = ~np.isnan(returns)
    age = np.cumsum(seen[::-1], axis=0)[::-1]
    weights = decay**age * seen
    return np.nansum(weights * returns**2, axis=0) / weights.sum(axis=0)


def standardized(returns: Array) -> Array:
    """Mean zero and variance one; all NaN for an asset that never moves."""
    deviation = np.nanstd(returns, axis=0)
    return (returns - np.nanmean(returns, axis=0)) / np.where(deviation > 1e-12, deviation, np.nan)


def overlaps(scores: Array) -> Array:
    """How many days each pair of assets has in common."""
    seen = (~np.isnan(scores)).astype(float)
    return seen.T @ seen


def _cosines(products: Array, squares: Array) -> Array:
    """Σxy / √(Σx² Σy²), where squares[i, j] is asset i's Σx² over the days that it shares with j."""
    size = np.sqrt(squares * squares.T)
    cosines = np.clip(products / np.where(size > 0, size, 1), -1, 1)
    np.fill_diagonal(cosines, 1)
    return cosines


def pearson(scores: Array) -> Array:
    filled = np.nan_to_num(scores)
    return _cosines(filled.T @ filled, (filled**2).T @ (~np.isnan(scores)).astype(float))


def kendall_correlation(scores: Array) -> Array:
    """sin(πτ/2), the correlation of any elliptical copula.

    τ compares each day with the days at a set of lags, round the end: all lags for a small book, else an even spread.
    """
    days, assets = scores.shape
    count = min(days // 2, int(np.clip(2e10 / (days * assets**2), 8, 256)))
    products, squares = np.zeros((assets, assets)), np.zeros((assets, assets))
    for lag in np.linspace(1, days // 2, count).round().astype(int):
        steps = scores - np.roll(scores, lag, axis=0)
        signs, seen = np.nan_to_num(np.sign(steps)).astype(np.float32), ~np.isnan(steps)
        products += signs.T @ signs
        squares += np.abs(signs).sum(axis=0)[:, None] if seen.all() else np.abs(signs).T @ seen.astype(np.float32)
    return np.sin(np.pi / 2 * _cosines(products, squares))


def shrunk(correlation: Array, scores: Array) -> tuple[Array, float, float]:
    """The matrix shrunk towards its mean correlation, the intensity, and that mean.

    The intensity is the entries' sampling variance over their spread about the target. The identity would be the
    wrong target: it understates the risk of a long book.
    """
    filled, days = np.nan_to_num(scores), np.maximum(overlaps(scores), 2)
    # The delta method's variance of r is Var(xy − r (x² + y²) / 2) / n.
    squared, cubed = (filled**2).T @ filled**2 / days, (filled**3).T @ filled / days
    fourth = squared.diagonal()
    noise = (
        squared - correlation * (cubed + cubed.T) + correlation**2 * (np.add.outer(fourth, fourth) + 2 * squared) / 4
    )
    off = ~np.eye(len(correlation), dtype=bool)
    mean = float(correlation[off].mean())
    spread = np.sum((correlation[off] - mean) ** 2)
    intensity = float(np.clip(np.sum((noise / days)[off]) / spread, 0.01, 1)) if spread > 0 else 1.0
    return np.where(off, (1 - intensity) * correlation + intensity * mean, 1.0), intensity, mean


def positive_semidefinite(correlation: Array) -> Array:
    """The matrix with its negative eigenvalues raised to zero, and its diagonal scaled back to one."""
    values, vectors = np.linalg.eigh(correlation)
    if values[0] > -1e-10:
        return correlation
    root = vectors * np.sqrt(np.maximum(values, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


def _t_gains(scores: Array) -> Array:
    """For each of `_DOFS` and each asset, the log likelihood of a t of variance one less that of the normal.

    The variance is held at the sample's because that is the distribution that the engine will draw from.
    """
    squares, days = np.nan_to_num(scores) ** 2, (~np.isnan(scores)).sum(axis=0)
    normal = -0.5 * (squares.sum(axis=0) + days * np.log(2 * np.pi))
    constants = special.gammaln((_DOFS + 1) / 2) - special.gammaln(_DOFS / 2) - 0.5 * np.log(np.pi * (_DOFS - 2))
    kernels = np.array([(dof + 1) / 2 * np.log1p(squares / (dof - 2)).sum(axis=0) for dof in _DOFS])
    return constants[:, None] * days - kernels - normal


def common_dof(scores: Array) -> float:
    """The one number of degrees of freedom that suits all assets' returns best."""
    return float(_DOFS[_t_gains(scores).sum(axis=1).argmax()])


def marginal_dofs(scores: Array) -> list[float | None]:
    """Each asset's degrees of freedom, or None where the normal fits as well."""
    return [float(_DOFS[gains.argmax()]) if gains.max() > _NOT_NORMAL else None for gains in _t_gains(scores).T]


def copula_dof(scores: Array, correlation: Array) -> float | None:
    """The t copula's degrees of freedom, by the likelihood of pairs of ranks. None where the Gaussian fits as well."""
    first, second = np.nonzero(np.triu((np.abs(correlation) < 0.999) & (overlaps(scores) > 2), 1))
    if not len(first):
        return None
    picked = np.random.default_rng(0).permutation(len(first))[:_MOST_PAIRS]
    first, second, rho = first[picked], second[picked], correlation[first[picked], second[picked]]
    assets, columns = np.unique([first, second], return_inverse=True)
    ranks = stats.rankdata(scores[:, assets], axis=0, nan_policy="omit")
    levels, at = np.unique(ranks / ((~np.isnan(ranks)).sum(axis=0) + 1), return_inverse=True)

    def cost(inverse_dof: float) -> float:
        dof = 1 / inverse_dof
        quantiles = special.stdtrit(dof, levels)[at]
        x, y = quantiles[:, columns[0]], quantiles[:, columns[1]]
        joint = (dof + 2) / 2 * np.log1p((x * x - 2 * rho * x * y + y * y) / (dof * (1 - rho**2)))
        margins = (dof + 1) / 2 * (np.log1p(x * x / dof) + np.log1p(y * y / dof))
        constant = special.gammaln(dof / 2 + 1) + special.gammaln(dof / 2) - 2 * special.gammaln((dof + 1) / 2)
        return -float(np.nansum(constant - joint + margins))

    best = optimize.minimize_scalar(cost, bounds=(1 / MOST_DOF, 1 / 2), method="bounded", options={"xatol": 2e-4})
    return float(1 / best.x) if best.x > 2 / MOST_DOF else None
