"""Fits the polynomials in `coefficients.py`. Run `python -m engine.kernels.fit > engine/kernels/coefficients.py`.

Each is the Chebyshev interpolant of a smooth remainder, computed at 50 digits with mpmath (a development dependency).
"""

from collections.abc import Callable
from typing import Any

import mpmath as mp


def _log_remainder(square: Any) -> Any:
    """log(m) / s as a function of s², where s = (m − 1) / (m + 1)."""
    return 2 * mp.atanh(mp.sqrt(square)) / mp.sqrt(square)


def _tail_remainder(v: Any) -> Any:
    """Φ(−x) exp(x² / 2) / t as a function of v = 2t − 1, where t = 5 / (5 + x)."""
    t = (v + 1) / 2
    x = 5 / t - 5
    return mp.ncdf(-x) * mp.exp(x * x / 2) / t


def _quantile_remainder(v: Any) -> Any:
    """Φ⁻¹(u) / ((2u − 1) r) as a function of v = 2 √(2 / r) − 1.25, where r = √(4 − log(4u(1 − u)))."""
    r = 8 / (v + 1.25) ** 2
    inner = mp.exp(4 - r * r)
    centred = mp.sqrt(1 - inner)
    log_tail = mp.log(inner / (2 + 2 * centred))
    x = mp.findroot(lambda x: mp.log(mp.ncdf(-x)) - log_tail, 1.3 * mp.sqrt(r * r - 4))
    return x / (centred * r)


def _single_log_remainder(m: Any) -> Any:
    """log(1 + m) / m."""
    return mp.log1p(m) / m


def _single_quantile_remainder(v: Any) -> Any:
    """Φ⁻¹(u) / (2u − 1) as a function of v = r − 3.5, where r is as above."""
    r = v + 3.5
    return r * _quantile_remainder(2 * mp.sqrt(2 / r) - 1.25)


def _write(name: str, function: Callable[[Any], Any], low: float, high: float, terms: int) -> None:
    coefficients, error = mp.chebyfit(function, [low, high], terms, error=True)
    print(f"\n# Largest error {float(error):.1e}\n{name} = (")
    print("".join(f"    {float(c)!r},\n".replace("e+", "e") for c in coefficients) + ")")


if __name__ == "__main__":
    mp.mp.dps = 50
    print('"""Polynomial coefficients, highest power first. Written by `fit.py`."""')
    _write("EXP", mp.exp, -0.3466, 0.3466, 12)
    _write("LOG", _log_remainder, 1e-30, 0.02944, 8)
    _write("NORMAL_TAIL", _tail_remainder, -0.999999, 1, 21)
    _write("NORMAL_QUANTILE", _quantile_remainder, -0.71, 0.7499999, 30)
    _write("SINGLE_LOG", _single_log_remainder, -0.2929, 0.4143, 9)
    _write("SINGLE_QUANTILE", _single_quantile_remainder, -1.4999999, 1.6, 17)
