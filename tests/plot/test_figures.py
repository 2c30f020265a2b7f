import matplotlib
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.stattools import acf

import jssm
from tests.series import nile

matplotlib.use("agg")

# Matplotlib would take the text between the dollar signs for a formula, and fail to parse it.
NAME = "from $5_ to $9"


@pytest.fixture(scope="module")
def fit():
    model = jssm.Level(name=NAME) + jssm.Cycle(10, var=5) + jssm.Noise()
    return jssm.fit(model, pd.Series(nile(), pd.date_range("2000", periods=100)), method="em")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    matplotlib.pyplot.close("all")


def test_a_forecast_follows_the_dates_of_the_data(fit):
    _, forecast = jssm.plot.forecast(fit, 5).axes[0].lines
    np.testing.assert_array_equal(forecast.get_ydata(), fit.forecast(5).mean)
    assert forecast.get_xdata()[0] == np.datetime64("2000-04-10")


def test_a_cycle_has_panels_for_its_amplitude_and_phase(fit):
    labels = [panel.get_ylabel() for panel in jssm.plot.components(fit).axes]
    assert labels == ["data", NAME, "cycle", "noise", "cycle\namplitude", "cycle\nphase (rad)"]


def test_diagnostics_show_the_residuals_and_their_autocorrelations(fit):
    over_time, _, _, by_lag = jssm.plot.diagnostics(fit, lags=5).axes
    residuals = fit.residuals(standardised=True)
    np.testing.assert_array_equal(over_time.lines[0].get_ydata(), residuals)
    expected = acf(residuals[np.isfinite(residuals)], nlags=5)[1:]
    np.testing.assert_allclose(by_lag.containers[0].datavalues, expected)


def test_spectra_show_the_periodogram(fit):
    _, _, residual = jssm.plot.spectra(fit).axes[0].lines
    np.testing.assert_array_equal(residual.get_ydata(), fit.periodogram().residual)


def test_the_trace_ends_at_the_likelihood(fit):
    assert jssm.plot.trace(fit).axes[0].lines[0].get_ydata()[-1] == fit.loglik


def test_a_long_model_is_cut_short_in_a_title():
    rng = np.random.default_rng(0)
    exog = {f"regressor_{number}": rng.normal(size=40) for number in range(12)}
    model = jssm.Level() + jssm.Regression(*exog) + jssm.Noise()
    title = jssm.plot.diagnostics(jssm.fit(model, rng.normal(size=40), exog=exog)).get_suptitle()
    assert title.startswith("Level() + Regression('regressor_0', ")
    assert title.endswith(" ...")


def test_the_eigenvalues_are_titled_with_the_stability(fit):
    figure = jssm.plot.eigenvalues(fit.model.system(fit.params))
    assert "marginally stable" in figure.axes[0].get_title()


def test_an_overview_counts_the_statuses(fit):
    assert "1 converged" in jssm.plot.overview(fit).get_suptitle()


@pytest.mark.parametrize("name", ["components", "overview"])
def test_a_name_with_dollar_signs_is_drawn_as_text(fit, name):
    figure = getattr(jssm.plot, name)(fit)
    figure.canvas.draw()
    named = [text for text in figure.findobj(matplotlib.text.Text) if NAME in text.get_text()]
    assert named and not any(text.get_parse_math() for text in named)


def test_an_explanation_stacks_the_parts_under_their_own_names():
    rng = np.random.default_rng(0)
    exog = {name: rng.normal(size=46) for name in (NAME, "_hidden")}
    y = 50 + 3 * exog[NAME] - exog["_hidden"] + rng.normal(size=46)
    model = jssm.Level() + jssm.Regression(*exog) + jssm.Noise()
    fit = jssm.fit(model, y[:40], exog={name: x[:40] for name, x in exog.items()})
    future = {name: x[40:] for name, x in exog.items()}
    figure, table = jssm.plot.explanation(fit, 6, exog=future), fit.explain(6, exog=future)
    figure.canvas.draw()
    top, bottom = figure.axes
    np.testing.assert_allclose(top.lines[0].get_ydata(), table["forecast"])
    assert [text.get_text() for text in bottom.get_legend().get_texts()] == list(exog)
    heights = np.reshape([bar.get_height() for bar in bottom.patches], (2, 6))
    np.testing.assert_allclose(heights.sum(axis=0), table["forecast"] - table["level"])
