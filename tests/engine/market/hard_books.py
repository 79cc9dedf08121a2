"""Books that are hard for a sampler, each with the reach of the lattice that `convolution.Tail` needs for it."""

from tests.books import market_request, option, stock

_T = {"type": "student_t", "dof": 5, "shocks": "additive"}
_LEVELS = [0.9, 0.99, 0.9999]


def _by_asset(*holdings):
    return lambda a: holdings[int(a[1:]) % len(holdings)](a)


def _straddle(size, **terms):
    return lambda a: [option(a, side, size, **terms) for side in ("call", "put")]


def _butterfly(a):
    return [option(a, "call", size, strike=strike, expiry=0.06) for strike, size in ((90, -10), (100, 20), (110, -10))]


def _expiring(a):
    return [
        option(a, "put", -1, type="digital", cash=60, strike=93, expiry=0.02),
        option(a, "call", 10, type="barrier", barrier=108, barrier_type="up_and_out", strike=98, expiry=0.03),
        stock(a, 2),
    ]


def _far_puts(a):
    return [option(a, "put", -400, strike=80, expiry=0.05), stock(a, -3)]


def _near_digitals(a):
    return [option(a, "put", -1, type="digital", cash=100, strike=95, expiry=0.042), stock(a, 1)]


def _one_large_name(a):
    return [option(a, "call", -3000, strike=125, expiry=0.05)] if a == "A0" else [stock(a, 5)]


def _soaring(a):
    return [stock(a, 10), option(a, "call", -300, strike=127, expiry=0.08)]


def _both_ways(a):
    return [option(a, "put", -10, strike=90), option(a, "call", -40, strike=122)]


_mixed = _by_asset(_straddle(-10), _straddle(8, expiry=0.3), _butterfly)
_pairs = _by_asset(lambda a: [stock(a, 10)], lambda a: [stock(a, -9), option(a, "put", -3)])

HARD_BOOKS = {
    "mixed legs": (market_request(_mixed, assets=12, correlation=0.3, levels=_LEVELS), 8e3),
    "mixed legs, t": (market_request(_mixed, assets=12, correlation=0.3, model=_T, levels=_LEVELS), 4e4),
    "expiring digitals and barriers": (market_request(_expiring, assets=8, correlation=0.4, levels=_LEVELS), 3e3),
    "expiring digitals and barriers, t": (market_request(_expiring, assets=8, model=_T, levels=[0.95, 0.999]), 4e3),
    "digitals about to expire": (market_request(_near_digitals, assets=6, correlation=0.2, levels=[0.99]), 2e3),
    "one asset": (market_request(_straddle(-10), levels=_LEVELS), 2e3),
    "one asset, t": (market_request(_straddle(-10), model=_T, levels=_LEVELS), 4e4),
    "any asset may crash": (market_request(_far_puts, assets=20, levels=[0.99, 0.9999]), 4e4),
    "one name may soar, beside a common fall": (
        market_request(_soaring, assets=12, correlation=0.4, levels=[0.999]),
        2e5,
    ),
    "one of many names may soar": (market_request(_soaring, assets=48, correlation=0.4, levels=[0.999]), 2e5),
    "one large name": (market_request(_one_large_name, assets=15, correlation=0.3, levels=[0.99, 0.9999]), 3e5),
    "both ways": (market_request(_both_ways, assets=10, correlation=0.7, levels=[0.99, 0.99999]), 5e4),
    "one in a million": (market_request(_straddle(-10), assets=10, correlation=0.1, levels=[0.999999]), 8e3),
    "one in a million, long": (market_request(_straddle(10), assets=10, correlation=0.1, levels=[0.999999]), 6e3),
    "one in a million, t": (market_request(_straddle(-10), assets=10, model=_T, levels=[0.999999]), 4e5),
    "long and short stock": (market_request(_pairs, assets=40, correlation=0.5, levels=_LEVELS), 1e4),
    "long gamma, t": (market_request(_straddle(10), assets=6, correlation=0.5, model=_T, levels=[0.9, 0.99]), 2e4),
}
