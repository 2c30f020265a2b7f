import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jssm
from jssm.batch.searches import descent, holdout
from jssm.batch.searches.separate import SeparateSeries
from tests.judge import assert_close

LEVEL = jssm.Level() + jssm.Noise()
RNG = np.random.default_rng(0)
Y = (RNG.uniform(0.3, 2, (24, 1)) * RNG.normal(size=(24, 30))).cumsum(1) + 2 * RNG.normal(
    size=(24, 30)
)


def test_tuning_lowers_the_loss_and_reports_series_that_fail():
    def setup(hyper):
        return {"fixed": {"noise.var": jnp.exp(hyper["log_noise"])}}

    found = jssm.tune(
        LEVEL,
        [*Y, [1.0, 2], [np.inf] * 30],
        setup,
        {"log_noise": -2.0},
        horizon=3,
        origins=2,
        steps=25,
    )
    assert found.failed.tolist() == [False] * 24 + [True] * 2
    assert (
        found.losses.min() < found.losses[0] - 0.05 and 1.5 < np.exp(found.hyper["log_noise"]) < 10
    )


def test_tuning_gains_nothing_from_a_series_that_fails():
    y = Y[:4].copy()
    y[0] *= 100
    y[0, -3:] += 1000

    def setup(hyper):
        def penalty(params):
            return jnp.where((hyper > 0.5) & (params["level.var"] > 100), jnp.nan, 0.0)

        return {"penalty": penalty}

    add_one = optax.stateless(lambda gradient, _: jnp.ones_like(gradient))
    found = jssm.tune(LEVEL, y, setup, 0.0, horizon=3, steps=1, optimizer=add_one)
    assert found.hyper == 0 and found.failed.tolist() == [True, False, False, False]
    assert found.losses[1] == pytest.approx(found.losses[0])


def test_tuning_with_a_line_search_reaches_the_minimum():
    def tuned(start, **options):
        return jssm.tune(LEVEL, Y, fix_noise, start, horizon=3, **options)

    def fix_noise(hyper):
        return {"fixed": {"noise.var": jnp.exp(hyper)}}

    found = tuned(0.0, steps=6, optimizer=optax.lbfgs())
    assert found.losses.min() < found.losses[0] - 0.01
    assert abs(found.losses[-1] - found.losses[-2]) < 1e-4


def walked(positions, y, setup, model=LEVEL, **options):
    """Return the result of steps to these positions, and the gradient at all but the last."""
    gradients, later = [], iter(positions[1:])

    def update(gradient, position):
        gradients.append(gradient)
        return next(later) - position

    options |= {"steps": len(positions) - 1, "optimizer": optax.stateless(update)}
    return jssm.tune(model, y, setup, positions[0], horizon=3, **options), np.array(gradients)


def loss_by_fit(y, arguments, model=LEVEL):
    """Return the mean log score of each series' last three values, in units of its steps."""
    past, future = y[:, :-3], y[:, -3:]
    forecast, unit = jssm.fit(model, past, **arguments).forecast(3), np.diff(past).std(1)[:, None]
    return -stats.norm.logpdf(future / unit, forecast.mean / unit, forecast.std / unit).mean()


def shrink(hyper):
    return {"penalty": jax.tree_util.Partial(weighted_level_var, jnp.exp(hyper))}


def weighted_level_var(weight, params):
    return weight * params["level.var"]


def test_losses_are_those_of_holdout_loss_and_gradients_its_finite_differences():
    model = jssm.Trend() + jssm.Noise()

    def setup(hyper):
        slope_var, scale, weight = jnp.exp(hyper)
        return {
            "fixed": {"trend.slope_var": slope_var / 100},
            "priors": {"noise.var": jssm.InverseGamma(2, scale)},
            "penalty": lambda params: weight * params["trend.level_var"],
        }

    y = Y[:5].copy()
    y[1, :4] = y[2, 9] = y[3, -2:] = y[4, :22] = np.nan  # The last has one origin that can be used.

    @jax.jit
    def expected(hyper):
        found = jax.vmap(lambda y: jssm.holdout_loss(model, y, 3, origins=2, **setup(hyper)))(y)
        return found.loss.sum() / found.valid.sum()

    positions = np.array([[0, 0, 0], [0.3, -0.2, 0.4], [0.5, 0.1, 0.2]])
    found, gradients = walked(positions, y, setup, model, origins=2)
    assert not found.failed.any()
    assert_close(found.losses, np.array([expected(hyper) for hyper in positions]), 1e-5)
    for hyper, gradient in zip(positions, gradients, strict=False):
        differences = [expected(hyper + step) - expected(hyper - step) for step in np.eye(3) / 50]
        np.testing.assert_allclose(gradient, 25 * np.array(differences), rtol=0.01)


def test_the_gradient_follows_a_mean_beside_a_regressor():
    model = jssm.ARIMA((1, 0, 0), constant=True) + jssm.Regression("x")
    x = 5 + np.cos(np.arange(30.0))
    y = np.diff(Y[:2], prepend=0) + 3 * x

    def setup(hyper):
        return {"fixed": {"arima.ar": jnp.tanh(hyper)}}

    found, gradients = walked([0.3, 0.303, 0.297], y, setup, model, exog={"x": x})
    assert gradients[0] == pytest.approx((found.losses[1] - found.losses[2]) / 0.006, rel=1e-3)


def test_a_second_call_compiles_nothing_yet_sees_what_setup_now_reads(compilations):
    outside = {"weight": 1.0}

    def tuned(steps):
        def setup(hyper):
            return {
                "priors": {"noise.var": lambda var: -jnp.exp(hyper) * var},
                "penalty": lambda params: outside["weight"] * params["level.var"],
            }

        return jssm.tune(LEVEL, Y[:4], setup, -2.0, horizon=3, steps=steps).losses

    with jssm.backend("scan"):  # Here XLA compiles all the work.
        first = tuned(steps=2)
        assert len(compilations) > 0
        compilations.clear()
        assert_close(tuned(steps=7)[:2], first[:2], 1e-5)
        assert len(compilations) == 0
    assert_close(tuned(steps=0), first[:1], 1e-5)
    outside["weight"] = 5.0
    assert abs(tuned(steps=0)[0] - first[0]) > 1e-3


def test_steps_go_on_from_the_last_optima_and_a_variance_can_leave_zero(monkeypatch):
    iterations, search = [], SeparateSeries.search

    def counted(*arguments):
        estimate, accurate = search(*arguments)
        iterations.append(estimate.iterations.mean())
        return estimate, accurate

    monkeypatch.setattr(SeparateSeries, "search", counted)
    found, _ = walked([8.0, -2.0, -2.0, -2.0], Y, shrink)
    assert iterations[2] < iterations[3] / 2  # The last step searches from the usual starts.
    assert np.median(jssm.fit(LEVEL, Y[:, :-3], **shrink(8.0)).params["level.var"]) < 1e-8
    assert found.losses[1] == pytest.approx(loss_by_fit(Y, shrink(-2.0)), rel=1e-4)


def test_a_step_cannot_win_on_a_peak_that_a_new_fit_would_not_find():
    def two_wells(tilt, params):
        share = params["level.var"] / (params["level.var"] + params["noise.var"])
        return 3000 * (share - 0.2) ** 2 * (share - 0.8) ** 2 + tilt * share

    def setup(tilt):
        return {"penalty": jax.tree_util.Partial(two_wells, tilt)}

    # At 10, the optima of the first step have the lowest loss of all, but are no longer the best.
    found, _ = walked([-40.0, 10.0, 40.0], Y[:8], setup)
    expected = [loss_by_fit(Y[:8], setup(tilt)) for tilt in (-40.0, 10.0, 40.0)]
    assert found.hyper == -40
    assert_close(found.losses, np.array(expected), 1e-5)


def test_parts_minibatches_and_single_precision_change_no_loss(monkeypatch):
    positions = [0.0, 0.5, 1.0]
    whole, gradients = walked(positions, Y, shrink)
    single, single_gradients = walked(positions, Y, shrink, dtype=np.float32)
    assert single.hyper.dtype == np.float32
    assert_close((single.losses, single_gradients), (whole.losses, gradients), 5e-3)

    sampled, _ = walked(positions, Y, shrink, batch_size=20, seed=1)
    samples = descent.samples(24, 20, 2, np.random.default_rng([1]))
    expected = [loss_by_fit(Y[rows], shrink(x)) for x, rows in zip(positions, samples, strict=True)]
    assert sampled.hyper == 1
    assert_close(sampled.losses, np.array(expected), 1e-4)

    monkeypatch.setattr(holdout, "_PART_VALUES", 300)
    in_parts, gradients_in_parts = walked(positions, Y, shrink)
    assert_close((in_parts.losses, gradients_in_parts), (whole.losses, gradients), 1e-9)


def test_a_setup_that_holds_nothing_has_the_loss_of_plain_fits():
    found = jssm.tune(LEVEL, Y, lambda _: {"penalty": None}, 1.0, horizon=3, steps=1)
    assert found.hyper == 1 and found.losses[1] == pytest.approx(loss_by_fit(Y, {}))


def test_counts_are_scored_by_their_probability_under_a_refit():
    model = jssm.Level() + jssm.NegativeBinomial(exposure="hours")
    rng = np.random.default_rng(0)
    hours = rng.uniform(1, 3, 30)
    y = rng.poisson(hours * np.exp(2 + 0.3 * rng.normal(size=30).cumsum())).astype(float)
    y[[5, -2]] = np.nan

    def setup(hyper):
        return {"fixed": {"counts.dispersion": jnp.exp(hyper)}}

    def expected(hyper):
        fit = jssm.fit(model, y[:-3], exog={"hours": hours[:-3]}, **setup(hyper))
        forecast = fit.forecast(3, exog={"hours": hours[-3:]})
        return -np.nanmean(np.log(forecast.cdf(y[-3:]) - forecast.cdf(y[-3:] - 1)))

    found, gradients = walked(np.array([-3.0, -3.0]), y, setup, model, exog={"hours": hours})
    assert found.losses[0] == pytest.approx(expected(-3.0), rel=1e-4)
    assert gradients[0] == pytest.approx((expected(-2.95) - expected(-3.05)) / 0.1, rel=0.01)
    with pytest.raises(jssm.InputError, match="'crps' has a formula only for Gaussian"):
        jssm.holdout_loss(model, y, 3, loss="crps", exog={"hours": hours})
