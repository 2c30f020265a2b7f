"""Hamilton's filter, for a regression whose error in each history is known from the data.

    e[h] = weights[h] . columns[t]    f[h] = N(e[h]; 0, variances[h])
    filtered[h] = predicted[h] f[h] / total    predicted <- the chain's step from filtered

The likelihood is the product of the totals. There is no state, so nothing is approximated.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import loops
from jssm.kalman.engine import Likelihood
from jssm.kalman.linalg import matmul
from jssm.kalman.native.calls import Sizes, Spec, call
from jssm.kalman.native.twin import Twin
from jssm.kalman.switching import chain
from jssm.typing import PyTree


class Regression(NamedTuple):
    """The errors of each history, and the chain."""

    weights: Array  # (histories, columns)
    variances: Array  # (histories,)
    transition: Array  # (regimes, regimes)
    first: Array  # (histories,): the probabilities before any value


def likelihood(regression: Regression, columns: Array) -> Likelihood:
    """Return the likelihood. The first column is 1 at a step that counts, and else all are 0."""
    value, visits = _twin(regression, columns)
    log_variance = visits * jnp.log(regression.variances[: len(visits)])
    return chain.as_likelihood(value, chain.Visits(visits[:, None], log_variance[:, None]))


def _scan(regression: Regression, columns: Array) -> tuple[Array, Array]:
    """Return the log-likelihood, and the sum of each regime's filtered probabilities."""
    weights, variances, transition, first = regression
    counts, root = columns[:, 0] > 0, lax.rsqrt(variances)
    distances = matmul(columns, (weights * root[:, None]).T) ** 2 / 2

    def step(predicted: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        distance, does_count = inputs
        filtered, log_density = chain.updated(predicted, distance, root)
        filtered = jnp.where(does_count, filtered, predicted)
        return chain.advanced(filtered, transition), (log_density, filtered)

    log_densities, filtered = loops.scan(step, first, (distances, counts))[1]
    value = jnp.where(counts, log_densities - math.log(2 * math.pi) / 2, 0).sum()
    visits = jnp.where(counts[:, None], filtered, 0).sum(0).reshape(-1, len(transition)).sum(0)
    return value, visits


def _native(arguments: PyTree, wanted: PyTree = None) -> tuple[tuple[Array, Array], PyTree]:
    regression, columns = arguments
    (histories, count), regimes = regression.weights.shape, len(regression.transition)
    sizes = Sizes(len(columns), histories, columns=count, shocks=regimes)
    given = [*((x, x.ndim) for x in regression), (columns, 1)]
    results = [Spec(()), Spec((regimes,))]
    if not wanted:
        value, visits = call("hamilton", sizes, given, results)
        return (value, visits), None
    results += [*(Spec(x.shape) for x in regression), Spec.like(columns, 1, wanted[1])]
    value, visits, *slopes, on_columns = call("hamilton_score", sizes, given, results)
    return (value, visits), (Regression(*slopes), on_columns)


_twin = Twin(_scan, lambda *arguments: _native(arguments)[0], _native)
