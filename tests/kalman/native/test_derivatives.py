"""The native kernel's derivatives agree with the scan's, and with finite differences."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jssm
from jssm.kalman import schur
from jssm.kalman.forward import Terms
from jssm.kalman.native import library
from tests.judge import assert_close, dot, random_case, random_direction
from tests.kalman.native.cases import batch, needs_kernel, on_both
from tests.series import local_level, seasonal_series

pytestmark = needs_kernel
# The diffuse part is folded into the state before steps 4 and 8, unless gaps keep it open.
STEPS = 14
RESULTS = {
    "score": jax.grad(jssm.loglik, (0, 1)),
    "filter": jssm.filter,
    "smooth": lambda system, y: jssm.smooth(system, y)._replace(lag_cov=None),
    "lags": lambda system, y: jssm.smooth(system, y)[1:3],
    "means": lambda system, y: jssm.smooth(system, y, means_only=True),
    "forecast": lambda system, y: jssm.forecast(system, y[:-2], 2),
}


def finite_results(name, case):
    arrays = [x for x in jax.tree.leaves(RESULTS[name](*case)) if x.dtype != bool]
    return [jnp.where(jnp.isfinite(x), x, 0) for x in arrays]


@functools.partial(jax.jit, static_argnums=0)
def derivatives(name, cases, directions):
    """Return the results, their tangents, and the gradient of a random combination of them."""

    @jax.vmap
    def of_one(case, direction):
        results = functools.partial(finite_results, name)
        values, tangents = jax.jvp(results, (case,), (direction,))
        (gradient,) = jax.vjp(results, case)[1](random_direction(values, 1))
        return values, tangents, gradient

    return of_one(cases, directions)


def native_and_scan(name, cases):
    return on_both(derivatives, name, cases, random_direction(cases, 0))


def assert_agreement(native, scan, tolerance=1e-7):
    for own, expected in zip(native, scan, strict=True):
        assert_close(own, expected, tolerance, scale=1e-3)


@pytest.mark.parametrize("name", RESULTS)
@settings(max_examples=8)
@given(st.integers(0, 10_000), st.booleans())
def test_derivatives_of_several_outputs_agree(name, seed, late):
    cases = batch(seed, 9, steps=STEPS, outputs=3)
    if late:
        cases.y[::2, :6] = np.nan
    assert_agreement(*native_and_scan(name, cases))


@pytest.mark.parametrize("name", RESULTS)
def test_derivatives_of_a_constant_system_agree_with_finite_differences(name):
    cases = batch(0, 9, steps=STEPS, outputs=1, varying=False)
    direction = random_direction(cases, 0)
    values, tangents, gradient = derivatives(name, cases, direction)

    def moved(size):
        there = jax.tree.map(lambda x, dx: x + size * dx, cases, direction)
        return derivatives(name, there, direction)[0]

    differences = jax.tree.map(lambda high, low: (high - low) / 2e-6, moved(1e-6), moved(-1e-6))
    assert_close(tangents, differences, 1e-5, scale=1e-3)
    weights = random_direction([x[0] for x in values], 1)
    assert_close(dot(gradient, direction), dot(weights, tangents), 1e-9)


@pytest.mark.parametrize("name", [name for name in RESULTS if name != "forecast"])
def test_derivatives_at_a_start_that_stays_open_agree(name):
    cases = batch(0, 9, steps=STEPS, outputs=3)
    cases.y[:, 2:] = cases.y[:, :, 1:] = np.nan
    assert np.isinf(jax.vmap(jssm.smooth)(*cases).cov).any()
    assert_agreement(*native_and_scan(name, cases))


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.parametrize("variance", [0, 1e-14])
def test_a_tangent_agrees_where_an_exact_output_begins_to_covary(name, variance):
    cases = batch(0, 9, steps=STEPS, outputs=3)
    cases.system.obs_cov[:] = np.diag([variance, 1, 2])
    assert_agreement(*native_and_scan(name, cases))


@pytest.mark.parametrize("name", RESULTS)
def test_a_bad_series_never_touches_its_neighbours_derivatives(name):
    cases = batch(0, 9, steps=STEPS, outputs=1, varying=False)
    direction = random_direction(cases, 0)
    spoiled, wild = jax.tree.map(np.copy, (cases, direction))
    spoiled.y[1], spoiled.y[2, 3], spoiled.system.transition[4] = np.nan, np.inf, np.nan
    wild.system.state_cov[5] = np.nan
    healthy, found = derivatives(name, cases, direction), derivatives(name, spoiled, wild)
    for before, after in zip(*map(jax.tree.leaves, (healthy, found)), strict=True):
        np.testing.assert_array_equal(*(np.asarray(x)[[0, 3, 6, 7, 8]] for x in (before, after)))


def model_losses(model, y):
    """Return losses of a model's log-variances, on each kind of result."""

    def losses(logs):
        system = model.system(dict(zip(model.param_names, jnp.exp(logs), strict=True)))
        smoothed, filtered = jssm.smooth(system, y), jssm.filter(system, y)
        z, ahead = system.design[0], jssm.forecast(system, y, 6)
        return jnp.stack(
            [
                ((smoothed.mean @ z) ** 2 + smoothed.cov @ z @ z).mean(),
                ((filtered.mean @ z) ** 2 + filtered.cov @ z @ z)[len(y) // 2 :].mean(),
                (ahead.mean**2 + ahead.cov[:, 0]).mean(),
            ]
        )

    def of_logs(logs):
        def loglik(logs):
            return model.loglik(dict(zip(model.param_names, jnp.exp(logs), strict=True)), y)

        return list(jax.jacrev(losses)(logs)), jax.hessian(loglik)(logs)

    return jax.jit(of_logs)


def test_clustered_roots_and_a_checkpointed_series_agree():
    model = jssm.Level() + jssm.Seasonal(365.25, harmonics=2) + jssm.Noise()
    y = seasonal_series(0, 6000)
    y[100:3000:7] = np.nan
    assert_close(*on_both(model_losses(model, y), np.log([0.1, 1e-4, 1.0])), 1e-6)


def test_derivatives_in_single_precision_agree():
    model, y = jssm.Trend() + jssm.Seasonal(4) + jssm.Noise(), seasonal_series(0, 40)
    logs = np.log([0.3, 0.01, 0.1, 1.0])
    found = model_losses(model, y.astype(np.float32))(logs.astype(np.float32))
    assert found[1].dtype == found[0][0].dtype == np.float32
    assert_close(found, model_losses(model, y)(logs), 2e-3)


def test_a_forecast_from_a_filter_state_agrees():
    system, y = random_case(0, "mixed", varying=False)

    def loss(system, state):
        return sum((x**2).sum() for x in jssm.forecast(system, state, 5))

    state = functools.reduce(
        functools.partial(jssm.filter_step, system), y[:3], jssm.filter_init(system)
    )
    gradients = on_both(jax.jit(jax.grad(loss, (0, 1), allow_int=True)), system, state)
    parts = [(own, later.predicted.mean, later.posterior[:2]) for own, later in gradients]
    assert_close(*parts, scale=1e-3)


@pytest.mark.parametrize(("order", "columns"), [(0, 1), (3, 3)])
def test_the_schur_recursion_has_a_hessian(order, columns):
    rng, known = np.random.default_rng(0), Terms(*np.array([30.0, columns - 1, 1, 0]))

    def value(point, length, scale):
        ar, ma, w = point
        autocov = schur.arma_autocov(ar, ma, order + 4)
        return schur.likelihood(autocov, ar, w, length, known, scale).value

    @jax.jit
    @jax.vmap
    def product(point, direction, length, scale):
        return jax.jvp(lambda x: jax.grad(value)(x, length, scale), (point,), (direction,))[1]

    shapes = (11, order), (11, 4), (11, 30, columns)
    point, direction = ([rng.uniform(-0.3, 0.3, shape) for shape in shapes] for _ in range(2))
    assert_close(*on_both(product, point, direction, rng.integers(8, 31, 11), np.arange(11.0) % 3))


def damped_level(x):
    level, known = local_level(x[0], x[1]), jssm.Initial(cov=[[2.0]])
    return dataclasses.replace(level, transition=x[2, None, None], initial=known)


@pytest.mark.parametrize("name", ["score", "means"])
def test_transformations_nest(name):
    x, y = np.array([0.5, 2.0, 0.9]), np.stack([seasonal_series(seed, 6) for seed in range(2)], 1)
    direction = np.array([0.3, -1, 0.2])

    def loss(x):  # The two series share x.
        results = jax.vmap(lambda y: finite_results(name, (damped_level(x), y)), 1)(y)
        return dot(results, results)

    def along(function):
        return lambda x: jax.jvp(function, (x,), (direction,))[1]

    gradient = jax.jit(jax.grad(jax.checkpoint(loss)))
    expected = (gradient(x + 1e-6 * direction) - gradient(x - 1e-6 * direction)) / 2e-6
    assert_close(jax.jit(along(loss))(x), gradient(x) @ direction)
    for second in (along(jax.grad(loss)), jax.grad(along(loss))):
        assert_close(jax.jit(second)(x), expected, 1e-7)


def test_no_scan_runs_unless_a_program_is_exported():
    x, y = np.array([0.5, 2.0, 0.9]), seasonal_series(0, 6)

    def loss(x, names=tuple(RESULTS)):
        results = [finite_results(name, (damped_level(x), y)) for name in names]
        return dot(results, results)

    for transform in (jax.grad, jax.jacfwd):
        text = jax.jit(transform(loss)).lower(x).as_text()
        assert library.TARGET in text and "stablehlo.while" not in text
    gradient = jax.jit(jax.grad(functools.partial(loss, names=["forecast"])))
    exported = jax.export.export(gradient, platforms=["cpu"])(x)
    assert "custom_call" not in exported.mlir_module()
    assert_close(exported.call(x), gradient(x))
