"""A series' forecast depends on the others only through a season that they have in common."""

import tracemalloc

import numpy as np
from numpy.testing import assert_allclose

import jssm

RNG, TIME = np.random.default_rng(0), np.arange(5000)
SEASON = 10 * np.sin(TIME * np.pi / 6)


def numbers(batch, count):
    forecast = jssm.auto(batch, 12).forecast(6)
    return np.array([forecast.mean, forecast.std, forecast.quantile(0.9)])[:, :count]


def test_empty_and_very_long_neighbours_change_no_forecast():
    spiky = 50 + SEASON[:33] + 2 * RNG.normal(size=33) + 60 * (TIME[:33] == 20)
    long = 50 + SEASON + RNG.normal(size=5000)
    assert_allclose(numbers([spiky, np.full(80, np.nan), long], 1), numbers([spiky], 1), rtol=1e-6)

    batch = [spiky, spiky[:13], RNG.poisson(0.6, 40), 9 + RNG.normal(size=20).cumsum()]
    others = [[], 70 + RNG.normal(size=5000), np.r_[1.0, 2.0, np.full(3000, np.nan)]]
    assert_allclose(numbers(batch + others, 4), numbers(batch, 4), rtol=1e-6)


def test_a_long_gap_at_one_series_end_costs_the_others_no_memory():
    batch = list(100 + RNG.normal(size=(200, 20)))
    ragged = [*batch, np.r_[batch[0], np.full(20_000, np.nan)]]
    jssm.auto(ragged, 1)  # This traces the programs.
    tracemalloc.start()
    jssm.auto(ragged, 1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 200 * 20_000 * 8, "That would be one matrix of all the series."
