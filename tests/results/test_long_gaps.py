"""A trend's smoothed variances around a long gap, against a dense process in 90 digits."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jssm

MODEL = jssm.Trend(0, 0.09) + jssm.Noise(0.045)
Y = np.sin(np.arange(20) / 2)


def dense(times, wanted):
    """Return the mean and the standard deviation of an integrated random walk at one time."""

    def covariance(s, t):
        flat_line = Decimal(10) ** 45 * (1 + s * t)
        return flat_line + Decimal("0.09") * min(s, t) ** 2 * (3 * max(s, t) - min(s, t)) / 6

    with localcontext(prec=90):
        points = [Decimal(float(x - min(times[0], wanted))) for x in (*times, wanted)]
        values = map(Decimal, [*Y, 0])
        rows = zip(points, values, strict=True)
        table = np.array([[*(covariance(s, t) for t in points), y] for s, y in rows])
        for _ in times:
            table[0, 0] += Decimal("0.045")
            table = table[1:, 1:] - np.outer(table[1:, 0], table[0, 1:]) / table[0, 0]
        return -float(table[0, 1]), float(table[0, 0].sqrt())


@pytest.fixture(scope="module")
def times():
    return np.array([np.r_[:10, gap : gap + 10] for gap in (10, 1e3, 3e4)])


def test_the_level_after_a_gap(times):
    fit = jssm.fit(MODEL, np.tile(Y, (3, 1)), times=times)
    expected = np.array([dense(own, own[10]) for own in times]).T
    trend, states = fit.components()["trend"], fit.states()
    assert_allclose([trend.mean[:, 10], trend.std[:, 10]], expected, rtol=1e-6)
    assert_allclose([states.mean[:, 10, 0], states.std[:, 10, 0]], expected, rtol=1e-6)


def test_one_far_time_does_not_change_the_others(times):
    fit, wanted = jssm.fit(MODEL, Y, times=times[1]), [-1e6, -1, 999]
    found = fit.interpolate(wanted, noise=False)
    mean, std = np.transpose([dense(times[1], x) for x in wanted])
    assert_allclose([(found.mean - mean) / std, found.std / std - 1], 0, atol=1e-6)


def test_a_long_run_of_missing_steps_is_imputed_alike_from_both_ends():
    y = np.r_[Y[:10], np.full(1000, np.nan), Y[10:]]
    forwards, backwards, short = jssm.fit(MODEL, [y, y[::-1], Y]).impute().std
    assert_allclose(forwards, backwards[::-1], rtol=1e-6)
    assert not short[:20].any()
