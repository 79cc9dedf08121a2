"""Desk-sized books for the benchmarks. The same arguments give the same book."""

import numpy as np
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
