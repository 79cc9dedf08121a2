"""The credit model as its documentation states it, drawn obligor by obligor with NumPy and SciPy alone."""

import numpy as np
from scipy import special, stats


def losses_by_row(request, draws, seed=0):
    """[draw, row]."""
    rng, rows, dof = np.random.default_rng(seed), request["obligors"], request["model"].get("dof")
    lgds = [row["lgd"] for row in rows if isinstance(row["lgd"], dict)]
    factors = rng.standard_normal((draws, max(len(part.get("loadings", [])) for part in rows + lgds)))
    mixing = np.sqrt(rng.chisquare(dof, (draws, 1)) / dof) if dof else 1.0

    def latent(loadings, own):
        return (factors[:, : len(loadings)] @ loadings)[:, None] + np.sqrt(max(1 - np.dot(loadings, loadings), 0)) * own

    losses = np.zeros((draws, len(rows)))
    for i, row in enumerate(rows):
        noise, lgd = rng.standard_normal((draws, row.get("count", 1))), row["lgd"]
        lost = latent(row["loadings"], noise) / mixing < (stats.t(dof) if dof else stats.norm).ppf(row["pd"])
        if isinstance(lgd, dict):
            rho = lgd.get("correlation", 0)
            w = latent(lgd.get("loadings", []), rho * noise + np.sqrt(1 - rho**2) * rng.standard_normal(noise.shape))
            lgd = special.betaincinv(lgd["a"], lgd["b"], special.ndtr(-w[lost]))
        losses[:, i] = np.bincount(lost.nonzero()[0], np.full(lost.sum(), lgd * row["exposure"]), draws)
    return losses
