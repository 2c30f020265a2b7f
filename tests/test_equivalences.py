"""Two routes to one answer agree, over random models, options and data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from tests.judge import assert_close
from tests.series import seasonal_series

STEPS = 48


class Draw(NamedTuple):
    """One model twice: as wanted, and with other constants that `fixed` sets right."""

    model: jssm.Model
    other: jssm.Model
    fixed: dict
    y: list
    exog: dict
    transform: str | None


def draw(seed):
    rng = np.random.default_rng(seed)
    var, period = rng.choice([0, 0.01]), rng.uniform(5, 9)
    trends = [
        (jssm.Level(), jssm.Level(), {}),
        (jssm.Trend(slope_var=var), jssm.Trend(slope_var=1), {"trend.slope_var": var}),
        (jssm.ARIMA((1, 1, 0), ar=0.3), jssm.ARIMA((1, 1, 0)), {"arima.ar": [0.3]}),
    ]
    rests = [
        (jssm.Cycle(period), jssm.Cycle(3), {"cycle.period": period}),
        (jssm.Regression("x", var=0.02), jssm.Regression("x", var=0), {"regression.var": [0.02]}),
        (jssm.Seasonal(4, var=0), jssm.Seasonal(4), {"seasonal.var": 0}),
        (jssm.Regression("x"), jssm.Regression("x"), {}),
    ]
    (a, b, first), (c, d, second) = trends[seed % 3], rests[seed % 4]
    y = [60 + seasonal_series(10 * seed + i, n) for i, n in enumerate((STEPS, 30, 41))]
    for one in y:
        one[rng.random(len(one)) < rng.choice([0, 0.1])] = np.nan
    exog = {"x": [rng.normal(size=len(one)) for one in y]} if seed % 2 else {}
    noise, transform = jssm.Noise(), rng.choice([None, "log"])
    return Draw(a + c + noise, b + d + noise, first | second, y, exog, transform)


def regressors(case, index=None, steps=slice(None)):
    if index is None:
        return {name: [x[steps] for x in each] for name, each in case.exog.items()}
    return {name: each[index][steps] for name, each in case.exog.items()}


def outcome(fit, case):
    forecast = fit.forecast(3, exog=dict.fromkeys(case.exog, np.ones(3)))
    return fit.loglik, forecast.mean, forecast.std


@pytest.fixture(scope="module", params=range(4))
def fitted(request):
    case = draw(request.param)
    fit = jssm.fit(case.model, case.y, exog=case.exog, transform=case.transform)
    assert fit.converged.all()
    return case, fit


def test_fixed_by_argument_equals_fixed_in_the_constructor(fitted):
    case, fit = fitted
    other = jssm.fit(case.other, case.y, exog=case.exog, transform=case.transform, fixed=case.fixed)
    assert_close((outcome(other, case), other.aic), (outcome(fit, case), fit.aic), 1e-4)
    assert_close(*({k: x.mean for k, x in f.coefficients.items()} for f in (other, fit)), 1e-4)


def test_a_batch_equals_each_series_alone_and_the_pure_estimator(fitted):
    case, fit = fitted
    alone = jssm.fit(case.model, case.y[1], exog=regressors(case, 1), transform=case.transform)
    assert_close(outcome(alone, case), outcome(fit.select(1), case), 1e-5)
    z = np.log(case.y[1]) if case.transform else case.y[1]
    pure = jssm.mle(case.model, z, exog=regressors(case, 1))
    assert_close(pure.loglik - np.nansum(z) * bool(case.transform), alone.loglik)
    assert_close(case.model.loglik(alone.params, z, exog=regressors(case, 1)), pure.loglik)


def test_updates_equal_one_pass_and_a_loaded_fit_the_original(fitted, tmp_path):
    case, fit = fitted
    options = {"transform": case.transform, "fixed": fit.params}
    for cut in (1, 20):
        early, late = slice(cut), slice(cut, None)
        first = jssm.fit(
            case.model, [y[early] for y in case.y], exog=regressors(case, None, early), **options
        )
        first.save(tmp_path / "fit")
        for start in (first, jssm.load(tmp_path / "fit")):
            updated = start.update([y[late] for y in case.y], exog=regressors(case, None, late))
            assert updated.status.tolist() == fit.status.tolist()
            assert_close(outcome(updated, case), outcome(fit, case))


LEVEL = jssm.Level() + jssm.Noise()


def test_a_variance_held_at_zero_leaves_an_exact_line_degenerate():
    fit = jssm.fit(jssm.Trend() + jssm.Noise(), np.arange(20.0), fixed={"trend.slope_var": 0})
    assert fit.status == "degenerate"


def test_an_update_estimates_a_series_that_had_too_little():
    later = seasonal_series(0, 12)
    first = [np.zeros(30), [1.0], [np.nan], seasonal_series(1, 30)]
    fit = jssm.fit(LEVEL, first).update([later] * 4)
    whole = jssm.fit(LEVEL, [np.r_[y, later] for y in first[:3]])
    assert (
        fit.converged.all()
        and fit.params["noise.var"][3] == jssm.fit(LEVEL, first).params["noise.var"][3]
    )
    assert_close(fit.forecast(2).std[:3], whole.forecast(2).std, 1e-6)
    assert_close(fit.std_errors["level.var"][:3], whole.std_errors["level.var"], 1e-4)
    automatic = jssm.auto(first[:3:2]).update([later] * 2)
    assert (
        automatic.status.tolist() == ["converged"] * 2 and (automatic.forecast(1).std > 0.1).all()
    )


def test_an_update_that_cannot_be_right_says_so():
    assert jssm.fit(jssm.Level(0), [1.0, 1]).update([2.0]).status == "not_finite"
    pooled = jssm.fit(LEVEL, np.zeros((2, 9)), pooled=True).update([[1, 5, 2], [0, 3, 9]])
    assert pooled.status.tolist() == ["needs_refit"] * 2
    assert np.isnan(pooled.forecast(1).mean).all()


def test_a_posterior_keeps_its_digits_and_forward_derivatives_where_unit_roots_cluster():
    model = jssm.Level() + jssm.Seasonal(365.25, harmonics=2) + jssm.Noise()
    y = seasonal_series(0, 400)
    flat = dict.fromkeys(model.param_names, lambda var: -jnp.log(var))
    target = jssm.posterior(model, y, priors=flat)
    points = target.initial - np.arange(4)[:, None] * np.array([1, 1, 0])
    found = jax.jit(jax.vmap(target.log_density))(points)
    expected = jax.jit(jax.vmap(lambda x: model.loglik(target.params(x), y)))(points)
    assert_close(np.diff(found), np.diff(expected), 1e-6)
    slopes = [jax.jit(d(target.log_density))(points[0]) for d in (jax.jacfwd, jax.grad)]
    assert_close(*slopes, 1e-6)
