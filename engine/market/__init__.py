"""Market risk: books of stocks, options and fixed income under simulated and historical models, and stress."""

from engine.market.plan import prepare

__all__ = ["WARM_UP", "prepare"]


def _small_request(model: dict, samples: int) -> dict:
    terms = {"option": "put", "strike": 100, "expiry": 0.5, "quantity": -1}
    return {
        "kind": "market",
        "horizon": {"days": 10},
        "market": {
            "rate": 0.03,
            "assets": [{"id": name, "spot": 100, "vol": 0.3} for name in "ABC"],
            "correlation": 0.3,
        },
        "model": model,
        "positions": [{"type": "american", "asset": name, **terms} for name in "ABC"],
        "simulation": {"samples": samples, "seed": 0},
    }


def _with_factors(request: dict) -> dict:
    """Enough options for a surface, and a bond."""
    factors = [{"id": "iv", "type": "implied_vol", "vol": 0.1}, {"id": "r", "type": "rate", "vol": 0.001}]
    market = {
        "assets": [{"id": "A", "spot": 100, "vol": 0.3, "vol_factor": "iv"}],
        "curves": [{"id": "C", "tenors": [1], "zero_rates": [0.03], "factors": ["r"]}],
    }
    bond = {"type": "bond", "curve": "C", "coupon": 0.03, "maturity": 5, "quantity": 1}
    positions = [bond, *request["positions"][:1] * 10]
    return request | {"market": request["market"] | market | {"factors": factors}, "positions": positions}


def _many_stocks(request: dict, count: int = 70) -> dict:
    """Enough for normals in single precision."""
    assets = [{"id": str(i), "spot": 100, "vol": 0.3} for i in range(count)]
    positions = [_STOCK | {"asset": asset["id"]} for asset in assets]
    return request | {"market": request["market"] | {"assets": assets}, "positions": positions}


_STOCK = {"type": "stock", "asset": "A", "quantity": 1}
_CONTROLLED = {"method": "control_variate", "samples": 1_000, "seed": 0}
WARM_UP = [
    _with_factors(_small_request({"type": "normal"}, 1_000)),
    _many_stocks(_small_request({"type": "normal"}, 1_000)),
    _small_request({"type": "normal"}, 50_000),
    _small_request({"type": "copula", "dof": 5}, 50_000),
    *(
        _small_request({"type": "normal"}, 1_000)
        | {"positions": [_STOCK], "simulation": _CONTROLLED | {"strata_probabilities": known}}
        for known in ("exact", "estimated")
    ),
]
