"""Books on which a single tilt misleads, in the form that `exact` can solve."""

import numpy as np

from tests.engine.credit.exact import beta, credit, loan


def _varied(rows, loadings, factors=1):
    rng = np.random.default_rng(rows)
    draws = zip(rng.integers(1, 5, rows), 0.004 * 10 ** rng.random(rows), rng.uniform(*loadings, rows), strict=True)
    return [loan(1, int(size), float(pd), float(a), i % factors) for i, (size, pd, a) in enumerate(draws)]


_LARGE_NAMES = [loan(300, 1, 0.01, 0.4), loan(1, 120, 1e-4, 0.3, 1), loan(1, 90, 3e-4, 0.5, 1), loan(1, 200, 1e-6, 0.2)]
_OPPOSITE = [loan(200, 1, 0.01, 0.6), loan(150, 2, 0.003, -0.55)]
MIXED = [
    loan(30, 1, 0.03, 0.4, lgd=beta(0.63, 0.975, 0.3, 0.2)),
    loan(8, 3, 0.01, 0.5),
    loan(3, 6, 0.004, 0.3, 1, lgd=beta(2, 3, 0.5, -0.4, 1)),
]

HARD_BOOKS = {
    "large names": credit(_LARGE_NAMES, thresholds=[50, 110, 150, 260], levels=[0.99, 0.9999]),
    "large names, t": credit(_LARGE_NAMES, 6, thresholds=[110, 350], levels=[0.999]),
    "a large safe name": credit([loan(100, 1, 0.02, 0.3), loan(1, 2000, 2e-6, 0.3)], thresholds=[10], levels=[0.99]),
    "opposite sectors": credit(_OPPOSITE, thresholds=[40, 150], levels=[0.9, 0.999]),
    "opposite sectors, t": credit(_OPPOSITE, 4, thresholds=[180], levels=[0.99]),
    "twelve sectors": credit([loan(50, 1, 0.004, 0.7, k) for k in range(12)], thresholds=[35, 75], levels=[0.999]),
    "a sector that shows only far out": credit(
        [loan(400, 1, 0.03, 0.15), loan(100, 2, 1e-5, 0.85, 1)], thresholds=[30, 50, 120], levels=[0.99999]
    ),
    "independent": credit([loan(200, 1, 0.02, 0), loan(50, 3, 0.01, 0)], thresholds=[-1, 3, 35], levels=[0.5, 0.999]),
    "no loadings, t": credit([loan(300, 1, 0.01, 0), loan(20, 5, 0.02, 0)], 3, thresholds=[160], levels=[0.999]),
    "nearly one": credit([loan(100, 1, 1e-3, 0.98), loan(3, 7, 0.01, 0.9)], thresholds=[0, 120], levels=[0.99, 0.9999]),
    "high pd, t": credit([loan(60, 1, 0.7, 0.3), loan(40, 2, 0.05, 0.4)], 3, thresholds=[20, 125], levels=[0.99]),
    "many thresholds": credit([loan(150, 1, 0.02, 0.3), loan(60, 2, 0.01, 0.5, 1)], thresholds=list(range(0, 100, 4))),
    "small loans": credit(_varied(400, (0.4, 0.6)), thresholds=[100, 500], levels=[0.99, 0.9999]),
    "small loans, t": credit(_varied(110, (0.2, 0.4)), 4, thresholds=[110], levels=[0.99]),
    "small loans, opposite": credit(
        [row | {"loadings": [row["loadings"][0] * (-1) ** i]} for i, row in enumerate(_varied(400, (0.6, 0.8)))],
        thresholds=[200],
        levels=[0.999],
    ),
    "small loans in sectors": credit(_varied(450, (0.6, 0.8), 3), thresholds=[250], levels=[0.99]),
    "small loans and a large name": credit(
        [*_varied(400, (0.4, 0.6)), loan(1, 400, 1e-4, 0.2, 1)], thresholds=[300], levels=[0.999]
    ),
    "small loans and large names that hedge them": credit(
        [*_varied(500, (0.4, 0.6)), loan(3, 250, 1e-3, -0.5), loan(1, 410, 5e-4, 0.6, 1)],
        thresholds=[520],
        levels=[0.999],
    ),
    "small loans and large names, t": credit(
        [*_varied(200, (0.2, 0.4)), loan(2, 130, 5e-4, 0.3, 1)], 4, thresholds=[230], levels=[0.99]
    ),
    "nearly independent loans and a large name": credit(
        [*_varied(300, (0, 0.05)), loan(1, 60, 1e-5, 0.3, 1)], thresholds=[42], levels=[0.999]
    ),
    "mixed LGD": credit(MIXED, thresholds=[12.5, 30.5], levels=[0.99, 0.9999]),
    "mixed LGD, t": credit(MIXED, 5, thresholds=[25.5], levels=[0.9, 0.999]),
    "a large name with a random LGD": credit(
        [loan(60, 1, 0.02, 0.3), loan(1, 80, 5e-4, 0.4, 1, lgd=beta(2, 3, 0.4, 0.3, 1))],
        thresholds=[20.5, 70.5],
        levels=[0.999, 0.9999],
    ),
    "random LGDs and a large fixed name": credit(
        [loan(50, 1, 0.03, 0.4, lgd=beta(2, 2, 0.3, 0.2)), loan(1, 40, 1.02e-3, 0.3, 1)], levels=[0.99, 0.999, 0.9999]
    ),
    "LGD against the defaults": credit([loan(40, 20, 0.02, 0.5, lgd=beta(2, 4, -0.6, -0.5))], thresholds=[25.5, 40.5]),
    "small loans with random LGDs, along lines": credit(
        [loan(4, 1, 0.02 + i * 1e-4, 0.6, lgd=beta(2, 3, 0.4, 0.2)) for i in range(100)],
        thresholds=[120.5],
        levels=[0.99],
    ),
    "small loans with random LGDs": credit(
        [row | {"lgd": beta(1 + i % 3, 2, 0.3, 0.2)} for i, row in enumerate(_varied(120, (0.4, 0.6)))], levels=[0.999]
    ),
}
