"""The tuned path, held to the general filter."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jssm
from jssm.estimation.problem import Problem, Series
from tests.data import seasonal_series
from tests.judge import assert_close

MODELS = [
    jssm.Trend() + jssm.Seasonal(12) + jssm.Noise(),
    jssm.ARIMA((0, 1, 1), (0, 1, 1, 4)),
    jssm.Level()
    + jssm.Seasonal(7.5, harmonics=2)
    + jssm.ARIMA((2, 0, 1), (1, 0, 0, 3))
    + jssm.Noise(),
]


@functools.partial(jax.jit, static_argnums=0)
def evaluate(problem, positions, series):
    def loglik(position, series):
        data = problem.prepare(series)
        return problem.terms(problem.params(position, data), data).loglik()

    return jax.vmap(jax.value_and_grad(loglik))(positions, series)


@pytest.mark.parametrize("model", MODELS, ids=repr)
@given(st.integers(0, 10_000))
def test_tuned_path_equals_the_general_filter(model, seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(15, 129, size=3).astype(np.int32)
    y = np.stack([seasonal_series(seed + i, 128) for i in range(3)]) * 10 ** rng.uniform(-6, 6)
    series = Series(np.where(np.arange(128) < lengths[:, None], y, np.nan), lengths)
    positions = rng.uniform(-1, 1, (3, Problem(model).size))
    tuned, general = (evaluate(Problem(model, tuned), positions, series) for tuned in (True, False))
    assert_close(tuned, general)


def test_shared_or_clustered_unit_roots_have_no_tuned_path():
    assert (jssm.Level() + jssm.ARIMA((0, 1, 1)))._reduced_form is None
    assert (jssm.Trend() + jssm.Seasonal(365.25, harmonics=3))._reduced_form is None
