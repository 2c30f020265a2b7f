import numpy as np
import pytest

import jssm
from tests.judge import Judge, assert_close, random_case
from tests.series import local_level, seasonal_series


def test_inputs_move_the_data_by_their_known_effect():
    u, y = np.random.default_rng(0).normal(size=(10, 2)), seasonal_series(0, 10)
    B, D = np.array([[1.0, -2]]), np.array([[0.5, 3]])
    plain = local_level(initial=jssm.Initial(cov=[[2]]), obs_intercept=[4])
    effect = np.r_[0, np.cumsum(u @ B[0])[:-1]] + u @ D[0]
    assert_close(
        Judge(jssm.with_inputs(plain, u, state=B, obs=D), y).loglik(),
        Judge(plain, y - effect).loglik(),
    )
    with pytest.raises(ValueError, match=r"obs must have shape \(outputs, inputs\)"):
        jssm.with_inputs(plain, u, obs=D.T)


def test_a_prior_before_the_data_is_a_missing_first_step():
    system, y = random_case(0, "known", varying=False)
    earlier = jssm.with_prior_before(system, system.initial.mean, system.initial.cov)
    assert_close(Judge(earlier, y).loglik(), Judge(system, np.vstack([[np.nan] * 2, y])).loglik())
