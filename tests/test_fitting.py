import concurrent.futures
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jssm
from jssm.analysis import prediction
from jssm.batch import runners, scheduler
from jssm.batch.runners import Work
from jssm.batch.searches import blocks, hosted
from jssm.estimation.forms.filtering import FilterForm
from jssm.estimation.forms.schur import SchurForm
from jssm.estimation.methods.mle import maximum_likelihood
from jssm.estimation.series import Series
from jssm.models.inputs import Inputs
from tests.judge import Judge, assert_close
from tests.kalman.native.cases import needs_kernel
from tests.series import local_level, nile, nile_with_gaps, seasonal_series

LEVEL = jssm.Level() + jssm.Noise()
TREND = jssm.Trend() + jssm.Noise()
SEASONAL = jssm.Trend() + jssm.Seasonal(4) + jssm.Noise()


def summary(fit, index=()):
    forecast = fit.forecast(5)
    return [x[index] for x in (*fit.params.values(), fit.loglik, forecast.mean, forecast.std)]


def test_nile_in_any_units_and_with_gaps():
    units = np.array([1e-9, 1, 1e9])
    fit = jssm.fit(LEVEL, [*np.outer(units, nile()), nile_with_gaps()])
    assert fit.converged.all()
    np.testing.assert_allclose(fit.params["level.var"], [*1469.18 * units**2, 685.82], rtol=1e-4)
    np.testing.assert_allclose(
        fit.loglik, [*-633.464564 - 99 * np.log(units), -380.926668], atol=1e-6
    )
    forecast = fit.forecast(5)
    for values in (forecast.mean, forecast.std):
        np.testing.assert_allclose(values[:3], np.outer(units, values[1]), rtol=1e-7)


def test_a_high_level_moves_only_the_level():
    y = seasonal_series(0, 80)
    fit = jssm.fit(SEASONAL, [y, y + 1e7])
    low, high = summary(fit, 0), summary(fit, 1)
    high[-2] -= 1e7
    assert_close(high, low, 1e-6)


def test_each_series_is_forecast_from_its_own_end():
    y = seasonal_series(1, 50)
    series = [y, y[:30], np.r_[[np.nan] * 4, y[:30], [np.nan] * 3]]
    fit = jssm.fit(SEASONAL, series)
    forecast = fit.forecast(5)
    for i, one in enumerate(series):
        system = SEASONAL.system({name: values[i] for name, values in fit.params.items()})
        judge = Judge(system, np.r_[one, [np.nan] * 5])
        mean, cov = judge.each(judge.outputs, first=len(one))
        found = fit.loglik[i], forecast.mean[i], forecast.std[i] ** 2
        assert_close(found, (judge.loglik(), mean[:, 0], cov[:, 0, 0]))
    lower, upper = forecast.interval(0.95)
    assert_close(
        (upper - lower, upper + lower), (2 * 1.959963985 * forecast.std, 2 * forecast.mean)
    )


@pytest.mark.filterwarnings("ignore")
def test_fits_are_at_least_as_good_as_statsmodels():
    series = [seasonal_series(seed, 60) for seed in range(3)]
    for y, loglik in zip(series, jssm.fit(SEASONAL, series).loglik, strict=True):
        peer = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True)
        assert loglik > peer.fit(disp=0).llf - 1e-6


def test_a_batch_gives_each_series_its_result_alone():
    series = [seasonal_series(n, n) for n in (5, 40, 41)]
    together = jssm.fit(TREND, series)
    for i, y in enumerate(series):
        assert_close(summary(together, i), summary(jssm.fit(TREND, y)), 1e-6)


def test_axes_are_not_guessed_from_sizes():
    model = jssm.Level(1) + jssm.Seasonal(3, var=1) + jssm.Noise(1)
    y = np.random.default_rng(0).normal(size=(3, 3))
    fit = jssm.fit(model, y)
    assert fit.converged.all()
    assert_close(fit.loglik, np.array([Judge(model.system(), row).loglik() for row in y]))


def test_bad_series_get_a_status_and_spoil_nothing():
    healthy = [seasonal_series(seed, 60) for seed in range(50)]
    bad = {
        "too_short": [1.0],
        "empty": [np.nan] * 30,
        "infinite_data": [1, 2, np.inf] * 10,
        "degenerate": [3.0] * 30,
        "converged": [0] * 20 + [9] + [0] * 20,
    }
    alone, mixed = jssm.fit(TREND, healthy), jssm.fit(TREND, [*bad.values(), [], *healthy])
    assert mixed.status[:6].tolist() == [*bad, "empty"]
    assert "infinity" in mixed.reason[2] and not mixed.converged[:4].any()
    assert all(np.isnan(x).all() for x in summary(mixed, slice(3)))
    assert_close(summary(mixed, slice(6, None)), summary(alone), 1e-12)
    assert "51 converged, 2 empty" in repr(mixed)


@pytest.mark.parametrize("model", [TREND, jssm.ARIMA((1, 0, 0))], ids=repr)
def test_constant_series_are_degenerate_and_continue(model):
    fit = jssm.fit(model, [np.full(30, 4.5), np.zeros(30)])
    assert fit.status.tolist() == ["degenerate"] * 2
    assert_close(
        summary(fit)[-2:], (np.outer([4.5, 0], np.ones(5)), np.zeros((2, 5))), 1e-10, scale=1
    )


def test_an_exact_line_is_degenerate_and_continues():
    line = 1e3 + 0.1 * np.arange(35)
    fit = jssm.fit(TREND, line[:30])
    assert fit.status == "degenerate" and not fit.converged
    assert_close(fit.forecast(5).mean, line[30:], 1e-12)


def test_impossible_data_is_not_a_fit():
    fit = jssm.fit(jssm.Level(0), [1.0, 2, 3])
    assert fit.status == "not_finite" and np.isnan(fit.forecast(1).mean)


def test_the_general_filter_takes_over_where_differences_lose_digits():
    y = 0.01 * np.arange(20_000) + np.random.default_rng(0).normal(size=20_000)
    fit = jssm.fit(jssm.Trend(0, 0) + jssm.Noise(), y)
    squares = np.polyfit(np.arange(20_000), y, 1, full=True)[1][0]
    assert fit.converged
    assert fit.params["noise.var"] == pytest.approx(squares / 19_998, rel=1e-9)


@jssm.backend("scan")
def test_shapes_are_compiled_once(compilations):
    model = jssm.Level(name="unseen") + jssm.Noise()
    jssm.fit(model, seasonal_series(0, 100)).forecast(5)
    compilations.clear()
    jssm.fit(jssm.Level(name="unseen") + jssm.Noise(), seasonal_series(1, 100)).forecast(5)
    assert not compilations
    for steps in range(100, 131):
        jssm.fit(model, seasonal_series(0, steps))
    assert len(compilations) <= 3


def test_fitting_and_forecasting_keep_no_covariance_history():
    model, steps = jssm.Trend() + jssm.Seasonal(96) + jssm.Noise(), 35_000
    series = Series(
        np.zeros((1, steps)),
        np.array([steps], np.int32),
        Inputs(np.zeros((1, steps)), None, {}, None),
    )
    params = dict.fromkeys(model.param_names, np.ones(1))
    programs = [runners.compiled.trace(Work(prediction.end, model), params, series)]
    for form in (SchurForm(), FilterForm()):
        estimator = maximum_likelihood(model, None, None).in_form(form)
        stages = hosted.Runners.of(estimator, series, 1, 1)
        data, searches = runners.zeros(stages.init.work, series)
        search = jax.tree.map(lambda x: x[:, 0], searches)
        programs.append(runners.compiled.trace(stages.advance.work, data, search))
    history = 8 * steps * 97**2
    assert (
        max(p.lower().compile().memory_analysis().temp_size_in_bytes for p in programs)
        < history / 8
    )


def test_many_blocks_and_a_progress_bar(monkeypatch, capsys):
    y = np.random.default_rng(0).normal(size=(1100, 20)).cumsum(1)
    whole = jssm.fit(LEVEL, y)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(blocks, "_BLOCK_VALUES", 5000)
    assert_close(jssm.fit(LEVEL, y, progress=True).loglik, whole.loglik, 1e-12)
    assert "1100/1100" in capsys.readouterr().err


@needs_kernel
def test_series_that_fill_one_chunk_of_numpy_are_not_shared_among_threads(monkeypatch):
    sizes, run_here = [], scheduler._run_here

    def recorded(job, block, arguments):
        sizes.append(len(block.rows))
        return run_here(job, block, arguments)

    monkeypatch.setattr(scheduler, "_run_here", recorded)
    y = np.random.default_rng(0).normal(size=(100, 400)).cumsum(1)
    jssm.fit(jssm.Trend() + jssm.Seasonal(12) + jssm.Noise(), y)
    assert sizes == [100]


def test_jax_settings_are_left_alone():
    program = (
        "import jax; before = dict(jax.config.values); import jssm;"
        "fit = jssm.fit(jssm.Noise(), [1, -1, 3, -3.0000001]);"
        "assert jax.config.values == before and not jax.config.jax_enable_x64;"
        "assert abs(fit.params['noise.var'] - 5.00000015) < 1e-12"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_fit_keeps_its_own_copy_and_reads_masked_values_as_missing():
    y = np.ma.masked_invalid(nile_with_gaps())
    y.data[y.mask] = -999
    fit = jssm.fit(LEVEL, y)
    before = fit.forecast(5).mean
    y[:] = 0
    assert fit.loglik == pytest.approx(-380.926668) and (fit.forecast(5).mean == before).all()


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.ones((2, 3, 4)), {}, r"y must have shape \(time,\) or \(series, time\)"),
        ([[1, 2], [3, "x"]], {}, r"y\[1\] must be numeric.*'x' at position 1"),
        ([[1, 2], 3], {}, r"y\[1\] must be a series"),
        (np.ones((0, 4)), {}, "no series"),
        ("sales.csv", {}, "got a str"),
        ([1, 2], {"method": "newton"}, "method must be"),
        ([1, 2], {"dtype": int}, "dtype must be"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jssm.fit(LEVEL, y, **options)


def test_bad_forecast_arguments():
    fit = jssm.fit(LEVEL, nile())
    with pytest.raises(ValueError, match="100,000"):
        fit.forecast(10**9)
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        fit.forecast(5).interval(95)


@pytest.mark.parametrize(
    "request_",
    [
        lambda: jssm.fit(LEVEL, nile()).sample_paths(1000, paths=10**10),
        lambda: jssm.fit(LEVEL, nile(), method="gibbs", draws=10**12),
        lambda: jssm.fit(LEVEL, nile(), method="em", max_iterations=10**13),
        lambda: jssm.fit(jssm.Level() + jssm.Poisson(samples=10**12), nile()),
        lambda: jssm.gibbs(jax.random.key(0), LEVEL, nile(), chains=10**10),
        lambda: jssm.simulate(jax.random.key(0), local_level(), 10**13),
    ],
)
def test_a_request_too_large_for_memory_names_the_limit(request_):
    with pytest.raises(ValueError, match=r"over the limit of [\d.,]+ GiB"):
        request_()


def test_a_model_with_more_parameters_than_values_is_not_searched():
    model, y = jssm.VAR(1000), np.random.default_rng(0).normal(size=(30, 1000))
    fit = jssm.fit(model, y)
    assert fit.status == "too_short" and "too_short" in fit.summary()
    assert np.isnan(fit.forecast(1).mean).all()
    assert jssm.mle(model, y).status == jssm.Status.TOO_SHORT


def shop_table():
    price, promo, noise = np.random.default_rng(0).normal(size=(3, 60))
    sales = 10 - 2 * price + promo + noise / 10
    days = pd.date_range("2024-01-01", periods=60)
    return pd.DataFrame({"ds": days, "y": sales, "price": price, "promo": promo})


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (LEVEL, ["price", "promo"]),
        (LEVEL + jssm.Regression("price"), ("price", "promo")),
        (LEVEL + jssm.Regression("price"), "promo"),
        (LEVEL + jssm.Regression("price", "promo"), ["promo"]),
    ],
)
def test_exog_may_name_columns_whether_or_not_the_model_does(model, names):
    table = shop_table()
    written_out = LEVEL + jssm.Regression("price", "promo")
    expected = jssm.fit(written_out, table["y"].to_numpy(), exog=table[["price", "promo"]])
    fit = jssm.fit(model, table, exog=names)
    future = {"price": [1.0, 0.0], "promo": [0.0, 3.0]}
    assert_close(fit.loglik, expected.loglik)
    assert_close(fit.forecast(2, exog=future).mean, expected.forecast(2, exog=future).mean)


@pytest.mark.parametrize(
    ("model", "y", "names", "words"),
    [
        (LEVEL, np.ones(9), ["price"], "y is no table"),
        (LEVEL, shop_table(), ["cost"], "cost"),
        (LEVEL, shop_table()[["ds", "y"]], ["y"], "a regressor cannot hold them"),
        (LEVEL, shop_table(), [1.0, 2.0], "must name its regressors"),
        (jssm.VARMA(2), shop_table(), ["price"], "name the regressors in the model"),
    ],
)
def test_columns_that_exog_cannot_name(model, y, names, words):
    with pytest.raises(jssm.InputError, match=words):
        jssm.fit(model, y, exog=names)


def test_a_pandas_series_of_fixed_values_is_matched_by_id():
    table = pd.concat([shop_table()[["ds", "y"]].assign(id=name) for name in "ab"])
    fit = jssm.fit(LEVEL, table, fixed={"noise.var": pd.Series({"c": 4.0, "b": 9.0, "a": 1.0})})
    assert dict(zip(fit.ids, fit.params["noise.var"], strict=True)) == {"a": 1.0, "b": 9.0}
    by_position = jssm.fit(LEVEL, table, fixed={"noise.var": pd.Series([9.0, 1.0])})
    assert by_position.params["noise.var"].tolist() == [9.0, 1.0]


def test_mistaken_options_are_named():
    with pytest.raises(jssm.InputError, match="what it is to predict"):
        jssm.fit(LEVEL, shop_table(), exog=["y"], target_col="y")
    with pytest.raises(jssm.InputError, match="executor must be"):
        jssm.fit(LEVEL, nile(), executor=concurrent.futures.ThreadPoolExecutor)
    with pytest.raises(jssm.InputError, match="got 'arrow'"):
        jssm.fit(LEVEL, nile()).forecast_table(1, library="arrow")
