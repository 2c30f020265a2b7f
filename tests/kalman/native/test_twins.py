"""The native kernel and the scan agree. The tests of the kernels hold both to the judge."""

import dataclasses
import logging
import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jssm
from jssm.kalman import schur, stationary_filter
from jssm.kalman.forward import Terms
from jssm.kalman.native import calls, library
from jssm.kalman.switching import chain, hamilton
from tests.judge import Judge, assert_close, random_case
from tests.kalman.native.cases import batch, needs_kernel, on_both
from tests.series import local_level, seasonal_series


@pytest.mark.skipif(not shutil.which("c++"), reason="no compiler")
def test_a_compiler_gives_a_kernel():
    assert library.why_missing() is None and library.current() == "native"


@jax.jit
@jax.vmap
def everything(system, y):
    future = y[:-2]
    results = jssm.filter(system, y), jssm.smooth(system, y), jssm.smooth_disturbances(system, y)
    means = jssm.smooth(system, y, means_only=True).mean
    return (
        jax.value_and_grad(jssm.loglik, (0, 1))(system, y),
        results,
        means,
        jssm.forecast(system, future, 2),
    )


@needs_kernel
@pytest.mark.parametrize("options", [{"outputs": 3}, {"outputs": 1, "varying": False}], ids=str)
@given(st.integers(0, 10_000))
def test_every_result_and_gradient_agrees(options, seed):
    native, scan = on_both(everything, *batch(seed, 9, **options))
    assert_close(native, scan, 1e-7)


@needs_kernel
def test_a_diffuse_start_that_stays_open_agrees():
    system, y = batch(0, 9, outputs=1, varying=False)
    y[:, 2:] = np.nan
    native, scan = on_both(everything, system, y)
    assert np.isinf(scan[1][1].cov).any()
    assert_close(native, scan, 1e-7, scale=1e-6)


@needs_kernel
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_any_batch_size_gives_each_series_its_own_result(dtype):
    system, y = jax.tree.map(lambda x: x.astype(dtype), batch(0, 33))
    score = jax.jit(jax.vmap(jax.value_and_grad(jssm.loglik, 1)))
    whole, tolerance = score(system, y), 1e-9 if dtype == np.float64 else 5e-3
    assert whole[0].dtype == dtype
    assert_close(whole[0][1], Judge(*random_case(1, "diffuse")).loglik(), tolerance)
    for count in (1, 2, 7, 8, 15, 17):
        part = jax.tree.map(lambda x, count=count: x[:count], ((system, y), whole))
        assert_close(score(*part[0]), part[1], tolerance)


@needs_kernel
def test_a_bad_series_never_touches_its_neighbours():
    system, y = batch(0, 9, outputs=3)
    healthy, spoiled = everything(system, y), jax.tree.map(np.copy, (system, y))
    spoiled[1][1], spoiled[1][2, 3], spoiled[0].transition[4], spoiled[0].obs_cov[5] = (
        np.nan,
        np.inf,
        np.nan,
        np.inf,
    )
    results = everything(*spoiled)
    assert not np.isfinite(results[0][0][np.array([2, 4, 5])]).any()
    for before, after in zip(*map(jax.tree.leaves, (healthy, results)), strict=True):
        np.testing.assert_array_equal(*(np.asarray(x)[[0, 3, 6, 7, 8]] for x in (before, after)))


@needs_kernel
def test_clustered_roots_and_a_long_series_keep_their_digits():
    model = jssm.Level() + jssm.Seasonal(365.25, harmonics=3) + jssm.Noise()
    params, y = (
        dict(zip(model.param_names, (0.1, 1e-4, 1.0), strict=True)),
        seasonal_series(0, 3000),
    )
    for steps in (150, 3000):
        native, scan = on_both(jax.value_and_grad(model.loglik), params, y[:steps])
        assert_close(native, scan, 1e-6)


@needs_kernel
@pytest.mark.parametrize(("order", "columns"), [(0, 1), (3, 3)])
def test_the_schur_recursion_and_its_score(order, columns):
    rng, known = np.random.default_rng(0), Terms(*np.array([30.0, columns - 1, 1, 0]))

    def value(ar, ma, w, length, scale):
        autocov = schur.arma_autocov(ar, ma, order + 4)
        return schur.likelihood(autocov, ar, w, length, known, scale).value

    arguments = (
        rng.uniform(-0.3, 0.3, (11, order)),
        rng.normal(size=(11, 4)),
        rng.normal(size=(11, 30, columns)),
    )
    score = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1, 2))))
    assert_close(*on_both(score, *arguments, rng.integers(8, 31, 11), np.arange(11.0) % 3))


def assert_derivatives_agree(value, *arguments):
    """Compare a function of one series, its gradient and a product with its Hessian, on a batch."""

    def with_curvature(*own):
        return jax.jvp(jax.value_and_grad(value, range(len(own))), own, own)

    assert_close(*on_both(jax.jit(jax.vmap(with_curvature)), *arguments))


@needs_kernel
@pytest.mark.parametrize(("regimes", "memory"), [(2, 0), (3, 0), (2, 2)])
def test_hamiltons_filter_and_its_derivatives_agree(regimes, memory):
    rng, histories = np.random.default_rng(0), regimes ** (memory + 1)
    counts = (rng.random((11, 30)) < 0.8) & (np.arange(30) < rng.integers(0, 31, (11, 1)))

    def value(weights, variances, transition, columns, counts):
        first = chain.steady_histories(transition, memory)
        regression = hamilton.Regression(weights, variances, transition, first)
        counts = jax.lax.stop_gradient(counts)
        return hamilton.likelihood(regression, counts[:, None] * columns.at[:, 0].set(1)).value

    assert_derivatives_agree(
        value,
        rng.normal(size=(11, histories, 3)),
        rng.uniform(0.01, 2, (11, histories)),
        rng.dirichlet(np.ones(regimes), (11, regimes)),
        rng.normal(size=(11, 30, 3)),
        counts.astype(float),
    )


@needs_kernel
@pytest.mark.parametrize(("states", "columns", "noises"), [(1, 1, ()), (2, 3, (30,)), (4, 1, ())])
def test_the_stationary_filter_and_its_derivatives_agree(states, columns, noises):
    rng, known = np.random.default_rng(0), Terms(*np.array([24.0, columns - 1, 1, 0]))
    design, is_missing = rng.normal(size=states), np.arange(30) % 5 == 4

    def value(transition, variance, noise, w):
        process = stationary_filter.Process(transition, variance * design, design, noise)
        w = jnp.where(is_missing[:, None], jnp.nan, w)
        return stationary_filter.likelihood(process, w, known, jnp.ones(())).value

    assert_derivatives_agree(
        value,
        0.9 * np.linalg.qr(rng.normal(size=(11, 30, states, states)))[0],
        rng.uniform(0.5, 2, 11),
        rng.uniform(0.5, 2, (11, *noises)),
        rng.normal(size=(11, 30, columns)),
    )


@needs_kernel
@pytest.mark.parametrize(("states", "powers"), [(1, 1), (3, 3), (4, 2)])
def test_the_stationary_filter_agrees_on_real_poles(states, powers):
    rng, known = np.random.default_rng(0), Terms(*np.array([30.0, 0, 1, 0]))
    design = rng.normal(size=states)
    coefficients = 0.2 * rng.normal(size=(powers, states, states))

    def value(rates, gaps, noise, w):
        poles = stationary_filter.RealPoles(rates, coefficients, gaps)
        process = stationary_filter.Process(poles, design, design, noise)
        return stationary_filter.likelihood(process, w, known, jnp.ones(())).value

    assert_derivatives_agree(
        value,
        rng.uniform(0.1, 2, (11, states)),
        rng.exponential(size=(11, 30)) * rng.choice([0, 1, 1, 1e4], (11, 30)),
        rng.uniform(0.5, 2, 11),
        rng.normal(size=(11, 30, 1)),
    )


@needs_kernel
@pytest.mark.parametrize("states", [2, 4])
def test_the_steps_of_an_sde_and_their_derivatives_agree(states):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(2, 6, states, states))

    def value(drift, loading, gaps):
        return (weights * jnp.stack(jssm.discretise(drift, loading @ loading.T, gaps))).sum()

    drift = rng.normal(size=(11, states, states)) - 3 * np.eye(states)
    arguments = drift, rng.normal(size=drift.shape), rng.exponential(size=(11, 6)) ** 3
    assert_derivatives_agree(value, *arguments)
    slope = jax.vmap(lambda *own: jax.jvp(value, own, own))
    assert_close(*on_both(jax.jit(slope), *arguments))


@needs_kernel
def test_transformations_compose():
    y = seasonal_series(0, 6)

    def loglik(x):
        system = dataclasses.replace(local_level(x[0], x[1]), transition=x[2, None, None])
        return jssm.loglik(system, y)

    def transformed(x):
        def in_a_scan(x):
            return jax.lax.scan(lambda total, k: (total + loglik(k * x), None), 0.0, x)[0]

        nested = jax.vmap(jax.vmap(jax.grad(loglik), 1), 2)(x[:, None, None] * (1 + np.eye(2, 3)))
        return (
            nested,
            jax.jacfwd(loglik)(x),
            jax.hessian(in_a_scan)(x),
            jax.grad(jax.checkpoint(loglik))(x),
        )

    x = np.array([0.5, 2.0, 0.9])
    assert_close(*on_both(jax.jit(transformed), x))
    assert library.TARGET in jax.jit(jax.grad(loglik)).lower(x).as_text()
    with jax.disable_jit():
        assert_close(
            loglik(x),
            Judge(dataclasses.replace(local_level(0.5, 2), transition=[[0.9]]), y).loglik(),
        )
    exported = jax.export.export(jax.jit(jax.grad(loglik)), platforms=["cpu"])(x)
    assert "custom_call" not in exported.mlir_module()
    assert_close(exported.call(x), jax.grad(loglik)(x))


@needs_kernel
@pytest.mark.parametrize(
    "model",
    [
        jssm.Trend(damped=True) + jssm.Regression("x") + jssm.Noise(),
        jssm.Level() + jssm.Regression("x") + jssm.NegativeBinomial(),
    ],
    ids=repr,
)
def test_fits_agree_and_say_what_ran(model):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 40))
    y = 1.0 * rng.poisson(np.exp(3 + 0.2 * x + 0.1 * rng.normal(size=(3, 40)).cumsum(1)))
    y[0, 5:9] = y[1, 30:] = np.nan

    def fitted():
        fit = jssm.fit(model, y, exog={"x": x})
        assert fit.backend == library.current() and fit.converged.all()
        return fit.loglik, fit.forecast(2, exog={"x": [1, 2]}).mean, fit.coefficients["x"].std

    assert_close(*on_both(fitted), 1e-3)


@needs_kernel
def test_a_wrong_shape_is_an_error_and_no_crash():
    arguments = (jnp.eye(2), 2), (jnp.eye(3), 2)
    with pytest.raises(jax.errors.JaxRuntimeError, match="wrong shape"):
        jax.block_until_ready(
            jax.jit(
                lambda: calls.call(
                    "stationary_sum", calls.Sizes(1, 2), arguments, [calls.Spec((2, 2))]
                )
            )()
        )


@needs_kernel
@pytest.mark.parametrize("width", ["16", "32"])
def test_narrower_vectors_give_the_same(width):
    program = (
        "import jax; jax.config.update('jax_enable_x64', True); import jssm;"
        "from tests.judge import *; cases = [random_case(i) for i in range(5)];"
        "found = jax.vmap(jssm.loglik)(*jax.tree.map(lambda *x: np.stack(x), *cases));"
        "assert_close(found, np.array([Judge(*case).loglik() for case in cases]));"
        "from jssm.kalman.native import library; assert library.current() == 'native'"
    )
    root, environment = (
        os.path.join(os.path.dirname(__file__), "..", "..", ".."),
        {"JSSM_VECTOR_BYTES": width},
    )
    subprocess.run(
        [sys.executable, "-c", program], env=os.environ | environment, cwd=root, check=True
    )


def test_without_the_kernel_a_slow_fit_says_why_once(monkeypatch, caplog):
    monkeypatch.setattr(library, "why_missing", lambda: "it was not built")
    monkeypatch.setattr(library, "_SLOW_SECONDS", 0)
    library._explain.cache_clear()
    with caplog.at_level(logging.WARNING, "jssm"):
        fits = [jssm.fit(jssm.Level(name="missing"), [1, 3, 2]) for _ in range(2)]
    assert fits[0].backend == "scan" and caplog.text.count("it was not built") == 1
    with pytest.raises(RuntimeError, match="cannot run: it was not built"), jssm.backend("native"):
        pass
    with pytest.raises(ValueError, match="backend must be one of"), jssm.backend("gpu"):
        pass
