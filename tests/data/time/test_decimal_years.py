"""Rounded decimal years have their exact step, and results join to them."""

import numpy as np
import pandas as pd
import pytest

import jssm
from tests.data.samples import ahead, read

Y = np.random.default_rng(0).normal(size=24).cumsum()


@pytest.mark.parametrize("freq", [None, "month"])
@pytest.mark.parametrize("offset", [0, 0.5])
@pytest.mark.parametrize("decimals", [2, 3, 4, 6])
def test_months_are_a_twelfth_apart(decimals, offset, freq):
    times = (2020 + (np.arange(300) + offset) / 12).round(decimals)
    data = read(pd.DataFrame({"time": times[:24], "y": Y}), freq=freq)
    assert data.labels.calendar.step == 1 / 12
    assert data.labels.times(*data.positions()).tolist() == times[:24].tolist()
    assert ahead(data, 276)["time"].tolist() == times[24:].tolist()


def test_a_saved_fit_keeps_the_decimals(tmp_path):
    table = pd.DataFrame({"time": (2020 + (np.arange(24) + 0.5) / 12).round(4), "y": Y})
    jssm.fit(jssm.Level() + jssm.Noise(), table[:-1]).save(tmp_path / "gauge.jssm")
    fit = jssm.load(tmp_path / "gauge.jssm").update(table[-1:])
    assert fit.forecast_table(2)["time"].tolist() == [2022.0417, 2022.125]


def test_weeks_are_not_a_whole_part_of_a_year():
    times = (2020 + np.arange(24) * 7 / 365.25).round(4)
    step = read(pd.DataFrame({"time": times, "y": Y})).labels.calendar.step
    assert step == pytest.approx(7 / 365.25, rel=3e-4)
