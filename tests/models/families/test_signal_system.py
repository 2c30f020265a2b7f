"""The system of a model with a family describes the signal, and must not be matched with data."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest

import jssm
from tests.judge import assert_close

PARAMS, Y, KEY = {"level.var": 0.1}, np.array([18.0, 25.0, 20.0]), jax.random.key(0)
COUNTS = jssm.Level() + jssm.Poisson()
SIGNAL, GAUSSIAN = COUNTS.system(PARAMS), jssm.Level().system(PARAMS)
WITH_DATA = {
    "loglik": lambda s: jssm.loglik(s, Y),
    "filter": lambda s: jssm.filter(s, Y),
    "smooth": lambda s: jssm.smooth(s, Y),
    "forecast": lambda s: jssm.forecast(s, Y, 2),
    "forecast from a state": lambda s: jssm.forecast(s, jssm.filter_init(GAUSSIAN), 2),
    "smooth_disturbances": lambda s: jssm.smooth_disturbances(s, Y),
    "smooth_fixed_lag": lambda s: jssm.smooth_fixed_lag(s, Y, 1),
    "smooth_fixed_point": lambda s: jssm.smooth_fixed_point(s, Y, 1),
    "sample_states": lambda s: jssm.sample_states(KEY, s, Y),
    "filter_init": jssm.filter_init,
    "filter_step": lambda s: jssm.filter_step(s, jssm.filter_init(GAUSSIAN), 1.0),
    "Custom": lambda s: jssm.Custom(lambda _: s, {}),
}
PASSAGES = {
    "jit": jax.jit(lambda s: s),
    "vmap": lambda _: jax.tree.map(
        lambda x: x[0], jax.vmap(COUNTS.system)({"level.var": np.ones(2)})
    ),
    "replace": lambda s: dataclasses.replace(s, obs_cov=[[1.0]]),
    "with_inputs": lambda s: jssm.with_inputs(s, np.ones((3, 1)), obs=[[1]]),
    "with_prior_before": lambda s: jssm.with_prior_before(s, [0], [[1]]),
    "pickle": lambda s: pickle.loads(pickle.dumps(s)),
}


@pytest.mark.parametrize("name", WITH_DATA)
def test_whatever_meets_data_refuses_it(name):
    with pytest.raises(jssm.InputError, match=r"a family.*model\.smooth"):
        WITH_DATA[name](SIGNAL)


@pytest.mark.parametrize("name", PASSAGES)
def test_it_is_still_refused_after_a_change(name):
    system = PASSAGES[name](SIGNAL)
    with pytest.raises(jssm.InputError, match="a family"):
        jax.jit(jssm.smooth)(system, Y)


def test_it_has_the_matrices_of_the_signal_for_whatever_meets_no_data():
    def results(system):
        return (
            jax.tree.leaves(system),
            jssm.simulate(KEY, system, 2),
            jssm.impulse_responses(system, 2),
            jssm.stability(system).radius,
        )

    assert isinstance(SIGNAL, jssm.System)
    assert_close(results(SIGNAL), results(GAUSSIAN))
