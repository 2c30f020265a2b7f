"""What every pure function owes to JAX: export, sharding and narrow floats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from tests.judge import assert_close, random_case
from tests.series import local_level

LEVEL = jssm.Level() + jssm.Noise()
SYSTEM, KEY = local_level(), jax.random.key(0)
PURE = {
    "loglik": lambda y: [jax.grad(jssm.loglik)(SYSTEM, y), jssm.forecast(SYSTEM, y, 2)],
    "wide": lambda y: jax.grad(
        lambda s: jssm.loglik(s, y[:, None] + np.zeros((1, 3)), method="parallel")
    )(random_case(0, outputs=3, varying=False).system),
    "filter": lambda y: [
        jssm.filter(SYSTEM, y, method=m) for m in ("standard", "sqrt", "parallel")
    ],
    "smooth": lambda y: [jssm.smooth(SYSTEM, y, method=m) for m in ("rts", "sqrt", "parallel")],
    "others": lambda y: [
        jssm.smooth_disturbances(SYSTEM, y),
        jssm.smooth_fixed_lag(SYSTEM, y, 1),
        jssm.smooth_fixed_point(SYSTEM, y, 1),
        jssm.simulate(KEY, SYSTEM, 2),
        jssm.sample_states(KEY, SYSTEM, y),
        jssm.filter_step(SYSTEM, jssm.filter_init(SYSTEM), y[0]).loglik,
    ],
    "mle": lambda y: jax.grad(lambda y: jssm.holdout_loss(LEVEL, y, 1).loss)(y),
    "em": lambda y: jssm.em(jssm.Level() + jssm.Poisson(), y),
    "posterior": lambda y: jax.hessian(jssm.posterior(LEVEL, y).log_density)(np.ones(2)),
    "factor": lambda y: jssm.mle(jssm.DynamicFactor(2), jnp.outer(y, y[:2])),
    "inputs": lambda y: jssm.loglik(jssm.with_inputs(SYSTEM, y[:, None], obs=[[1]]), y),
    "gibbs": lambda y: jssm.gibbs(KEY, LEVEL, y, times=np.arange(5)),
}


def stationary(value):
    """An AR(1) with noise, in which only the transition depends on `value`."""
    start = jssm.Initial(stationary=True)
    return jssm.System(
        transition=[[value]], design=[[1]], state_cov=[[1]], obs_cov=[[1]], initial=start
    )


def nonlinear(value):
    return jssm.NonlinearSystem(
        transition=lambda x: value * jnp.sin(x),
        observation=lambda x: x,
        state_cov=[[1]],
        obs_cov=[[1]],
        initial=jssm.Initial(mean=[0], cov=[[1]]),
    )


Y = np.array([1, 3, 2, 4, 6], np.float32)
# Functions of a series in which, for the most part, the model varies and the data do not.
FURTHER = {
    "system": lambda y: [
        jax.hessian(lambda x: jssm.loglik(stationary(x), Y))(y[0]),
        jax.grad(lambda x: jssm.smooth(stationary(x), Y).mean.sum())(y[0]),
        jax.grad(lambda x: jssm.loglik(stationary(x), Y, method="sqrt"))(y[0]),
        jssm.forecast(jssm.with_prior_before(SYSTEM, y[:1], [[1]]), Y, 2),
        jssm.impulse_responses(stationary(y[0]), 2, orthogonal=True),
        jssm.simulate(KEY, stationary(y[0]), 2),
        jssm.stability(stationary(y[0])).radius,
    ],
    "noise": lambda y: jax.grad((jssm.ARIMA((1, 0, 0)) + jssm.Noise()).loglik)(
        {"arima.ar": np.array([0.5]), "arima.var": y[0], "noise.var": 1.0}, Y
    ),
    "nonlinear": lambda y: [
        jax.grad(lambda x: jssm.loglik(nonlinear(x), Y, method="unscented"))(y[0]),
        jssm.smooth(nonlinear(0.5), y, iterations=1),
        jssm.forecast(nonlinear(y[0]), Y, 2),
        jssm.simulate(KEY, nonlinear(y[0]), 2),
    ],
    "family": lambda y: jax.grad((jssm.Level() + jssm.Poisson()).loglik)({"level.var": y[0]}, Y),
    "fixed": lambda y: jax.grad(
        lambda x: jssm.mle(jssm.ARIMA((1, 0, 1)), Y, fixed={"arima.var": x}).loglik
    )(y[0]),
    "prior": lambda y: jssm.mle(LEVEL, Y, priors={"level.var": jssm.InverseGamma(2, y[0])}),
    "regressor": lambda y: jssm.mle(jssm.Regression("x") + LEVEL, Y, exog={"x": y}),
}


@pytest.mark.parametrize("name", PURE | FURTHER)
def test_bfloat16_is_taken_under_shard_map_with_its_default_options(name, x64_off):
    """The results vary over the series' axis alone, or `out_specs` would be refused."""
    kinds, split = (jax.sharding.AxisType.Auto,) * 2, jax.P("series")
    mesh = jax.sharding.AbstractMesh((2, 2), ("series", "other"), kinds)

    def one(y):
        return [jnp.asarray(x)[None] for x in jax.tree.leaves((PURE | FURTHER)[name](y))]

    sharded = jax.shard_map(one, mesh=mesh, in_specs=split, out_specs=split)
    results = jax.eval_shape(sharded, jnp.ones(10, jnp.bfloat16))
    assert results and all(len(x) == 2 for x in results)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float8_e4m3fn])
def test_narrow_floats_give_the_results_of_float32(dtype):
    def results(dtype):
        half, y = jnp.asarray(0.5, dtype), Y.astype(dtype)
        system = jax.tree.map(lambda x: np.asarray(x, dtype), stationary(0.5))
        return (
            LEVEL.loglik({"level.var": half, "noise.var": 1.0}, y),
            jssm.loglik(system, jnp.asarray(y)),
            jssm.fit(LEVEL, [y, y[:4]], fixed={"noise.var": half}, dtype=np.float32).loglik,
        )

    assert all(x.dtype == np.float32 for x in results(dtype))
    assert_close(results(dtype), results(np.float32), 1e-6)


def test_a_gradient_comes_back_in_bfloat16():
    slope = jax.grad(lambda var: LEVEL.loglik({"level.var": var, "noise.var": 1.0}, Y))
    assert slope(jnp.bfloat16(0.5)) == slope(jnp.float32(0.5)).astype(jnp.bfloat16)


@pytest.mark.parametrize("name", PURE)
def test_kernels_lower_for_cuda_under_strict_ranks_in_full_precision_with_no_callback(name):
    function = jax.jit(lambda y: jax.tree.leaves(PURE[name](y)))
    with jax.numpy_rank_promotion("raise"):
        text = jax.export.export(function, platforms=["cuda"])(np.ones(5)).mlir_module()
    assert not any("callback" in line for line in text.splitlines() if "custom_call" in line)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)


def test_large_states_keep_their_matrix_products_in_full_precision():
    def loglik(transition, y):
        return jssm.loglik(jssm.System(transition=transition, **rest), y)

    rest = {"design": np.ones((1, 20)), "state_cov": np.eye(20), "obs_cov": np.eye(1)}
    text = jax.export.export(jax.jit(loglik), platforms=["cuda"])(np.eye(20), np.ones(5))
    products = [line for line in text.mlir_module().splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_stability_lowers_for_cuda_through_the_eigensolver_of_jax():
    checks = [jax.export.DisabledSafetyCheck.custom_call("cuhybrid_eig_real")]
    export = jax.export.export(
        jax.jit(lambda y: (y, *jssm.stability(SYSTEM))), platforms=["cuda"], disabled_checks=checks
    )
    assert "cuhybrid_eig_real" in export(1.0).mlir_module()
