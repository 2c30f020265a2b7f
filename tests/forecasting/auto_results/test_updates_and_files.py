"""An automatic result through new values that need cleaning, and through files."""

import io
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jssm

RNG = np.random.default_rng(0)
LEVEL = 200 + RNG.normal(size=100)
RELEASED = Path(__file__).parents[2] / "released" / "70605ce"
# Each has three last values.
ENDS = {
    "ordinary": [200.5, 199.0, 200.0],
    "glitch": [200.5, 199.0, 2000.0],
    "glitch that passed": [2000.0, 199.0, 200.0],
    "zero": [200.5, 199.0, 0.0],
    "outage": [0.0, 0.0, 0.0],
    "outage that ended": [0.0, 0.0, 200.0],
    "new level": [230.0, 231.0, 229.0],
    "two glitches": [2000.0, 199.0, 900.0],
}


def numbers(fit):
    forecast = fit.forecast(3)
    return np.array([forecast.mean, forecast.median, *forecast.interval(0.9)])


def test_an_update_treats_new_values_as_a_fresh_fit_does():
    ends = np.array(list(ENDS.values()))
    fit = jssm.auto(np.tile(LEVEL, (len(ends), 1)), 1)
    one_by_one = fit
    for step, values in enumerate(ends.T, 1):
        one_by_one = one_by_one.update(values)
        fresh = jssm.auto([np.r_[LEVEL, end[:step]] for end in ends], 1)
        assert_allclose(numbers(one_by_one), numbers(fresh), rtol=0.005)
    assert_allclose(numbers(fit.update(ends)), numbers(fresh), rtol=0.005)
    assert_allclose(fresh.forecast(1).median.ravel(), [200] * 4 + [0, 200, 230, 200], atol=1.5)
    assert_array_equal(
        one_by_one.fitted_table()["y"].to_numpy().reshape(len(ends), -1)[:, -3:], ends
    )
    for name, weights in fit.weights.items():
        assert_array_equal(one_by_one.weights[name][:6], weights[:6])


@pytest.fixture(scope="module")
def shop():
    days, count = pd.date_range("2022-01-01", periods=505), 60
    week = np.resize([1, 0.8, 0.8, 0.9, 1, 1.4, 1.6], 505)
    year = np.exp(0.4 * np.sin(np.arange(505) / 58))
    y = RNG.poisson(np.geomspace(0.3, 60, count)[:, None] * week * year) * 1.0
    y[::7, 100:140], y[-5:, 300] = 0, 900
    return pd.DataFrame(y.T).rename(columns=str).assign(ds=days)


def test_a_file_is_small_and_gives_every_member_back_to_the_bit(shop, tmp_path):
    fit = jssm.auto(shop[:-3])
    fit.save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_size < 4 * 8 * 60 * 502

    later = fit.take(np.arange(0, 60, 4)).update(np.full((15, 2), [3.0, 5000.0]))
    later.save(tmp_path / "fit")
    loaded = jssm.load(tmp_path / "fit")
    for one, other in zip(later._pool.members, loaded._pool.members, strict=True):
        held = [(x.fit.history.whole.columns, x.fit.history.whole.profiles) for x in (one, other)]
        jax.tree.map(assert_array_equal, *held)
    assert_allclose(numbers(loaded), numbers(later), rtol=1e-9)


@pytest.mark.parametrize("fault", ["longer than its series", "unknown form"])
def test_a_file_whose_parts_disagree_is_damaged(fault, tmp_path):
    jssm.auto(LEVEL, 1).save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as good, zipfile.ZipFile(tmp_path / "bad", "w") as bad:
        index, wrong = json.loads(good.read("jssm.json")), io.BytesIO()
        lengths = index["members"][0]["fit"]["data"][0]["lengths"]
        target = index["calibration"]["form"] if fault == "unknown form" else lengths
        np.save(wrong, np.array([101]))
        for name in good.namelist():
            bad.writestr(name, wrong.getvalue() if name == target["$array"] else good.read(name))
    with pytest.raises(jssm.InputError, match="damaged"):
        jssm.load(tmp_path / "bad")


def test_a_released_result_keeps_its_forecasts_beside_a_series_that_is_fitted_today(tmp_path):
    old = jssm.load(RELEASED / "auto.jssm")
    table = old.fitted_table().drop(columns="fitted")
    id_col = table.columns[0]
    added = table[table[id_col] == old.ids[0]].assign(**{id_col: "new"})
    old.update(added).save(tmp_path / "fit")
    both = jssm.load(tmp_path / "fit")
    assert_allclose(numbers(both)[:, :-1], numbers(old), rtol=1e-9)
    assert_allclose(numbers(both)[:, -1], numbers(jssm.auto(added, 1))[:, 0], rtol=1e-6)
    assert np.isfinite(both.sample_paths(3, 5)).all()
