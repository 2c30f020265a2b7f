"""The likelihood under Student's t, against a filter on a grid."""

import numpy as np
import pytest
from scipy import stats

import jssm

STEPS, GRID = np.arange(100), np.linspace(-40, 40, 1601)


def loglik(y, level_var, df, var):
    params = {"level.var": level_var, "student.df": df, "student.var": var}
    return (jssm.Level() + jssm.StudentT()).loglik(params, y)


def exact_loglik(y, level_var, df, var):
    move = stats.norm.pdf(GRID, 0, level_var**0.5)
    level, total = np.full_like(GRID, GRID[1] - GRID[0]), stats.norm.logpdf(0)
    for value in y:
        if not np.isnan(value):
            level = level * stats.t.pdf(value, df, GRID, var**0.5)
            total += np.log(level.sum())
        level = np.convolve(level / level.sum(), move / move.sum(), "same")
    return total


@pytest.mark.parametrize("df", [2.0, 5.0, 30.0])
@pytest.mark.parametrize("level_var", [0.005, 0.5, 4.0])
def test_the_likelihood_is_all_but_exact_with_gaps_and_runs_of_gross_outliers(df, level_var):
    rng = np.random.default_rng(0)
    y = (level_var**0.5 * rng.normal(size=100)).cumsum() + 0.7 * rng.standard_t(df, 100)
    y[:2], y[40:43], y[STEPS % 17 == 5] = 1e4, -1e3, np.nan
    exact = exact_loglik(y, level_var, df, 0.5)
    assert loglik(y, level_var, df, 0.5) == pytest.approx(exact, abs=0.2)


def test_values_that_contradict_each_other_do_not_pass_for_a_good_fit():
    y = np.where(STEPS < 2, 1e6 * STEPS, np.nan)
    exact = stats.norm.logpdf(0) + np.log(2) + stats.t.logpdf(1e6, 3)  # Either is the outlier.
    assert loglik(y, 0.0, 3.0, 1.0) < exact + 12
