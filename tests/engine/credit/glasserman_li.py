"""The 21-factor book of Glasserman and Li (2005), with the figures of their table 1."""

import math

from tests.engine.credit.exact import credit

# For each threshold: its probability, to four decimals, and their variance reduction.
TABLE = {
    10_000: (0.0114, 33),
    14_000: (0.0065, 53),
    18_000: (0.0037, 83),
    22_000: (0.0021, 125),
    30_000: (0.0006, 278),
    40_000: (0.0001, 977),
}


def book(*thresholds):
    """Each obligor loads on a market factor, on one of ten industries and on one of ten regions."""
    obligors = []
    for k in range(1_000):
        loadings = [0.8] + [0.0] * 20
        loadings[1 + k // 100] = loadings[11 + k % 100 // 10] = 0.4
        pd = 0.01 * (1 + math.sin(16 * math.pi * (k + 1) / 1_000))
        obligors.append({"exposure": 1 + 99 * k / 999, "pd": max(pd, 0.0), "lgd": 1, "loadings": loadings})
    return credit(obligors, thresholds=list(thresholds))
