import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jssm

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
