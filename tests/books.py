"""Requests for the papers' option books, and for small books of our own.

The books a1 to b6 are those of Pupashenko (2014), tables 3.1 to 4.9, who takes them from Glasserman, Heidelberger and
Shahabuddin: uncorrelated assets at 100 with a volatility of 0.3, a rate of 5%, ten days of 250, and additive shocks.
"""

import engine
from engine.spec import parse_request


def option(asset, option, quantity, *, strike=100, expiry=0.1, type="european", **more):
    terms = {"option": option, "strike": strike, "expiry": expiry, "quantity": quantity}
    return {"type": type, "asset": asset, **terms, **more}


def stock(asset, quantity, **more):
    return {"type": "stock", "asset": asset, "quantity": quantity, **more}


def market_request(holding, *, assets=1, correlation=0.0, vol=0.3, rate=0.05, model=None, days=10, **measures):
    """A request in which `holding(asset)` lists the positions on each of the assets A0, A1, ..."""
    names = [f"A{i}" for i in range(assets)]
    return {
        "kind": "market",
        "horizon": {"days": days, "days_per_year": 250},
        "market": {
            "rate": rate,
            "assets": [{"id": name, "spot": 100, "vol": vol} for name in names],
            "correlation": correlation,
        },
        "model": model or {"type": "normal", "shocks": "log"},
        "positions": [position for name in names for position in holding(name)],
        "measures": measures,
    }


def _straddles(calls, puts, expiry=0.1):
    return lambda a: [option(a, "call", calls, expiry=expiry), option(a, "put", puts, expiry=expiry)]


def _knock_outs(puts=0.0, **put_terms):
    def holding(a):
        call = option(a, "call", -10, type="barrier", barrier=95, barrier_type="down_and_out")
        return [call, option(a, "put", puts, **put_terms)] if puts else [call]

    return holding


PAPER_BOOKS = {  # holding, assets, correlation
    "a1": (_straddles(-10, -5), 10, 0.0),
    "a2": (_straddles(-10, -5, 0.5), 10, 0.0),
    "a3": (_straddles(10, 5), 10, 0.0),
    "a4": (_straddles(10, 5, 0.5), 10, 0.0),
    "a5": (_straddles(-10, -11.733599), 10, 0.0),
    "a6": (_straddles(-10, -10), 100, 0.0),
    "a7": (_straddles(-10, -10), 100, 0.2),
    "b1": (lambda a: [option(a, "call", -10)], 10, 0.0),
    "b2": (_knock_outs(), 10, 0.0),
    "b3": (_knock_outs(-5), 10, 0.0),
    "b4": (_knock_outs(-14.934345), 10, 0.0),
    "b5": (_knock_outs(-5, type="digital", cash=100), 10, 0.0),
    "b6": (_knock_outs(-1.642265, type="digital", cash=100), 10, 0.0),
}


def paper_book(name, model="normal", **measures):
    """One of `PAPER_BOOKS` under the `normal` model, or `student_t` with five degrees of freedom."""
    holding, assets, correlation = PAPER_BOOKS[name]
    shocks = {"type": model, "shocks": "additive"} | ({"dof": 5} if model == "student_t" else {})
    return market_request(holding, assets=assets, correlation=correlation, model=shocks, **measures)


def run(request, **simulation):
    """The result of a request, with seed 1 unless another is given."""
    return engine.run(parse_request({**request, "simulation": {"seed": 1, **simulation}}))
