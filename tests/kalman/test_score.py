"""The scan's hand-written score, against the dense judge."""

import jax
import numpy as np
import pytest

import jssm
from tests.judge import Judge, assert_close, derivative, dot, random_case, random_direction


@pytest.fixture(autouse=True)
def _on_the_scan():
    with jssm.backend("scan"):
        yield


def assert_is_the_dense_derivative(gradient, system, y, seed):
    direction = random_direction((system, y), seed)
    expected = derivative(lambda case: Judge(*case).loglik(), (system, y), direction)
    assert_close(dot(gradient(system, y), direction), expected)


@pytest.mark.parametrize("varying", [True, False])
def test_the_score_in_every_array_and_in_the_data(varying):
    gradient = jax.jit(jax.grad(jssm.loglik, (0, 1)))
    for seed, start in enumerate(["known", "stationary", "diffuse", "mixed"] * 4):
        system, y = random_case(seed, start, singular=seed % 3 == 0, varying=varying)
        assert_is_the_dense_derivative(gradient, system, y, seed)


@pytest.mark.parametrize("method", ["standard", "sqrt"])
def test_a_long_series_finds_its_moments_again_span_by_span(monkeypatch, method):
    monkeypatch.setattr("jssm.kalman.timeline._HISTORY_LIMIT", 0)
    system, y = random_case(4, steps=11)  # The last span is short.
    gradient = jax.jit(jax.grad(lambda system, y: jssm.loglik(system, y, method=method), (0, 1)))
    assert_is_the_dense_derivative(gradient, system, y, 0)


def test_a_long_series_keeps_no_history_of_covariances():
    steps, states = 10_000, 20
    system, y = random_case(0, steps=steps, states=states, outputs=1, varying=False)
    memory = jax.jit(jax.grad(jssm.loglik)).lower(system, y).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * steps * states**2


def test_second_and_third_derivatives_equal_differences_of_the_score():
    system, y = random_case(1, states=2, outputs=1)
    direction = random_direction(system, 1)

    def along(x):
        moved = jax.tree.map(lambda a, b: a + (x * b).astype(a.dtype), system, direction)
        return jssm.loglik(moved, y)

    first, step = jax.jit(jax.grad(along)), 1e-5
    second = jax.jit(jax.grad(first))
    assert_close(second(0.0), (first(step) - first(-step)) / (2 * step), 1e-6)
    third = jax.jit(jax.jacfwd(second))
    assert_close(third(0.0), (second(step) - second(-step)) / (2 * step), 1e-6)


def test_a_direction_that_the_data_leave_open_adds_nothing():
    model = jssm.Level() + jssm.Regression("never") + jssm.Noise()
    params, y = {"level.var": 0.5, "noise.var": 2.0}, np.array([1.0, 3.0, np.nan, 2.0, 5.0])
    found = jax.grad(model.loglik)(params, y, exog={"never": np.zeros(5)})
    assert_close(found, jax.grad((jssm.Level() + jssm.Noise()).loglik)(params, y))
