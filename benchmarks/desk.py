"""Desk-sized books for the benchmarks. The same arguments give the same book."""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr

RATE = 0.03
SECTORS = 10


def option_book(style, model, assets=200, options=10_000):
    """Mostly short options on stocks with a market and a sector factor. `hedged` adds stock to cancel each delta."""
    rng = np.random.default_rng(2024)
    spot, vol = rng.uniform(20, 300, assets).round(2), rng.uniform(0.15, 0.55, assets).round(3)
    market, own, sector = rng.uniform(0.35, 0.7, assets), rng.uniform(0.2, 0.5, assets), np.arange(assets) % SECTORS
    correlation = (np.outer(market, market) + np.outer(own, own) * (sector[:, None] == sector)).round(4)
    np.fill_diagonal(correlation, 1)

    on = np.arange(options) % assets
    expiry = (0.06 + 1.5 * rng.random(options) ** 2).round(4)
    spread = vol[on] * np.sqrt(expiry)
    strike = (spot[on] * np.exp(spread * rng.uniform(-1.5, 1.5, options))).round(1)
    put = rng.random(options) < 0.65
    quantity = rng.integers(1, 51, options) * np.where(rng.random(options) < 0.35, 1, -1)
    positions = [
        {"type": "european", "asset": f"S{i}", "option": "put" if p else "call", "strike": k, "expiry": t}
        | {"quantity": q, "multiplier": 100, "group": f"sector-{i % SECTORS}"}
        for i, p, k, t, q in zip(*(column.tolist() for column in (on, put, strike, expiry, quantity)), strict=True)
    ]
    if style == "hedged":
        delta = ndtr((np.log(spot[on] / strike) + RATE * expiry) / spread + spread / 2) - put
        hedges = -np.bincount(on, 100 * quantity * delta, assets).round()
        positions += [{"type": "stock", "asset": f"S{i}", "quantity": q} for i, q in enumerate(hedges.tolist())]
    stocks = [{"id": f"S{i}", "spot": float(spot[i]), "vol": float(vol[i])} for i in range(assets)]
    return {
        "kind": "market",
        "horizon": {"days": 10, "days_per_year": 250},
        "market": {"rate": RATE, "assets": stocks, "correlation": correlation.tolist()},
        "model": {"type": model} | ({"dof": 5} if model == "student_t" else {}),
        "positions": positions,
        "measures": {"levels": [0.99]},
    }


def exercised(book, style):
    """With every option `european` or `american`."""
    return book | {"positions": [p if p["type"] == "stock" else p | {"type": style} for p in book["positions"]]}


def _sector_loadings(rng, count):
    """On a market factor, one that is left for volatilities, and a sector's."""
    sectors = np.eye(SECTORS)[np.arange(count) % SECTORS] * rng.uniform(0.2, 0.5, (count, 1))
    return np.column_stack([rng.uniform(0.35, 0.7, count), np.zeros(count), sectors])


def vega_book(model, assets=200, options=10_000):
    """The hedged book, where each stock has an implied volatility of its own, which rises as prices fall."""
    book, rng = option_book("hedged", model, assets, options), np.random.default_rng(2025)
    market, prices = book["market"], _sector_loadings(rng, assets)
    vols = np.column_stack([rng.uniform(-0.6, -0.4, assets), rng.uniform(0.3, 0.5, assets), -0.6 * prices[:, 2:]])
    shape = {"tenors": [0.08, 0.25, 1], "scales": [1.6, 1, 0.55]}
    market["factors"] = []
    for asset, vol in zip(market["assets"], rng.uniform(0.5, 0.75, assets).round(3).tolist(), strict=True):
        asset["vol_factor"] = f"{asset['id']}.iv"
        market["factors"].append(
            {"id": asset["vol_factor"], "type": "implied_vol", "vol": vol, "term_structure": shape}
        )
    market["correlation"] = {"loadings": np.vstack([prices, vols]).round(4).tolist()}
    return book


def _curve(name, level, tenors=(0.25, 1, 2, 5, 10, 30), **more):
    """With its factors, and their loadings on a level and a slope."""
    factors = [{"id": f"{name}.{tenor}y", "type": "rate", "vol": 0.01} for tenor in tenors]
    rates = {"tenors": list(tenors), "zero_rates": [level + 0.002 * np.log1p(tenor) for tenor in tenors]}
    loadings = np.column_stack([np.full(len(tenors), 0.85), np.linspace(-0.45, 0.45, len(tenors))])
    return {"id": name, **rates, "factors": [factor["id"] for factor in factors], **more}, factors, loadings


def on_a_curve(book):
    """`vega_book`, where every option discounts on a curve that moves."""
    (curve, factors, loadings), market = _curve("USD", RATE), book["market"]
    rows = block_diag(market["correlation"]["loadings"], loadings)
    rows[-len(factors) :, 0] = 0.2
    market = market | {
        "curves": [curve],
        "factors": market["factors"] + factors,
        "correlation": {"loadings": rows.tolist()},
    }
    return book | {"market": market | {"assets": [asset | {"curve": "USD"} for asset in market["assets"]]}}


def bond_book(model, count=10_000):
    """Bonds and swaps, no two with the same dates, on dollar, euro and credit curves."""
    rng = np.random.default_rng(2026)
    parts = _curve("USD", 0.04), _curve("EUR", 0.02, currency="EUR"), _curve("BBB", 0.01, (2, 10), base="USD")
    curves, factors, loadings = zip(*parts, strict=True)
    rows = block_diag(np.zeros((1, 0)), *loadings)
    positions = []
    for i in range(count):
        terms = {"curve": curves[i % 3]["id"], "maturity": round(0.1 + 30 * rng.random() ** 1.5, 4)}
        terms |= {"frequency": int(rng.choice([1, 2, 4])), "quantity": 1e4 * round(rng.normal(30, 100))}
        rate = round(rng.uniform(0.01, 0.06), 4)
        positions.append(
            terms | ({"type": "swap", "fixed_rate": rate} if i % 4 == 0 else {"type": "bond", "coupon": rate})
        )
    market = {"currency": "USD", "assets": [{"id": "EUR", "spot": 1.1, "vol": 0.08}], "curves": list(curves)}
    market["factors"] = [factor for each in factors for factor in each]
    market["correlation"] = {"loadings": np.column_stack([np.full(len(rows), 0.25), rows]).tolist()}
    return option_book("directional", model, 1, 1) | {"market": market, "positions": positions}


def stock_book(model, assets):
    """Long and short stocks, correlated by loadings."""
    rng = np.random.default_rng(2027)
    vols, sizes = rng.uniform(0.15, 0.55, assets).round(3).tolist(), rng.normal(300, 1000, assets).round().tolist()
    stocks = [{"id": f"S{i}", "spot": 100, "vol": vol} for i, vol in enumerate(vols)]
    positions = [{"type": "stock", "asset": f"S{i}", "quantity": size} for i, size in enumerate(sizes)]
    market = {"assets": stocks, "correlation": {"loadings": _sector_loadings(rng, assets).round(4).tolist()}}
    return option_book("directional", model, 1, 1) | {"market": market, "positions": positions}
