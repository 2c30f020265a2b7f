"""What a model promises of its entries holds, so no product or gradient leaves anything out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.kalman.engine import Observed
from tests.judge import assert_close
from tests.kalman.native.cases import needs_kernel

STEPS = 20
MODELS = [
    jssm.Level() + jssm.Seasonal(4) + jssm.Cycle() + jssm.Regression("x") + jssm.Noise(),
    jssm.Trend(damped=True) + jssm.Seasonal(7, harmonics=2) + jssm.Intervention(5),
    jssm.Trend() + jssm.ARIMA((2, 0, 1)) + jssm.Poisson(),
    jssm.ARIMA((1, 1, 1), seasonal=(1, 1, 0, 3), constant=True),
    jssm.ARIMA((1, 1, 0), constant=True) + jssm.Regression("x"),
    jssm.ETS(trend="damped", period=3),
    jssm.ETS(period=3),
    jssm.ETS(),
    jssm.Trend(order=3) + jssm.Regression("x", varying=True) + jssm.Noise(),
    jssm.Multivariate(jssm.Trend(damped=True) + jssm.Noise(), 2, diagonal=["noise.var"]),
    jssm.Multivariate(jssm.Level() + jssm.Noise(), 2),
    jssm.VAR(2, 2),
    jssm.VARMA(2, (1, 1)),
    jssm.DynamicFactor(3),
    jssm.DynamicFactor(3, noise_lags=2),
    jssm.LinearGaussian(
        transition=[[np.nan]],
        design=[[1], [np.nan]],
        state_cov=[[1]],
        obs_cov=np.diag([np.nan] * 2),
    ),
]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_no_other_entry_moves(model):
    rng, outputs = np.random.default_rng(0), model.traits.outputs
    y = model.check_series(jnp.asarray(rng.poisson(9, (STEPS, outputs)), float))
    exog = {name: rng.normal(size=STEPS) for name in model.traits.regressors} or None
    model, inputs = model.bind(exog, None, None, STEPS, y.dtype)
    problem = Problem(model)

    def matrices(position, exog):
        params = problem.params(position, problem.prepare(Series(y, STEPS, inputs)))
        return Observed.of(model.build(params, inputs._replace(exog=exog)), y).matrices

    point = rng.uniform(0.2, 0.8, problem.size), inputs.exog
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape), point)
    with jssm.backend("scan"):
        values, moves = jax.jit(lambda: jax.jvp(matrices, point, direction))()

    for name in ("transition", "design"):
        pattern = getattr(values.sparsity, name)
        is_known = ~np.isnan(pattern.constants)
        assert np.all((getattr(values, name) == pattern.constants) | ~is_known)
        assert not np.any(getattr(moves, name) * is_known)
        assert is_known.any() or isinstance(model, jssm.LinearGaussian | jssm.DynamicFactor)

    promise, everywhere = model.movable(inputs), np.ones(model.traits.states, bool)
    rows, columns, noisy = (
        everywhere if flags is None else flags
        for flags in (promise.rows, promise.columns, promise.noisy)
    )
    assert rows.shape == columns.shape == noisy.shape == everywhere.shape
    assert not np.any(moves.transition * ~np.outer(rows, columns))
    assert not np.any(moves.design * ~columns)
    assert not np.any(moves.noise_cov * ~np.outer(noisy, noisy))
    if promise.has_diagonal_obs_cov:
        assert not np.any(np.array([values.obs_cov, moves.obs_cov]) * (1 - np.eye(outputs)))


@pytest.mark.parametrize("backend", ["scan", pytest.param("native", marks=needs_kernel)])
def test_the_gradient_under_a_promise_is_the_whole_one(backend):
    model = (
        jssm.Trend(damped=True) + jssm.ARIMA((1, 0, 0)) + jssm.Seasonal(4) + jssm.Regression("x")
    )
    y, x = np.random.default_rng(0).normal(size=(2, 40))
    y[[3, 20]] = np.nan
    params = {name: np.full(p.constraint.shape, 0.6) for name, p in model.parameters().items()}

    def promised(params, x):
        return model.loglik(params, y, exog={"x": x})

    def whole(params, x):
        system = jax.tree.map(lambda array: array + 0, model.system(params, exog={"x": x}))
        return jssm.loglik(system, y)

    with jssm.backend(backend):
        found = jax.jit(jax.grad(promised, (0, 1)))(params, x)
    assert_close(found, jax.jit(jax.grad(whole, (0, 1)))(params, x))
