import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jssm
from tests.judge import assert_close

LEVEL = jssm.Level() + jssm.Noise()
RNG = np.random.default_rng(0)
Y = (RNG.uniform(0.3, 2, (24, 1)) * RNG.normal(size=(24, 30))).cumsum(1) + 2 * RNG.normal(
    size=(24, 30)
)


@pytest.mark.parametrize("batch_size", [None, 13])
def test_a_shared_parameter_maximises_the_sum_of_the_series_own_maxima(batch_size):
    fit = jssm.fit(LEVEL, [*Y, [np.inf]], pooled=["noise.var"], batch_size=batch_size)
    assert fit.status.tolist() == ["converged"] * 24 + ["infinite_data"]
    shared = fit.params["noise.var"]
    assert np.ptp(shared) == 0 and np.ptp(fit.params["level.var"][:24]) > 1
    low, middle, high = (
        jssm.fit(LEVEL, Y, fixed={"noise.var": shared[0] * k}).loglik for k in (0.999, 1, 1.001)
    )
    assert_close(fit.loglik[:24], middle)
    assert max(low.sum(), high.sum()) < middle.sum()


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


def test_bad_sharing():
    with pytest.raises(ValueError, match="pooled names 'noise'"):
        jssm.fit(LEVEL, Y, pooled=["noise"])
    with pytest.raises(ValueError, match="give pooled= too"):
        jssm.fit(LEVEL, Y, batch_size=4)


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


def test_shared_parameters_have_the_errors_of_the_joint_likelihood(tmp_path):
    rng = np.random.default_rng(1)
    y = 2 * rng.normal(size=(3, 30)).cumsum(1) + 2 * rng.normal(size=(3, 30))
    fit = jssm.fit(LEVEL, y, pooled=["noise.var"])

    def joint(x):
        def one(level_var, y):
            return LEVEL.loglik({"level.var": level_var, "noise.var": x[-1]}, y)

        return jax.vmap(one)(x[:-1], y).sum()

    estimates = np.append(fit.params["level.var"], fit.params["noise.var"][0])
    expected = np.sqrt(np.diag(np.linalg.inv(-jax.jit(jax.hessian(joint))(estimates))))
    errors = fit.std_errors
    assert_close(np.append(errors["level.var"], errors["noise.var"][0]), expected, 1e-4)
    assert_close(fit.aic, 6 - 2 * fit.loglik)
    fit.select(1).save(tmp_path / "one")
    for one in (fit.select(1), jssm.load(tmp_path / "one")):
        assert_close((one.std_errors["noise.var"], one.aic), (expected[-1], fit.aic[1]), 1e-4)
        assert "shared" in one.summary() and "fixed" not in one.summary()


@pytest.mark.parametrize("slope", [0, 1], ids=["constant", "line"])
def test_series_that_the_model_fits_exactly_have_no_say_in_a_shared_variance(slope):
    model = jssm.Trend(slope_var=0) + jssm.Noise()
    exact = np.tile(5.0 + slope * np.arange(30), (4, 1))
    alone = jssm.fit(model, Y, pooled=["noise.var"])
    fit = jssm.fit(model, np.vstack([Y, exact]), pooled=["noise.var"])
    assert fit.status.tolist() == 24 * ["converged"] + 4 * ["degenerate"]
    assert_close(fit.params["noise.var"][:24], alone.params["noise.var"], 1e-4)
    assert_close(fit.std_errors["noise.var"][:24], alone.std_errors["noise.var"], 1e-3)
    assert_close(fit.forecast(1).mean[24:, 0], np.full(4, 5.0 + 30 * slope))
