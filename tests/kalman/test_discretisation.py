"""`discretise`, against Van Loan's exponential and against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import jssm
from jssm.kalman.native import library


@pytest.fixture(params=["scan"] if library.why_missing() else ["native", "scan"], autouse=True)
def _each_back_end(request):
    with jssm.backend(request.param):
        yield


def van_loan(drift, diffusion_cov, dt):
    size = len(drift)
    blocks = linalg.expm(dt * np.block([[-drift, diffusion_cov], [0 * drift, drift.T]]))
    transition = blocks[size:, size:].T
    return transition, transition @ blocks[:size, size:]


def random_sde(seed, states):
    rng = np.random.default_rng(seed)
    loading = rng.normal(size=(states, max(states - 1, 1)))
    return rng.normal(size=(states, states)) / states**0.5, loading @ loading.T


@pytest.mark.parametrize("states", [1, 2, 3, 10])
def test_any_drift_equals_van_loans_method(states):
    gaps = np.array([0.003, 0.4, 1.0, 3.7])
    for seed in range(5):
        found = jssm.discretise(*random_sde(seed, states), gaps)
        for i, dt in enumerate(gaps):
            for ours, theirs in zip(found, van_loan(*random_sde(seed, states), dt), strict=True):
                assert_allclose(ours[i], theirs, atol=1e-10 * np.abs(theirs).max())


def test_tied_times_give_exactly_no_step():
    transition, state_cov = jssm.discretise(*random_sde(0, 3), [0, 1e3, 0, 1])
    assert_array_equal(transition[::2], [np.eye(3)] * 2)
    assert not state_cov[::2].any()


def test_each_entry_of_an_integrated_walk_is_accurate_at_any_gap():
    gaps, powers = np.array([1e-12, 1e-3, 7.0, 1e15]), np.array([2, 1, 0])
    found = jssm.discretise(np.eye(3, k=1), np.diag([0, 0, 1.0]), gaps)
    factorials, sums = np.array([math.factorial(k) for k in powers]), powers[:, None] + powers + 1
    expected = gaps[:, None, None] ** sums / sums / np.outer(factorials, factorials)
    assert_allclose(found.state_cov, expected, rtol=1e-13)
    assert_allclose(found.transition[:, 0, 2], gaps**2 / 2, rtol=1e-13)
    no_drift = jssm.discretise(np.zeros((3, 3)), np.eye(3), gaps)
    assert_allclose(no_drift.state_cov, gaps[:, None, None] * np.eye(3), rtol=1e-14)


def test_a_stiff_drift_keeps_the_digits_of_its_slow_state():
    rates, gaps = np.array([-1e9, -1e-6]), np.array([1e-10, 1e-7, 1.0, 3e7])
    found = jssm.discretise(np.diag(rates), [[2, 1], [1, 3]], gaps)
    sums = rates[:, None] + rates
    expected = np.array([[2, 1], [1, 3]]) * np.expm1(sums * gaps[:, None, None]) / sums
    assert_allclose(found.state_cov, expected, rtol=1e-13)
    decays = np.diagonal(found.transition, axis1=1, axis2=2)
    assert_allclose(decays, np.exp(rates * gaps[:, None]), rtol=1e-12)


def test_a_huge_gap_gives_the_stationary_covariance_and_its_gradient():
    drift, diffusion_cov = random_sde(1, 3)
    drift -= 2 * np.eye(3)
    stationary = linalg.solve_continuous_lyapunov(drift, -diffusion_cov)
    found = jssm.discretise(drift, diffusion_cov, [1e3, 1e18, 1e300, np.inf])
    assert_allclose(found.state_cov, [stationary] * 4, rtol=1e-12)
    assert not found.transition.any()
    slope = jax.grad(lambda rate: jssm.discretise([[rate]], [[1]], np.inf).state_cov.sum())(-2.0)
    assert slope == pytest.approx(1 / 8)  # The variance is -1 / (2 rate).
    assert np.isnan(jssm.discretise([[0]], [[1]], np.inf).state_cov).all()


@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_derivatives_equal_differences_of_van_loans_method(scale):
    (drift, diffusion_cov), (on_drift, on_cov) = random_sde(2, 3), random_sde(3, 3)
    gaps, weights = np.array([0.0, 0.2, 2.5]), np.random.default_rng(0).normal(size=(2, 3, 3, 3))

    def moved(step):
        return (
            scale * drift + step * on_drift,
            diffusion_cov + step * on_cov,
            gaps + step**2 + step * gaps,
        )

    def ours(step):
        return (weights * jnp.stack(jssm.discretise(*moved(step)))).sum()

    def theirs(step):
        *matrices, own_gaps = moved(step)
        return (weights * np.stack([van_loan(*matrices, dt) for dt in own_gaps], axis=1)).sum()

    h = 1e-4
    slope = (theirs(h) - theirs(-h)) / (2 * h)
    assert jax.grad(ours)(0.0) == pytest.approx(slope, rel=1e-6)
    assert jax.jvp(ours, (0.0,), (1.0,))[1] == pytest.approx(slope, rel=1e-6)
    curvature = (theirs(h) - 2 * theirs(0) + theirs(-h)) / h**2
    assert jax.hessian(ours)(0.0) == pytest.approx(curvature, rel=1e-4)


def test_many_gaps_of_many_series_are_each_their_own():
    rng = np.random.default_rng(0)
    rates, gaps = -rng.uniform(0.1, 9, 9), rng.exponential(size=(9, 9000))
    gaps[3, 5] = -1  # Under vmap it cannot be refused.

    def step(rate, own):
        return jssm.discretise([[rate, 1], [0, rate]], np.eye(2), own).transition[:, 0, 1]

    expected = np.where(gaps < 0, np.nan, gaps * np.exp(rates[:, None] * gaps))
    assert_allclose(jax.vmap(step)(rates, gaps), expected, rtol=1e-12)


def test_single_precision_stays_single():
    drift, diffusion_cov = (x.astype(np.float32) for x in random_sde(0, 2))
    found = jssm.discretise(drift, diffusion_cov, 1.5)
    assert found.state_cov.dtype == np.float32 and found.state_cov.shape == (2, 2)
    assert_allclose(found, van_loan(*random_sde(0, 2), 1.5), rtol=1e-5)


def test_it_calls_no_lapack():
    def total(drift):
        return jssm.discretise(drift, np.eye(3), np.ones(5)).state_cov.sum()

    assert "lapack" not in jax.jit(jax.hessian(total)).lower(np.eye(3)).as_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 1]], [[1]], 1), "drift must have shape"),
        (([[0]], np.eye(2), 1), "must have the shape of drift"),
        (([[np.nan]], [[1]], 1), "drift must be finite"),
        (([[0]], [[-1]], 1), "negative variance"),
        (([[0]], [[1]], [1, -2]), "dt must be zero or positive, got -2"),
        (([[0]], [[1]], np.nan), "dt must be zero or positive"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(jssm.InputError, match=message):
        jssm.discretise(*arguments)
