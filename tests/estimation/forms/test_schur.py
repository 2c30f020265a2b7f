import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm
from jssm.estimation.forms.filtering import FilterForm
from jssm.estimation.forms.schur import SchurForm
from jssm.estimation.problem import Problem
from jssm.estimation.series import Series
from jssm.kalman.native import library
from tests.judge import assert_close
from tests.series import seasonal_series

STEPS, LENGTH = 40, 33
STRUCTURAL = jssm.Trend(damped=True) + jssm.Seasonal(4) + jssm.Noise()


@pytest.mark.parametrize("backend", [None, "scan"])
@pytest.mark.parametrize(
    "model", [STRUCTURAL, jssm.ARIMA((1, 1, 1)) + jssm.Regression("late", "x")], ids=repr
)
def test_each_step_has_the_score_that_the_filter_gives_it(model, backend):
    rng, time = np.random.default_rng(0), np.arange(STEPS)
    columns = {"late": 1.0 * (time > 20), "x": rng.normal(size=STEPS)}
    exog = {name: columns[name] for name in model.traits.regressors} or None
    model, inputs = model.bind(exog, None, None, STEPS, np.dtype(float))
    series = Series(jnp.where(time < LENGTH, seasonal_series(0, STEPS), np.nan), LENGTH, inputs)
    position = rng.uniform(0.3, 0.7, Problem(model).size)

    def scores(form):
        problem = Problem(model, form)

        def step_logliks(position):
            data = problem.prepare(series)
            return form.step_logliks(problem, problem.params(position, data), data)

        return jax.jit(jax.jacfwd(step_logliks))(position)

    expected = scores(FilterForm())[model.reduced_form.order :]
    with library.forced(backend):
        assert_close(scores(SchurForm()), expected)
