"""The Schur recursion, held to the general filter."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import jssm
from jssm.estimation.forms.schur import SchurForm
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.models.inputs import Inputs
from tests.judge import assert_close
from tests.series import seasonal_series

PROBLEMS = [
    Problem(jssm.Trend() + jssm.Seasonal(12) + jssm.Noise()),
    Problem(jssm.ARIMA((0, 1, 1), (0, 1, 1, 4), constant=True)),
    Problem(jssm.Level() + jssm.Seasonal(7.5, harmonics=2) + jssm.ARIMA((2, 0, 1), (1, 0, 0, 3))),
    Problem(jssm.Trend(order=3) + jssm.Regression("x") + jssm.Intervention(9) + jssm.Noise()),
    Problem(
        jssm.Trend(damped=True) + jssm.Cycle(damped=True, tied=False) + jssm.Cycle(5, name="fixed")
    ),
]


@functools.partial(jax.jit, static_argnums=0)
def evaluate(problem, positions, series):
    def one(position, series):
        data = problem.prepare(series)

        def loglik(position, added_noise):
            params = problem.params(position, data)
            return problem.likelihood(params, data, added_noise=added_noise).value

        value, (gradient, sensitivity) = jax.value_and_grad(loglik, (0, 1))(position, 0.0)
        return (value, gradient), problem.form.is_accurate(sensitivity, data)

    return jax.vmap(one)(positions, series)


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: repr(problem.model))
@given(st.integers(0, 10_000))
def test_the_schur_recursion_equals_the_general_filter(problem, seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(20, 129, size=3).astype(np.int32)
    y = np.stack([seasonal_series(seed + i, 128) for i in range(3)]) * 10 ** rng.uniform(-6, 6)
    inputs = Inputs(
        np.tile(np.arange(1.0, 129), (3, 1)), None, {"x": rng.normal(size=y.shape)}, None
    )
    series = Series(np.where(np.arange(128) < lengths[:, None], y, np.nan), lengths, inputs)
    positions = rng.uniform(-1, 1, (3, problem.size))
    schur = problem.in_form(SchurForm())
    fast, accurate = evaluate(schur, positions, series)
    general, _ = evaluate(Problem(problem.model), positions, series)
    # The driver hands the others to the general filter. Hypothesis fails if they are many.
    assume(accurate.all())
    assert_close(fast, general)


def test_shared_or_clustered_unit_roots_have_no_schur_form():
    assert (jssm.Level() + jssm.ARIMA((0, 1, 1))).reduced_form is None
    assert (jssm.Trend() + jssm.Seasonal(365.25, harmonics=3)).reduced_form is None
