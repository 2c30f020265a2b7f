"""Every kind of model against every way to use one, other than the members of `Fit`."""

import inspect

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jssm
from jssm.cli import model_text
from jssm.sktime import Forecaster
from tests.combinations.cases import (
    CASES,
    FAMILIES,
    FUTURE,
    LATER,
    MODELS,
    NO_COMPONENTS,
    REGIMES,
    SEVERAL_OUTPUTS,
    STEPS,
    UNEVEN,
    Table,
    all_but,
)

TABLE, PLOTS = Table(), Table()
GAUSSIAN = {"Gaussian observations": FAMILIES}
LINEAR = {"needs a linear system": {"nonlinear"}}
ONE_REGIME = {"needs a model without regimes": REGIMES}
WHOLE = np.s_[:]


def plain(case):
    """Return the case's fit without any transform, which the pure functions do not take."""
    return CASES["loaded"].fit if "transform" in case.options else case.fit


def refitted(case, **options):
    return jssm.fit(case.model, case.y(), **case.inputs(), **case.options, **options)


def second(values):
    return {name: x[1] for name, x in values.items()}


@TABLE.column(quick={"ets", "var", "logarithm"})
def fit(case):
    """A series that had no estimate gets the one of a cold fit, and the other keeps its own."""
    start = {name: np.stack([x[0], np.nan * x[1]]) for name, x in case.fit.params.items()}
    assert_allclose(refitted(case, start=start).loglik, case.fit.loglik, atol=1e-4)


@TABLE.column(LINEAR | ONE_REGIME, quick={"ets"})
def fit_by_em(case):
    found = refitted(case, method="em", finish=True)
    assert (np.diff(found.trace) >= 0).all() and found.converged.all()
    assert_allclose(found.loglik, case.fit.loglik, atol=0.05)


@TABLE.column(GAUSSIAN | LINEAR | ONE_REGIME, quick=())
def fit_by_gibbs(case):
    found = refitted(case, method="gibbs", chains=1, draws=100, warmup=100)
    assert all(np.isfinite(x).all() and x.std() > 0 for x in found.draws.values())
    assert_allclose(found.loglik, case.fit.loglik, rtol=0.1)
    assert np.isfinite(found.forecast(LATER, **case.inputs(FUTURE)).interval()).all()


@TABLE.column(quick=())
def fit_in_a_pool(case):
    found = refitted(case, pooled=True)
    assert found.converged.all() and all((x[0] == x[1]).all() for x in found.params.values())
    assert 0 < case.fit.loglik.sum() - found.loglik.sum() < 20


@TABLE.column(quick={"ets"})
def mle(case):
    found = jssm.mle(case.model, case.y(series=1), **case.inputs(series=1))
    assert found.converged and found.loglik == pytest.approx(plain(case).loglik[1], abs=1e-4)


@TABLE.column(LINEAR | ONE_REGIME, quick={"known variances"})
def em(case):
    found = jssm.em(case.model, case.y(series=1), **case.inputs(series=1), finish=True)
    assert found.converged and found.loglik == pytest.approx(plain(case).loglik[1], abs=0.05)


@TABLE.column(LINEAR | ONE_REGIME, quick=())
def em_step(case):
    y, inputs = case.y(series=1), case.inputs(series=1)
    best = second(plain(case).params)
    before = {name: x if name == "switching.transition" else 0.8 * x for name, x in best.items()}
    after = jssm.em_step(case.model, before, y, **inputs)
    assert case.model.loglik(after, y, **inputs) > case.model.loglik(before, y, **inputs)


@TABLE.column(GAUSSIAN | LINEAR | ONE_REGIME, quick=())
def gibbs(case):
    sizes = {"chains": 1, "draws": 100, "warmup": 100}
    y, inputs = case.y(series=1), case.inputs(series=1)
    found = jssm.gibbs(jax.random.key(0), case.model, y, **inputs, **sizes)
    assert found.loglik == pytest.approx(plain(case).loglik[1], rel=0.1)


@TABLE.column(quick={"var"})
def pure_methods(case):
    fit, y = plain(case), case.y(series=1)
    states = case.model.smooth(second(fit.params), y, **case.inputs(series=1))
    assert_allclose(states.mean, fit.states().mean[1], atol=1e-6)
    assert states.loglik == pytest.approx(fit.loglik[1])
    found = case.model.forecast(second(fit.params), y, LATER, **case.inputs(WHOLE, 1))
    expected = fit.forecast(LATER, **case.inputs(FUTURE))
    assert_allclose(
        np.ravel([found.mean, found.std]), np.ravel([expected.mean[1], expected.std[1]])
    )


@TABLE.column(quick={"ets"})
def posterior(case):
    target = jssm.posterior(case.model, case.y(series=1), **case.inputs(series=1))
    density = jax.jit(jax.value_and_grad(target.log_density))
    value, slope = jax.device_get(density(target.initial))
    step = 1e-6 * slope / np.linalg.norm(slope)
    assert float(density(target.initial + step)[0] - value) == pytest.approx(slope @ step, rel=1e-3)


@TABLE.column(
    quick={"regression", "poisson", "var", "uneven times", "known variances", "logarithm"}
)
def backtest(case):
    found = jssm.backtest(case.model, case.y(WHOLE), LATER, **case.inputs(WHOLE), **case.options)
    expected = case.fit.forecast(LATER, **case.inputs(FUTURE)).mean
    assert_allclose(found.forecast_table()["forecast"], expected.ravel(), rtol=1e-4)
    assert np.isfinite([found.mase, found.crps, found.coverage]).all()


@TABLE.column(quick={"uneven times"})
def holdout_loss(case):
    y, inputs = case.y(WHOLE, 1), case.inputs(WHOLE, 1)
    found = jssm.holdout_loss(case.model, y, LATER, loss="squared_error", **inputs)
    errors = y[FUTURE] - plain(case).forecast(LATER, **case.inputs(FUTURE)).mean[1]
    step = np.diff(y[:STEPS][np.isfinite(y[:STEPS]).reshape(STEPS, -1).all(1)], axis=0).std(0)
    assert found.valid and found.loss == pytest.approx(((errors / step) ** 2).mean(), rel=1e-3)


@TABLE.column(quick={"known variances"})
def tune(case):
    name = next(x for x in case.model.param_names if x.endswith(("var", "cov", "q")))
    usual = plain(case).params[name].mean(0)

    def setup(log_factor):
        return {"fixed": {name: usual * jax.numpy.exp(log_factor)}}

    y, inputs = case.y(WHOLE), case.inputs(WHOLE)
    first = 1.0 if case.model.traits.has_regimes else 4.0  # Much more noise would hide the regimes.
    found = jssm.tune(case.model, y, setup, first, horizon=LATER, steps=2, **inputs)
    assert not found.failed.any() and found.losses[-1] < found.losses[0]


# The adapter has no argument for uneven times or known variances.
@TABLE.column(
    {"a model of one output": SEVERAL_OUTPUTS}, quick={"regression", "logarithm", "poisson"}
)
def sktime(case):
    def table(steps, columns):
        index = pd.MultiIndex.from_product([["a", "b"], np.arange(STEPS + LATER)[steps]])
        values = {name: x.reshape(2, len(index) // 2, -1)[..., 0].ravel() for name, x in columns}
        return pd.DataFrame(values, index) if values else None

    past, future = (case.inputs(x).get("exog", {}) for x in (np.s_[:STEPS], FUTURE))
    forecaster = Forecaster(case.model, transform=case.options.get("transform"))
    forecaster.fit(table(np.s_[:STEPS], [("y", case.y())]), table(np.s_[:STEPS], past.items()))
    found = forecaster.predict_interval(range(1, LATER + 1), table(FUTURE, future.items()), 0.8)
    fit = jssm.fit(case.model, case.y(), exog=past or None, **case.options)
    expected = fit.forecast(LATER, exog=future or None).interval(0.8)
    assert_allclose(found.T, np.reshape(expected, (2, -1)), rtol=1e-6)


NO_TEXT = {"multivariate", "linear gaussian", "custom", "nonlinear", "own component"}


@TABLE.column({"unknown term": NO_TEXT}, quick=CASES)
def command(case):
    text = case.text or ("level + noise" if type(case.model).__name__ == "Sum" else None)
    if any(case is MODELS[name] for name in NO_TEXT):
        text = type(case.model.components[0] if text else case.model).__name__
    assert model_text.parse(text) == case.model


@pytest.mark.parametrize(("case", "entry"), TABLE.cells(MODELS))
def test_it_works_or_is_refused(case, entry):
    TABLE[entry].run(case)


def test_the_table_has_every_function_that_takes_a_model():
    functions = {x: getattr(jssm, x) for x in jssm.__all__ if inspect.isfunction(getattr(jssm, x))}
    takers = {name for name, x in functions.items() if "model" in inspect.signature(x).parameters}
    assert takers - TABLE.keys() == {"load"}  # That is checked with `Fit.save`.


def assert_drawn(figure, values):
    """Some line of the figure shows just these values."""
    lines = [np.asarray(line.get_ydata(), float) for axis in figure.axes for line in axis.lines]
    plt.close(figure)
    values = values.reshape(len(values), -1)[:, 0]
    assert np.isfinite(values).any()
    assert any(x.shape == values.shape and np.allclose(x, values, equal_nan=True) for x in lines)


SOME = {"cycle", "poisson", "var", "logarithm"}


@PLOTS.column(quick=SOME)
def forecast(case):
    figure = jssm.plot.forecast(case.fit, LATER, 1, **case.inputs(FUTURE, 1))
    assert_drawn(figure, case.fit.forecast(LATER, **case.inputs(FUTURE)).mean[1])


@PLOTS.column(quick=SOME)
def overview(case):
    figure = jssm.plot.overview(case.fit, LATER, **case.inputs(FUTURE))
    assert_drawn(figure, case.fit.forecast(LATER, **case.inputs(FUTURE)).mean[1])


@PLOTS.column({"needs a sum of components": NO_COMPONENTS}, quick=SOME)
def explanation(case):
    figure = jssm.plot.explanation(case.fit, LATER, 1, **case.inputs(FUTURE, 1))
    assert_drawn(figure, case.fit.forecast(LATER, **case.inputs(FUTURE)).mean[1])


@PLOTS.column(quick={"cycle"})
def components(case):
    first = next(iter(case.fit.components().values()))
    assert_drawn(jssm.plot.components(case.fit, 1), first.mean[1])


@PLOTS.column({"has no regimes": all_but(*REGIMES)})
def regimes(case):
    assert_drawn(jssm.plot.regimes(case.fit, 1), case.fit.regimes()[1, :, 1])


@PLOTS.column(quick={"logarithm"})
def diagnostics(case):
    assert_drawn(jssm.plot.diagnostics(case.fit, 1), case.fit.residuals(standardised=True)[1])


@PLOTS.column(GAUSSIAN, quick={"logarithm"})
def spectra(case):
    assert_drawn(jssm.plot.spectra(case.fit, 1), case.fit.periodogram().data[1])


@PLOTS.column({"only from a fit with method='em'": all_but("em")})
def trace(case):
    assert_drawn(jssm.plot.trace(case.fit, 1), case.fit.trace[1, : case.fit.iterations[1] + 1])


@PLOTS.column(
    LINEAR | ONE_REGIME | {"needs a search for each series": {"pooled", "shared"}}, quick={"arima"}
)
def impulse_responses(case):
    figure = jssm.plot.impulse_responses(case.fit, 4, 1)
    assert_drawn(figure, case.fit.impulse_responses(4).mean[1])


@PLOTS.column(LINEAR | ONE_REGIME, quick={"var"})
def variance_decomposition(case):
    figure = jssm.plot.variance_decomposition(case.fit, 4, 1)
    heights = [bar.get_height() for bar in figure.axes[0].patches[:4]]
    plt.close(figure)
    assert_allclose(heights, case.fit.variance_decomposition(4)[1, :, 0, 0], atol=1e-6)


@PLOTS.column(
    {
        "must be a jssm.System": {"nonlinear"},
        "must be constant": UNEVEN,
        "a system for each regime": REGIMES,
    },
    quick={"arima"},
)
def eigenvalues(case):
    system = case.model.system(second(case.fit.params), **case.inputs(series=1))
    figure = jssm.plot.eigenvalues(system)
    drawn = np.sort(figure.axes[0].lines[1].get_xdata())
    plt.close(figure)
    assert_allclose(drawn, np.sort(np.linalg.eigvals(system.transition).real), atol=1e-6)


@pytest.mark.parametrize(("case", "plot"), PLOTS.cells(CASES))
def test_a_plot_shows_the_result_or_is_refused(case, plot):
    PLOTS[plot].run(case)


def test_the_table_has_every_plot():
    assert PLOTS.keys() == set(jssm.plot.__all__) - {"impact"}  # That takes no fit.
