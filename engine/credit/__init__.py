"""Default losses of a loan book under Gaussian and t copulas, with fixed or random LGD."""

from engine.credit.plan import prepare

__all__ = ["WARM_UP", "prepare"]

_LOAN = {"count": 20, "exposure": 1, "pd": 0.05, "lgd": 0.5, "loadings": [0.3]}
_BETA = {"type": "beta", "a": 2, "b": 3, "loadings": [0.2], "correlation": 0.2}
_SMALL_LOANS = [_LOAN | {"count": 5, "pd": 0.02 + i / 1e4, "loadings": [0.6]} for i in range(100)]
_LARGE_NAME = _LOAN | {"count": 1, "exposure": 100, "pd": 0.005, "lgd": _BETA}
WARM_UP = [
    {
        "kind": "credit",
        "model": {"type": "t_copula", "dof": 8},
        "obligors": obligors,
        "measures": {"levels": [0.99], "contributions": True},
        "simulation": {"method": method, "samples": 1000, "seed": 0},
    }
    for method, obligors in (
        ("auto", [_LOAN, _LOAN | {"lgd": _BETA}]),
        ("auto", [*_SMALL_LOANS, _LARGE_NAME]),
        ("auto", [loan | {"lgd": _BETA} for loan in _SMALL_LOANS]),
        ("crude", [_LOAN]),
        ("conditional", [_LOAN]),
    )
]
