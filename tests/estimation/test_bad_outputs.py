"""Many outputs of which one is dead or never seen, and pools in which one series overflows."""

import jax
import numpy as np
import pytest

import jssm
from tests.judge import assert_close

OUTPUTS = 12
MODEL = jssm.LinearGaussian(
    transition=[[np.nan]],
    design=np.full((OUTPUTS, 1), np.nan),
    state_cov=[[1]],
    obs_cov=np.diag(np.full(OUTPUTS, np.nan)),
    initial_cov=[[1]],
)


def trials():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(3, 40, 1)) * rng.normal(size=OUTPUTS) + rng.normal(size=(3, 40, OUTPUTS))
    return np.where(rng.random(y.shape) < 0.2, np.nan, y)


def test_a_dead_output_among_gaps_is_collapsed_and_an_unseen_one_is_named(caplog):
    y = trials()
    y[1, :, 3], y[2, :, 5] = 0, np.nan
    fit = jssm.fit(MODEL, y, method="em")
    assert fit.status.tolist() == ["converged", "collapsed", "converged"]
    assert np.abs(fit.forecast(1).mean[1, 0, 3]) < 0.01
    assert "outputs [5], counted from 0, have no value in 1 of the series" in caplog.text


@pytest.mark.parametrize(("dtype", "huge"), [(np.float64, 1e200), (np.float32, 1e25)])
def test_a_value_too_large_to_square_leaves_the_pool_alone(dtype, huge):
    model, y = jssm.Level() + jssm.Noise(), np.nancumsum(trials()[..., 0], 1) + trials()[..., 1]
    spoiled, emptied = y.copy(), y.copy()
    spoiled[1, 5], emptied[1] = huge, np.nan
    fit, expected = (jssm.fit(model, x, pooled=True, dtype=dtype) for x in (spoiled, emptied))
    assert fit.status.tolist() == ["converged", "not_finite", "converged"]
    assert_close(*jax.tree.map(lambda x: x[0], (fit.params, expected.params)))
