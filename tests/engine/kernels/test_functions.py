"""The kernels' own elementary functions, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import special

from engine.kernels import elementary, normal

RNG = np.random.default_rng(0)
SMALL = 10 ** RNG.uniform(-300, -0.3, 2000)


@pytest.mark.parametrize(
    ("ours", "theirs", "points", "tolerance"),
    [
        (elementary.exp, np.exp, RNG.uniform(-700, 700, 2000), 1e-15),
        (elementary.log, np.log, np.concatenate([SMALL, 1 / SMALL, 1 + RNG.normal(0, 1e-3, 500)]), 2e-15),
        (normal.ndtr, special.ndtr, RNG.uniform(-8, 8, 2000), 1e-13),
        (normal.ndtr, special.ndtr, RNG.uniform(-37, -8, 2000), 1e-12),
        (normal.ndtri, special.ndtri, np.concatenate([SMALL, RNG.random(2000)]), 3e-9),
    ],
)
def test_relative_accuracy(ours, theirs, points, tolerance):
    np.testing.assert_allclose([ours(x) for x in points], theirs(points), rtol=tolerance)


def test_single_precision_has_six_digits():
    tails = np.concatenate([2 ** RNG.uniform(-33, -1, 3000), RNG.random(1000) / 2, [0.5]]).astype(np.float32)
    normal.to_single_scores(scores := tails.copy(), tails.copy())
    np.testing.assert_allclose(-scores, special.ndtri(tails.astype(float)), rtol=1e-6)
    points = (10 ** RNG.uniform(-36, 38, 2000)).astype(np.float32)
    np.testing.assert_allclose([elementary.single_log(x) for x in points], np.log(points.astype(float)), rtol=1e-6)


def test_the_far_ends_stay_finite():
    assert elementary.exp(-1e300) == 0
    assert np.isfinite([elementary.exp(1e300), elementary.log(0.0)]).all()
    assert (normal.ndtr(-1e100), normal.ndtr(1e100)) == (0, 1)
