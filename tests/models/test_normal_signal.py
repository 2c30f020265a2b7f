import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jssm
from jssm.models import normal_signal

# Each row is a value, the signal's mean and standard deviation, and where the value puts it.
COUNTS = [(0, 2.0, 5.0, 0.0), (3, 1.0, 0.01, 1.0), (10**6, 12.0, 2.0, np.log(1e6))]
OUTLIERS = [(60.0, 0.0, 10.0, 60.0), (30.0, 0.0, 0.5, 0.0), (200.0, 0.0, 300.0, 200.0)]


@pytest.mark.parametrize(
    ("family", "density", "rows"),
    [
        (jssm.Poisson(), lambda y, signal: stats.poisson.pmf(y, np.exp(signal)), COUNTS),
        (jssm.StudentT(3, 1), lambda y, signal: stats.t.pdf(y - signal, 3), OUTLIERS),
    ],
    ids=["narrow or lopsided", "with two peaks"],
)
def test_the_log_density_equals_adaptive_quadrature(family, density, rows):
    def by_scipy(y, mean, std, peak):
        return integrate.quad(
            lambda signal: density(y, signal) * stats.norm.pdf(signal, mean, std),
            mean - 12 * std,
            mean + 12 * std,
            points=peak + np.array([-0.01, 0, 0.01]),
            epsabs=0,
            limit=200,
        )[0]

    y, mean, std, _ = np.array(rows).T[..., None]
    log_density = jax.jit(normal_signal.log_density, static_argnums=0)
    found = log_density(family, {"df": 3.0, "var": 1.0}, y, mean, std**2)
    np.testing.assert_allclose(found[:, 0], np.log([by_scipy(*row) for row in rows]), atol=1e-6)
