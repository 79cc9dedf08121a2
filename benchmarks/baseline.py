"""A book of European options and stock, revalued as a careful NumPy user would."""

import timeit

import numpy as np
from scipy.special import ndtr


class NumpyBook:
    def __init__(self, request):
        market = request["market"]
        index = {asset["id"]: i for i, asset in enumerate(market["assets"])}
        options = [p for p in request["positions"] if p["type"] == "european"]
        stocks = [p for p in request["positions"] if p["type"] == "stock"]
        self.spots, vols = (np.array([asset[name] for asset in market["assets"]]) for name in ("spot", "vol"))
        self._shares = np.bincount([index[p["asset"]] for p in stocks], [p["quantity"] for p in stocks], len(index))
        self._on = np.array([index[p["asset"]] for p in options])
        self._side = np.array([1.0 if p["option"] == "call" else -1.0 for p in options])
        self._size = self._side * [p["quantity"] * p.get("multiplier", 1) for p in options]
        strike, expiry = (np.array([p[name] for p in options]) for name in ("strike", "expiry"))
        horizon = request["horizon"]["days"] / request["horizon"]["days_per_year"]
        self._now, self._then = (
            (
                np.log(strike) - market["rate"] * years,
                strike * np.exp(-market["rate"] * years),
                vols[self._on] * years**0.5,
            )
            for years in (expiry, expiry - horizon)
        )
        self._moves = (np.linalg.cholesky(market["correlation"]) * (vols * horizon**0.5)[:, None]).T
        self._today = self._value(np.log(self.spots)[None], self._now)[0]

    def _value(self, logs, terms):
        log_strike, discounted, spread = terms
        prices, d1 = np.exp(logs), (logs[:, self._on] - log_strike) / spread + spread / 2
        options = prices[:, self._on] * ndtr(self._side * d1) - discounted * ndtr(self._side * (d1 - spread))
        return options @ self._size + prices @ self._shares

    def horizon_values(self, logs):
        """At the log prices [scenarios, assets]."""
        return self._value(logs, self._then)

    def losses(self, normals):
        return self._today - self.horizon_values(np.log(self.spots) + normals @ self._moves)

    def seconds_per_draw(self):
        """Under the normal model, at the best of several block sizes."""
        rng = np.random.default_rng(0)

        def draw(block):
            return self.losses(rng.standard_normal((block, len(self.spots))))

        return min(min(timeit.repeat(lambda n=n: draw(n), number=200 // n, repeat=5)) / 200 for n in (1, 4, 20, 100))
