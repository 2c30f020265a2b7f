"""Every kind of model and of fit against every public member of `Fit`."""

import dataclasses
import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import jssm
from jssm.kalman.system import varying
from tests.combinations.cases import (
    CASES,
    FAMILIES,
    FUTURE,
    GAP,
    IS_HIGH,
    LATER,
    MODELS,
    NO_COMPONENTS,
    QUICK,
    REGIMES,
    STEPS,
    UNEVEN,
    Table,
    all_but,
)

TABLE = Table()
GAUSSIAN = {"needs Gaussian observations": FAMILIES}
LINEAR = {"needs a linear system": {"nonlinear"}}
ONE_REGIME = {"needs a model without regimes": REGIMES}
WITHOUT_REGIMES = {"has no regimes": all_but(*REGIMES)}
WITH_ERRORS = {"arima", "updated", "matern", "switching"}
NEXT = np.s_[STEPS : STEPS + 1]


def assert_near(found, expected, case, rtol=1e-6):
    single = case.options.get("dtype") == np.float32
    assert np.isfinite(found).any()
    assert_allclose(found, expected, max(rtol, 1e-3 * single), 1e-3 if single else 1e-8)


def on_model_scale(case, y):
    power = case.options.get("transform")
    return y if power is None else np.log(y) if power == "log" else (y**power - 1) / power


def ahead(case, **options):
    return case.fit.forecast(LATER, **case.inputs(FUTURE), **options)


def carried_on(case, values=None):
    return case.fit.update(case.y(FUTURE) if values is None else values, **case.inputs(FUTURE))


def first_output(values):
    return values if values.ndim == 2 else values[..., 0]


# What was fitted, and how


@TABLE.column()
def model(case):
    assert case.fit.model == case.model


@TABLE.column()
def history(case):
    assert_near(case.fit.history.whole.values(), on_model_scale(case, case.y()), case)


@TABLE.column()
def transform(case):
    power = case.options.get("transform")
    assert getattr(case.fit.transform, "power", None) == (0 if power == "log" else power)


@TABLE.column()
def backend(case):
    assert case.fit.backend in ("native", "scan")


@TABLE.column()
def ids(case):
    assert case.fit.ids.tolist() == [0, 1]


@TABLE.column()
def lengths(case):
    assert case.fit.lengths.tolist() == [STEPS, STEPS]


@TABLE.column()
def params(case):
    assert list(case.fit.params) == list(case.model.parameters())
    for name, values in case.fit.params.items():
        case.model.parameter(name).constraint.check(name, values[1])


@TABLE.column(quick={"logarithm"})
def loglik(case):
    y, own = case.y(series=1), {name: x[1] for name, x in case.fit.params.items()}
    expected = case.model.loglik(own, on_model_scale(case, y), **case.inputs(series=1))
    if case.fit.transform is not None:
        expected += (case.fit.transform.power - 1) * np.nansum(np.log(y))
    assert_near(case.fit.loglik[1], expected, case)


@TABLE.column()
def converged(case):
    assert case.fit.converged.all()


@TABLE.column()
def failed(case):
    assert not case.fit.failed.any()


@TABLE.column()
def iterations(case):
    assert (case.fit.iterations > 0).all()


@TABLE.column()
def status(case):
    assert case.fit.status.tolist() == ["converged"] * 2


@TABLE.column()
def reason(case):
    assert case.fit.reason.tolist() == [jssm.Status.CONVERGED.reason] * 2


@TABLE.column({"only from a fit with method='em'": all_but("em")})
def trace(case):
    assert (np.diff(case.fit.trace) >= 0).all()
    assert_near(case.fit.trace[:, -1], case.fit.loglik, case)


SAMPLED = {"only from a fit with method='gibbs'": all_but("gibbs")}


@TABLE.column(SAMPLED, quick={"gibbs"})
def draws(case):
    assert_near(case.fit.draws["noise.var"].mean((1, 2)), case.fit.params["noise.var"], case)


@TABLE.column(SAMPLED, quick={"gibbs"})
def rhat(case):
    assert_allclose(case.fit.rhat["noise.var"], 1, atol=0.05)


@TABLE.column(SAMPLED, quick={"gibbs"})
def ess(case):
    assert (case.fit.ess["noise.var"] > 20).all()


@TABLE.column({"needs a family with samples": all_but("sampled poisson")}, quick=())
def effective_samples(case):
    assert ((case.fit.effective_samples > 10) & (case.fit.effective_samples <= 20)).all()


@TABLE.column(quick={"arima", "loaded"})
def select(case):
    one = case.fit.select(1).forecast(LATER, **case.inputs(FUTURE, 1))
    assert_near(one.mean, ahead(case).mean[1], case)


@TABLE.column()
def take(case):
    swapped = case.fit.take([1, 0]).forecast(LATER, **case.inputs(FUTURE, [1, 0]))
    assert_near(swapped.std, ahead(case).std[::-1], case)


@TABLE.column()
def save(case):
    loaded = case.reloaded(case.fit).forecast(LATER, **case.inputs(FUTURE))
    assert_near(loaded.interval(), ahead(case).interval(), case)


# After the data


@TABLE.column()
def forecast(case):
    found, actual = ahead(case), case.y(FUTURE)
    (lower, upper), (inner_lower, inner_upper) = found.interval(0.9999), found.interval(0.5)
    assert ((lower <= actual) & (actual <= upper)).all()
    assert ((lower < inner_lower) & (inner_lower < inner_upper) & (inner_upper < upper)).all()
    assert (found.std < 2 * np.nanstd(case.y(), 1, keepdims=True)).all()


@TABLE.column(quick={"arima", "logarithm"})
def sample_paths(case):
    paths, expected = case.fit.sample_paths(LATER, 400, **case.inputs(FUTURE)), ahead(case)
    assert (np.abs(paths.mean(1) - expected.mean) < 4.5 * expected.std / 400**0.5).all()
    assert_allclose(paths.std(1), expected.std, rtol=0.25)


@TABLE.column(quick=QUICK | {"gibbs"})
def total(case):
    """The steps are positively correlated, and the series hardly at all."""
    by_step, inputs = ahead(case), case.inputs(FUTURE)
    over_time = case.fit.total(LATER, **inputs)
    assert_near(over_time.mean, by_step.mean.sum(1), case)
    assert (over_time.std > 0.8 * np.sqrt((by_step.std**2).sum(1))).all()
    assert (over_time.std < 1.05 * by_step.std.sum(1)).all()
    if "times" in inputs:
        inputs["times"] = inputs["times"].max(0)
        by_step = case.fit.forecast(LATER, **inputs)
    across = case.fit.total(LATER, across="series", **inputs)
    assert_near(across.mean, by_step.mean.sum(0), case)
    assert_allclose(across.std, np.sqrt((by_step.std**2).sum(0)), 0.4)
    lower, upper = across.interval(0.8)
    assert_allclose(upper - lower, 2.56 * across.std, 0.25)


@TABLE.column()
def total_table(case):
    table = case.fit.total_table(LATER, quantiles=0.9, **case.inputs(FUTURE))
    expected = case.fit.total(LATER, **case.inputs(FUTURE)).quantile(0.9)
    assert_near(table["q_90"].to_numpy(), expected.ravel(), case)


@TABLE.column({"needs a sum of components": NO_COMPONENTS})
def explain(case):
    table = case.fit.explain(LATER, **case.inputs(FUTURE), library="pandas")
    forecast, *parts = table.loc[:, "forecast":].to_numpy().T
    assert_near(forecast, ahead(case).mean.ravel(), case)
    assert_near(sum(parts), forecast, case)
    assert_allclose(parts[0], forecast, 0.15)  # The first part is the level.


@TABLE.column()
def update(case):
    """The first new value is predicted as it was forecast; with a family or draws, nearly so."""
    later, expected = carried_on(case), ahead(case)
    exact = case.model.family is None and "draws" not in case.options
    assert later.lengths.tolist() == [STEPS + LATER] * 2 and (later.loglik < case.fit.loglik).all()
    assert_near(later.fitted().mean[:, STEPS], expected.mean[:, 0], case, 1e-6 if exact else 0.05)


@TABLE.column()
def update_table(case):
    values = case.y(FUTURE)
    values[1, -1] = case.raised(values[1, -1])
    table = case.reloaded(carried_on(case, values)).update_table(library="pandas")
    assert table["action"].to_list() == ["appended"] * 2 * LATER
    expected, alerts = (table.filter(like=name).to_numpy() for name in ("expected", "alert"))
    rtol = 0.01 if "draws" in case.options else 1e-6
    assert_near(expected[::LATER].ravel(), ahead(case).mean[:, 0].ravel(), case, rtol)
    assert alerts[-1].all() and alerts[:-1].mean() < 0.1


@TABLE.column(ONE_REGIME, quick={"arima", "logarithm", "poisson", "var", "uneven times"})
def events_table(case):
    values = case.y(FUTURE)
    first_output(values)[1, 2] = case.raised(first_output(values)[1, 2])
    later = carried_on(case, values)
    table = later.events_table(library="pandas")
    strongest = table.loc[table["score"].idxmax()]
    assert (strongest["unique_id"], strongest["kind"]) == (1, "spike")
    assert strongest["ds"] == later.history.whole.times()[1, STEPS + 2]
    rises = np.ravel(values[1, 2] - case.y(FUTURE)[1, 2])
    assert strongest["size"] == pytest.approx(rises[0], rel=0.4)


@TABLE.column({"a sampler has none": {"gibbs"}})
def refit(case):
    y, inputs = case.y(np.s_[:]), case.inputs(np.s_[:])
    found, fresh = case.fit.refit(y, **inputs), jssm.fit(case.model, y, **inputs, **case.options)
    assert found.converged.all() and found.loglik.dtype == fresh.loglik.dtype
    assert_near(found.loglik, fresh.loglik, case, 1e-4)


@TABLE.column(
    GAUSSIAN | LINEAR | ONE_REGIME | {"needs even steps": UNEVEN},
    quick={"arima", "regression", "factor"},
)
def news(case):
    new, after = case.inputs(NEXT), case.inputs(np.s_[STEPS + 1 : STEPS + 2])
    new.pop("times", None)
    found = case.fit.news(case.y(NEXT), **new, future_exog=after.get("exog"))
    later = case.fit.update(case.y(NEXT), **new).forecast(1, **after)
    assert_near(found.impacts[found.series == 1].sum(0), (found.after - found.before)[1], case)
    rtol = 0.01 if "draws" in case.options else 1e-6
    assert_near(found.after, on_model_scale(case, later.median), case, rtol)


@TABLE.column(LINEAR | ONE_REGIME, quick={"arima", "var", "uneven times"})
def impulse_responses(case):
    own = {name: x[1] for name, x in case.fit.params.items()}
    found = case.fit.impulse_responses(3, cumulative=True).mean[1]
    system = case.model.system(own, **case.inputs(series=1))
    if "times" in case.columns:  # No gap follows the last step, so the one before it stands in.
        system = dataclasses.replace(system, **{k: x[:-1] for k, x in varying(system).items()})
    expected = jssm.impulse_responses(system, 3, cumulative=True)
    assert np.abs(found).max() > 0
    assert_near(found, expected, case)


@TABLE.column(LINEAR | ONE_REGIME, quick={"arima", "var", "uneven times"})
def variance_decomposition(case):
    shares = case.fit.variance_decomposition(4)
    assert (shares >= 0).all() and (shares.sum(-1) < 1 + 1e-6).all()
    assert (shares.sum(-1)[:, -1] > 0).all()


# Within the data


@TABLE.column()
def components(case):
    total, y = sum(part.mean for part in case.fit.components().values()), case.y()
    if case.model.family is None or case.model.family.is_additive:
        assert_near(total + 0 * y, on_model_scale(case, y), case)
    else:  # They add up to the signal.
        y = np.delete(y / case.columns.get("hours", np.ones_like(y))[:, :STEPS], GAP, 1)
        assert stats.spearmanr(np.delete(total, GAP, 1)[1], y[1]).statistic > 0.5


@TABLE.column()
def states(case):
    found = case.fit.states()
    assert found.mean.shape == (2, STEPS, case.model.traits.states)
    assert np.isfinite(found.std).all() and found.std[:, GAP].max() > 0
    assert np.ptp(found.mean, axis=1).max() > 0


@TABLE.column()
def fitted(case):
    (lower, upper), y = case.fit.fitted().interval(0.9), case.y()
    assert 0.75 < ((lower <= y) & (y <= upper))[:, GAP + 1 :].mean() < 1


@TABLE.column()
def residuals(case):
    expected = case.fit.fitted()
    centre = expected.mean if case.fit.transform is None else on_model_scale(case, expected.median)
    assert_near(case.fit.residuals(), on_model_scale(case, case.y()) - centre, case)
    assert np.nanstd(case.fit.residuals(standardised=True)) == pytest.approx(1, abs=0.2)


@TABLE.column()
def impute(case):
    found = case.fit.impute()
    assert_near(np.delete(found.mean, GAP, 1), np.delete(case.y(), GAP, 1), case)
    assert (np.abs(found.mean - case.values[:, :STEPS]) < 4 * found.std)[:, GAP].all()
    assert not np.delete(found.std, GAP, 1).any()


@TABLE.column({"needs a fit with uneven times": all_but(*UNEVEN)})
def interpolate(case):
    """At the time of the gap it imputes, and after the data it forecasts."""
    found = case.fit.interpolate(**{"times": [1.5]} | case.inputs([GAP, STEPS]))
    imputed, forecast = case.fit.impute(), ahead(case)
    assert_near(found.mean.T, [imputed.mean[:, GAP], forecast.mean[:, 0]], case)
    assert_near(found.std.T, [imputed.std[:, GAP], forecast.std[:, 0]], case)


@TABLE.column(WITHOUT_REGIMES)
def regimes(case):
    smoothed, filtered = case.fit.regimes(), case.fit.regimes(filtered=True)
    assert_near(smoothed.sum(2), 1, case)
    assert_near(smoothed[:, -1], filtered[:, -1], case)
    assert ((smoothed[..., 1] > 0.5) == IS_HIGH[:STEPS]).mean() > 0.8


@TABLE.column(WITHOUT_REGIMES)
def forecast_regimes(case):
    unseen = carried_on(case, np.nan * case.y(FUTURE))
    assert_near(case.fit.forecast_regimes(LATER), unseen.regimes()[:, STEPS:], case)


@TABLE.column(WITHOUT_REGIMES)
def regime_transitions(case):
    assert_near(case.fit.regime_transitions(), case.fit.params["switching.transition"], case)


@TABLE.column(WITHOUT_REGIMES)
def regime_durations(case):
    staying = np.diagonal(case.fit.regime_transitions(), axis1=1, axis2=2)
    assert_near(case.fit.regime_durations(), 1 / (1 - staying), case)


@TABLE.column(WITHOUT_REGIMES)
def regimes_table(case):
    table, expected = case.fit.regimes_table(), case.fit.regimes()
    assert_near(table["regime_1"].to_numpy(), expected[..., 1].ravel(), case)
    assert table["regime"].to_list() == expected.argmax(2).ravel().tolist()


@TABLE.column()
def coefficients(case):
    truths = {
        CASES["regression"]: {"price": 2, "intervention": 0},
        CASES["switching"]: {"price": 2},
        CASES["matern"]: {"price": 2},
    }
    truth = truths.get(case, {})
    assert case.fit.coefficients.keys() == truth.keys()
    for name, effect in case.fit.coefficients.items():
        assert (np.abs(effect.mean - truth[name]) < 3 * effect.std).all()


@TABLE.column(ONE_REGIME | {"has no Cycle": all_but("cycle")})
def cycle(case):
    assert_allclose(case.fit.cycle().amplitude.mean.mean(1), 3, atol=0.5)


@TABLE.column(ONE_REGIME | {"has no Trend": all_but("structural")})
def mean_slope(case):
    found = case.fit.mean_slope(10, 40).mean
    assert_near(found, case.fit.states().mean[:, 9:40, 1].mean(1), case)


@TABLE.column(GAUSSIAN)
def periodogram(case):
    spectra = case.fit.periodogram()
    y, seen = first_output(on_model_scale(case, case.y()))[1], np.arange(STEPS) != GAP
    times = case.columns["times"][1, :STEPS] if "times" in case.columns else np.arange(STEPS)
    angles = 2 * np.pi * spectra.frequency[1, :-1]  # The last is degenerate on even times.
    expected = signal.lombscargle(times[seen] - times[0], y[seen] - y[seen].mean(), angles)
    assert_near(first_output(spectra.data)[1, :-1], expected, case)
    assert np.isfinite(spectra.fit).all() and np.isfinite(spectra.residual).all()


@TABLE.column(GAUSSIAN | ONE_REGIME | {"needs a sum of components": NO_COMPONENTS})
def least_squares(case):
    fit = case.fit.least_squares()
    errors = fit.components()["noise"].mean / case.inputs().get("relative_var", 1)
    assert fit.converged.all() and np.nanstd(errors) > 0
    assert np.abs(errors.mean(1)).max() < 1e-3 * errors.std()  # The normal equation of a constant.


@TABLE.column(ONE_REGIME)
def auxiliary_residuals(case):
    found = case.fit.auxiliary_residuals()
    assert len(found) > 1 and found["outlier"].shape == case.y().shape
    assert np.nanstd(found.pop("outlier")) == pytest.approx(1, abs=0.25)
    assert all(0.2 < np.nanmean(x**2) < 2 for x in found.values())


def planted(case, steps):
    """Return the fit after new data in which the first output of series 1 is raised."""
    values = case.y(FUTURE)
    first_output(values)[1, steps] = case.raised(first_output(values)[1, steps])
    when = case.columns["times"][1, STEPS + 2] if "times" in case.columns else STEPS + 3
    return carried_on(case, values), (1, pytest.approx(when), 0)


@TABLE.column(ONE_REGIME)
def outliers(case):
    fit, expected = planted(case, 2)
    largest = max(fit.outliers(), key=lambda event: event.score)
    assert (largest.series, largest.time, largest.output) == expected


@TABLE.column(ONE_REGIME)
def breaks(case):
    fit, expected = planted(case, np.s_[2:])
    largest = max(fit.breaks(), key=lambda event: event.score)
    assert (largest.series, largest.time, largest.output) == expected


# Judging a fit


@TABLE.column(quick=WITH_ERRORS)
def std_errors(case):
    errors, edges = case.fit.std_errors, case.fit.on_boundary
    assert list(errors) == [
        x for x in case.model.param_names if x not in case.options.get("fixed", ())
    ]
    for name, error in errors.items():
        assert_array_equal(np.isnan(error), edges[name])
    assert any((error > 0).any() for error in errors.values())


@TABLE.column(quick=WITH_ERRORS)
def on_boundary(case):
    for name, flags in case.fit.on_boundary.items():
        if name.endswith("var"):
            assert_array_equal(flags, case.fit.params[name] < 1e-7)


@TABLE.column(quick=WITH_ERRORS)
def param_intervals(case):
    wide, narrow = case.fit.param_intervals(0.99), case.fit.param_intervals(0.8)
    for name, error in case.fit.std_errors.items():
        ends = wide[name][0], narrow[name][0], case.fit.params[name], narrow[name][1], wide[name][1]
        assert (np.diff(ends, axis=0) > 0)[:, error > 0].all()


@TABLE.column(
    GAUSSIAN | {"needs a search for each series alone": {"gibbs", "pooled", "shared"}},
    quick={"arima"},
)
def with_errors(case):
    robust = case.fit.with_errors("sandwich").std_errors
    ratios = np.hstack([(robust[name] / x)[x > 0] for name, x in case.fit.std_errors.items()])
    assert (ratios != 1).all() and 0.5 < np.median(ratios) < 2


def counted(case):
    """Return the parameters and the diffuse states."""
    free = set(case.model.param_names) - set(case.options.get("fixed", ()))
    sizes = (case.model.parameter(name).constraint.size for name in free)
    return sum(sizes) + case.model.traits.diffuse_states


@TABLE.column()
def aic(case):
    assert_near(case.fit.aic, 2 * counted(case) - 2 * case.fit.loglik, case)


@TABLE.column()
def aicc(case):
    size, values = counted(case), np.isfinite(case.y(series=0)).sum()
    assert_near(case.fit.aicc, case.fit.aic + 2 * size * (size + 1) / (values - size - 1), case)


@TABLE.column()
def bic(case):
    assert_near(case.fit.bic, counted(case) * np.log(STEPS - 1) - 2 * case.fit.loglik, case)


@TABLE.column()
def diagnostics(case):
    found, errors = case.fit.diagnostics(), first_output(case.fit.residuals(standardised=True))[1]
    expected = stats.jarque_bera(errors[np.isfinite(errors)]).statistic
    assert_near(np.ravel(found.normality.statistic[1])[0], expected, case)
    assert all(((test.pvalue > 0) & (test.pvalue <= 1)).all() for test in found)


# Text and tables


@TABLE.column(quick=WITH_ERRORS)
def summary(case):
    text = case.fit.select(1).summary()
    assert all(name in text for name in case.model.param_names) and "converged" in text
    assert "2 series" in case.fit.summary()


@TABLE.column()
def params_table(case):
    table, sizes = case.fit.params_table(), (x[0].size for x in case.fit.params.values())
    assert table.shape == (2, 3 + sum(sizes))
    assert_near(table["loglik"].to_numpy(), case.fit.loglik, case)


@TABLE.column()
def forecast_table(case):
    table = case.fit.forecast_table(LATER, level=0.8, **case.inputs(FUTURE))
    assert_near(table["upper_80"].to_numpy(), ahead(case).interval(0.8)[1].ravel(), case)


@TABLE.column()
def fitted_table(case):
    table = case.fit.fitted_table()
    assert_near(table["fitted"].to_numpy(), case.fit.fitted().mean.ravel(), case)
    assert_near(table["y"].to_numpy(), case.y().ravel(), case)


@TABLE.column()
def components_table(case):
    table = case.fit.components_table()
    for name, part in case.fit.components().items():
        assert_near(table[name].to_numpy(), part.mean.ravel(), case)


@pytest.mark.parametrize(("case", "member"), TABLE.cells(CASES))
def test_it_works_or_is_refused(case, member):
    TABLE[member].run(case)


def test_the_table_has_every_public_member():
    assert TABLE.keys() == {name for name in dir(jssm.Fit) if not name.startswith("_")}


def test_the_table_has_every_kind_of_model():
    def terms(model):
        return model, model.family, *model.components

    used = {type(term) for case in MODELS.values() for term in terms(case.model)}
    exports = (getattr(jssm, name) for name in jssm.__all__)
    bases = jssm.Model, jssm.Family
    kinds = {x for x in exports if inspect.isclass(x) and issubclass(x, bases)}
    assert kinds - used == {jssm.Model, jssm.Component, jssm.Family}  # These are abstract.
