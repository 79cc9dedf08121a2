"""When coupons fall: at maturity, and every period before it that is still to come."""

from datetime import date

import numpy as np

from engine.kernels.jit import Floats, Ints
from engine.market.pricing.columns import repeated
from engine.spec.market import MONTHS
from engine.spec.market_data import DAYS_PER_YEAR

_TODAY = 1e-9  # periods: a coupon this near is today's, whatever rounding says, and has been paid


def coupon_times(maturities: list[float | date], frequencies: Ints, as_of: date | None) -> tuple[Ints, Ints, Floats]:
    """For each coupon: its instrument, how many periods it is before maturity, and its time in years."""
    dated = np.array([type(maturity) is date for maturity in maturities], bool)
    years = np.array([0.0 if isinstance(maturity, date) else maturity for maturity in maturities])
    owner, back = repeated(np.maximum(np.ceil(years * frequencies - _TODAY), 1).astype(np.int64) * ~dated)
    found = owner, back, years[owner] - back / frequencies[owner]
    if not dated.any():
        return found
    dates = np.array([maturity for maturity in maturities if isinstance(maturity, date)], "datetime64[D]")
    owner, back, times = _dated_times(dates, MONTHS // frequencies[dated], np.datetime64(as_of, "D"))
    return np.append(found[0], np.flatnonzero(dated)[owner]), np.append(found[1], back), np.append(found[2], times)


def _dated_times(maturities: np.ndarray, steps: Ints, today: np.datetime64) -> tuple[Ints, Ints, Floats]:
    """Steps are whole months. A day that a month lacks becomes its last."""
    months = maturities.astype("datetime64[M]")
    owner, back = repeated((months - today.astype("datetime64[M]")).astype(np.int64) // steps + 1)
    month = months[owner] - back * steps[owner]
    dates = np.minimum(month + (maturities - months)[owner], (month + 1).astype("datetime64[D]") - 1)
    days = (dates - today).astype(np.int64)
    kept = (days > 0) | (back == 0)
    return owner[kept], back[kept], days[kept] / DAYS_PER_YEAR
