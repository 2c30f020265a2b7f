import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jssm
from tests.judge import Judge, assert_close, derivative, dot, random_case, random_direction
from tests.series import local_level, seasonal_series

STARTS = st.sampled_from(["known", "stationary", "diffuse", "mixed"])
SEEDS = st.integers(0, 10_000)
UNIT_PRIOR = jssm.Initial(mean=[0.0], cov=[[1.0]])
gradient = jax.jit(jax.grad(jssm.loglik))


@given(SEEDS, STARTS, st.booleans())
def test_filter_equals_the_dense_calculation(seed, start, singular):
    system, y = random_case(seed, start, singular)
    judge, result = Judge(system, y), jssm.filter(system, y)
    states, n = judge.states[:-1], 3
    assert_close((result.loglik, jssm.loglik(system, y)), (judge.loglik(),) * 2)
    assert_close((result.mean[n:], result.cov[n:]), judge.each(states, lambda t: t + 1, n))
    assert_close(
        (result.predicted_mean[n:], result.predicted_cov[n:]), judge.each(states, lambda t: t, n)
    )
    mean, cov = judge.each(judge.outputs, lambda t: t, n)
    assert_close((result.innovation[n:], result.innovation_cov[n:]), (y[n:] - mean, cov))
    assert result.diffuse.sum() == judge.k


@given(SEEDS, STARTS, st.booleans())
def test_gradient_equals_the_dense_derivative(seed, start, singular):
    system, y = random_case(seed, start, singular)
    direction = random_direction(system, seed)
    expected = derivative(lambda s: Judge(s, y).loglik(), system, direction)
    assert_close(dot(gradient(system, y), direction), expected)


@pytest.mark.parametrize("method", ["standard", "sqrt"])
def test_hessian_equals_differences_of_the_dense_derivative(method):
    system, y = random_case(1, singular=True)
    u, v = random_direction(system, 1), random_direction(system, 2)

    def moved(a, b):
        return jax.tree.map(lambda x, du, dv: x + (a * du + b * dv).astype(x.dtype), system, u, v)

    hessian = jax.jit(jax.hessian(lambda x: jssm.loglik(moved(*x), y, method=method)))(jnp.zeros(2))
    step = np.float64(1e-6)
    low, high = (
        derivative(lambda s: Judge(s, y).loglik(), moved(0 * h, h), u) for h in (-step, step)
    )
    assert_close(hessian[0, 1], (high - low) / (2 * step), 1e-6)
    assert_close(hessian, hessian.T)


def test_diffuse_phase_is_the_limit_of_a_wide_prior():
    system, y = random_case(3, "diffuse")
    exact, wide = jssm.filter(system, y), 1e7
    prior = dataclasses.replace(
        system.initial, cov=system.initial.cov + wide * np.eye(3), diffuse=np.zeros(3)
    )
    near = jssm.filter(dataclasses.replace(system, initial=prior), y)
    assert exact.diffuse_cov[0].any() and not exact.diffuse_cov[3:].any()
    assert_close((near.mean, near.cov - wide * exact.diffuse_cov), (exact.mean, exact.cov), 1e-4)


def test_vmap_gives_each_series_its_own_result_and_traces_once():
    cases = [random_case(0, "known"), random_case(1, "diffuse", True), random_case(2, "mixed")]
    stacked = jax.tree.map(lambda *x: np.stack(x), *cases)
    function = jax.jit(jax.vmap(chex.assert_max_traces(lambda s, y: jssm.loglik(s, y), n=1)))
    for _ in range(2):
        assert_close(function(*stacked), np.array([Judge(*case).loglik() for case in cases]))


def test_missing_value_in_a_local_level():
    @jax.jit
    def all_three(y):
        def loglik(q):
            return jssm.loglik(local_level(q, initial=UNIT_PRIOR), y)

        return *jax.value_and_grad(loglik)(1.0), jax.hessian(loglik)(1.0)

    value, slope, curvature = all_three(np.array([1, np.nan, 3]))
    assert (value, slope) == pytest.approx((-3.953689, 0.224490), abs=1e-6)
    assert np.isfinite(curvature)
    assert all_three(np.full(3, np.nan)) == (0, 0, 0)


def test_partly_missing_row_with_correlated_noise():
    system = jssm.System(
        transition=[[1]],
        design=[[1], [1]],
        state_cov=[[1]],
        obs_cov=[[1, 0.5], [0.5, 1]],
        obs_intercept=[0, 5],
        initial=UNIT_PRIOR,
    )
    result = jssm.filter(system, [[2, np.nan]])
    found = result.mean.item(), result.cov.item(), result.loglik
    assert found == pytest.approx((1, 0.5, -2.265512), abs=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_exact_observations(unit):
    y = unit * np.array([1.0, 2, 3])
    np.testing.assert_allclose(jssm.filter(local_level(unit**2, 0), y).mean[:, 0], y, rtol=1e-12)
    assert jssm.loglik(local_level(0, 0), y) == -np.inf
    assert np.isfinite(jssm.loglik(local_level(0, 0), np.full(3, unit)))


@given(SEEDS, st.integers(14, 79))
def test_a_model_without_noise_accepts_only_its_own_paths(seed, place):
    rng = np.random.default_rng(seed)
    system = (jssm.Trend(0, 0) + jssm.Seasonal(12, var=0)).system()
    y = rng.normal() * np.arange(80) + np.resize(rng.normal(size=12), 80)
    assert jssm.loglik(system, y) == pytest.approx(-6.5 * np.log(2 * np.pi) - np.log(144))
    y[place] += 1e-4
    assert jssm.loglik(system, y) == -np.inf


def test_a_duplicate_output_adds_nothing_unless_it_disagrees():
    y = seasonal_series(0, 12)
    twice = jssm.System(
        transition=[[1]], design=[[1], [3]], state_cov=[[1]], obs_cov=[[1, 3], [3, 9]]
    )
    both = np.column_stack([y, 3 * y])
    assert_close(jssm.loglik(twice, both), Judge(local_level(), y).loglik())
    both[7, 1] += 0.01
    assert jssm.loglik(twice, both) == -np.inf


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_late_regressor_keeps_the_start_diffuse(unit):
    y, dummy = seasonal_series(1, 80), unit * (np.arange(80) >= 69)

    def system(*columns):
        design = np.stack([np.ones(80), *columns], axis=1)[:, None]
        return jssm.System(
            transition=np.eye(3), design=design, state_cov=np.diag([1, 0, 0]), obs_cov=[[2]]
        )

    smaller = jssm.System(
        transition=np.eye(2),
        design=system(dummy / unit, dummy).design[..., :2],
        state_cov=np.diag([1, 0]),
        obs_cov=[[2]],
    )
    expected = Judge(smaller, y).loglik() - np.log(unit)
    for other, shift in ((0 * dummy, 0), (dummy, np.log(2) / 2)):
        result = jssm.filter(system(dummy, other), y)
        assert np.flatnonzero(result.diffuse).tolist() == [0, 69]
        assert_close(result.loglik, expected - shift)


def test_clustered_unit_roots_keep_their_digits():
    model = jssm.Trend(0.1, 1e-4) + jssm.Seasonal(365.25, harmonics=2, var=1e-3) + jssm.Noise(1)
    y = seasonal_series(2, 200)
    assert_close(model.loglik({}, y), Judge(model.system(), y).loglik())


def test_stationary_start_next_to_a_unit_root():
    phi, y = 1 - 1e-9, seasonal_series(0, 20)
    squares = (1 - phi) * (1 + phi) * y[0] ** 2 + ((y[1:] - phi * y[:-1]) ** 2).sum()
    expected = -(20 * np.log(2 * np.pi) - np.log((1 - phi) * (1 + phi)) + squares) / 2

    def loglik(phi):
        initial = jssm.Initial(stationary=True)
        return jssm.loglik(dataclasses.replace(local_level(1, 0, initial), transition=[[phi]]), y)

    assert_close(loglik(phi), expected)
    assert loglik(1.0) == jax.jit(loglik)(1.5) == -np.inf
    walk = local_level(initial=jssm.Initial(stationary=True))
    for call in (jssm.filter, jssm.smooth, lambda system, _: jssm.filter_init(system)):
        with pytest.raises(ValueError, match="stationary needs a stable transition"):
            call(walk, y)


def test_float32_stays_float32(x64_off):
    system, y = random_case(0)
    result = jssm.filter(system, y)
    assert result.cov.dtype == result.loglik.dtype == np.float32
    assert_close(result.loglik, Judge(system, y).loglik(), 1e-4)


def test_no_data_and_infinite_data():
    assert jssm.loglik(local_level(), []) == 0
    assert not np.isfinite(jssm.loglik(local_level(), [1, np.inf, 3]))
