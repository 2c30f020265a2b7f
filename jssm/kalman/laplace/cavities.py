"""What all the other observations say of the signal behind each one.

That distribution is the observation's cavity. Let u be the smoothing error of y~, H its variance,
and D the variance of u. The cavity then has the mean y~ - u / D and the variance 1 / D - H (de Jong
1989). The Gaussian log-likelihood has the gradients -u in y~ and (u^2 - D) / 2 in H, so one score
gives both. A route through the smoothed covariances would lose all digits of D under slight noise.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman import loops
from jssm.kalman.laplace.matching import with_noise
from jssm.kalman.likelihood import likelihood
from jssm.kalman.timeline import Matrices, Observed, Start


class Cavities(NamedTuple):
    """The cavity of each value, as `(time, outputs)`. That of a missing value has no meaning."""

    error: Array  # y~ less the cavity's mean
    variance: Array  # It is huge, but finite, where a value alone fixes a diffuse state.


def cavities(first: Start, matrices: Matrices, y: Array, variance: Array) -> Cavities:
    """Return the cavities of Gaussian observations, whose noise is not yet in `matrices`."""
    seen = ~jnp.isnan(y)

    def loglik(y: Array, variance: Array) -> Array:
        return likelihood(Observed(first, with_noise(matrices, variance), y)).value

    point = loops.varying_as(lambda: loglik(y, variance), (y, variance))
    in_y, in_variance = jax.grad(loglik, (0, 1))(*point)
    pull, eps = jnp.where(seen, -in_y, 0), float(jnp.finfo(y.dtype).eps)
    # The noise's share of the variance of y~ given the other values, which is H D.
    share = jnp.where(seen, variance * (pull**2 - 2 * in_variance), 0.5).clip(eps, 1 - eps)
    return Cavities(pull * variance / share, variance * (1 - share) / share)
