"""The kernel's pass for constant systems with a known start, and its handing over to the other."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from jssm.kalman import engine, linalg, timeline
from tests.judge import Judge, assert_close, derivative, dot, random_case, random_direction
from tests.kalman.native.cases import needs_kernel, on_both, stacked

pytestmark = needs_kernel

STEPS = 12
WEIGHTS = np.random.default_rng(0).normal(size=(STEPS, 2))


def plain_cases(count, states, outputs):
    """Return systems and data whose steps are whole or empty, and whose lengths differ."""
    cases = []
    for seed in range(count):
        system, _ = random_case(seed, "known", False, STEPS, states, outputs, varying=False)
        system = dataclasses.replace(
            system, initial=jssm.Initial(*jax.tree.leaves(system.initial)[:2])
        )
        y = 3 * np.random.default_rng(seed).normal(size=(STEPS, outputs))
        y[seed % 5], y[STEPS - seed % 4 :] = np.nan, np.nan
        cases.append((system, y))
    return stacked(cases)


@jax.jit
@jax.vmap
def e_step(system, y):
    def loglik(system, y):
        weights = jnp.where(jnp.arange(STEPS)[:, None] < STEPS - 2, WEIGHTS, 0).astype(y.dtype)
        found = engine.likelihood(engine.Observed.of(system, y), weights=weights)
        return found.value, (found.sums, found.collinear)

    return jax.value_and_grad(loglik, (0, 1), has_aux=True)(system, y)


@pytest.mark.parametrize(("states", "outputs"), [(1, 1), (2, 3), (3, 2), (4, 5), (7, 3)])
def test_each_size_agrees_with_the_dense_calculation(states, outputs):
    cases = plain_cases(9, states, outputs)
    results = e_step(*cases)
    for i in (0, 3, 8):
        (system, y), found = timeline.index_tree((cases, results), i)
        (value, (sums, collinear)), gradient = found
        judge, weights = Judge(system, y), WEIGHTS[:-2].T
        mean, cov = judge.each(judge.states[:-3])
        products = np.tensordot(weights, cov + mean[:, None] * mean[..., None], 1)
        assert_close((value, sums), (judge.loglik(), weights @ mean, products))
        direction = random_direction((system, y), i)
        slope = derivative(lambda case: Judge(*case).loglik(), (system, y), direction)
        assert_close(dot(gradient, direction), slope)
        assert not collinear


def test_series_that_are_not_plain_agree_with_the_scan_and_leave_their_neighbours_alone():
    healthy = plain_cases(11, 2, 3)
    system, y = jax.tree.map(np.copy, healthy)
    y[1, 7, 0] = np.nan  # a step with only some of its values
    system.obs_cov[2, 0], system.obs_cov[2, :, 0] = 0, 0
    system.obs_cov[4] = 1 + 1e-5 * np.eye(3)  # noises that all but repeat each other
    y[4] = jssm.simulate(jax.random.key(0), timeline.index_tree(system, 4), STEPS).observations
    system.initial.cov[5] *= 1e5
    y[6], y[7, 3] = np.nan, np.inf
    system.transition[9] = np.nan
    native, scan = on_both(e_step, system, y)
    assert_close(*(timeline.index_tree(x, np.array([1, 2, 4, 5, 6])) for x in (native, scan)), 1e-6)
    assert np.isnan(native[0][0][[7, 9]]).all()
    for before, after in zip(*map(jax.tree.leaves, (e_step(*healthy), native)), strict=True):
        np.testing.assert_array_equal(*(np.asarray(x)[[0, 3, 8, 10]] for x in (before, after)))


def test_float32_agrees_with_float64():
    cases = plain_cases(17, 2, 3)
    assert_close(e_step(*jax.tree.map(np.float32, cases)), e_step(*cases), 1e-3)


@pytest.mark.parametrize("size", [1, 7])
def test_the_factorisations_agree_on_singular_and_masked_covariances(size):
    rng = np.random.default_rng(size)
    factors = rng.normal(size=(10, size, size + 2))
    factors[::3, -1] = 0
    factors[1::3, size // 2] = factors[1::3, 0]
    cov, wanted = factors @ factors.mT, rng.random((10, size)) < 0.8
    whiten = jax.vmap(linalg.whiten_outside_scans)
    native, scan = on_both(whiten, cov, wanted, 1e-10 * cov.diagonal(0, 1, 2))
    assert_close(native, scan)
    G, _, used = native
    assert_close(G @ cov @ G.mT, used[:, None] * np.eye(size))
