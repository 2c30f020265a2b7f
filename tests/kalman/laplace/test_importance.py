"""The moments that an importance sample corrects, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jssm
from jssm.kalman import engine, laplace
from jssm.kalman.timeline import matrices_of


def test_moving_states_behind_several_outputs_get_the_exact_moments():
    loadings, y = np.array([1.0, 0.5, 1.5]), np.array([[0, 1, 0], [np.nan, 0, 0]])
    walk = {"transition": [[1.0]], "state_cov": [[0.5]]}
    system = jssm.System(**walk, design=loadings[:, None], obs_cov=np.zeros((3, 3)))

    @jax.jit
    def moments(y):
        def density(y, signal):
            return y * signal - jnp.exp(signal)

        of_signal = jax.tree_util.Partial(density, jnp.nan_to_num(y))
        form = laplace.approximate(None, matrices_of(system, 2, y), of_signal, 0 * y, 4000, 0)
        states = engine.smooth_states(form.data)
        return states.mean[:, 0], states.cov[:, 0, 0]

    paths = np.stack(np.meshgrid(*[np.linspace(-30, 5, 300)] * 2), -1).reshape(-1, 2)
    logs = np.nansum(stats.poisson.logpmf(y, np.exp(paths[..., None] * loadings)), (1, 2))
    shares = np.exp(logs) * stats.norm.pdf(paths[:, 1], paths[:, 0], 0.5**0.5)
    mean = np.average(paths, 0, shares)
    variance = np.average((paths - mean) ** 2, 0, shares)
    np.testing.assert_allclose(moments(y), [mean, variance], rtol=0.1)
