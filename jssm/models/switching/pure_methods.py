"""`smooth`, `forecast` and `simulate` of a switching model, once their arguments are checked."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman.diffuse import mark
from jssm.kalman.engine import Prediction
from jssm.kalman.switching import kim, normals, simulation, smoother
from jssm.kalman.switching.normals import Normal
from jssm.kalman.switching.simulation import RegimePath
from jssm.kalman.timeline import index_tree, kernel
from jssm.models.inputs import Inputs
from jssm.models.model import Params
from jssm.models.pure_methods import Forecast

if TYPE_CHECKING:
    from jssm.models.switching.model import Switching


class SmoothedRegimes(NamedTuple):
    """The states and the regimes given all the data.

    Attributes:
        mean, cov: of the states, over all regimes: `(time, states)` and `(time, states, states)`.
        regimes: the probability of each regime, `(time, regimes)`.
        filtered_regimes: the same, given only the data up to each step.
        loglik: the log-likelihood.
    """

    mean: Array
    cov: Array
    regimes: Array
    filtered_regimes: Array
    loglik: Array


def moments(members: Normal, probabilities: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of each step's mixture. A variance may be infinite."""
    mixture = jax.vmap(normals.mixed)(members, probabilities)
    return mixture.mean, mark(mixture.cov, mixture.unbounded)


@kernel("model")
def smooth(
    model: Switching, params: Params, y: Array | np.ndarray, inputs: Inputs
) -> SmoothedRegimes:
    """Return what `Model.smooth` does."""
    y = jnp.asarray(y, inputs.time.dtype).reshape(len(y), -1)
    found = smoother.smooth(model.systems(params, inputs), y)
    regimes = (smoother.by_regime(x, model.regimes) for x in (found.probabilities, found.filtered))
    return SmoothedRegimes._make(
        (*moments(found.states, found.probabilities), *regimes, found.loglik)
    )


@kernel("model", "steps")
def forecast(model: Switching, params: Params, y: Array, inputs: Inputs, steps: int) -> Forecast:
    """Return the mean and the covariance of the mixture at each of the last `steps` steps."""
    y = y.astype(inputs.time.dtype).reshape(len(y), -1)
    records = index_tree(kim.run(model.systems(params, inputs), y)[1], slice(-steps, None))
    mean, cov = moments(records.outputs, records.predicted)
    return Forecast(mean, cov, Prediction(mean, cov))


@kernel("model", "steps")
def simulate(
    model: Switching, key: Array, params: Params, inputs: Inputs, steps: int
) -> RegimePath:
    """Return what `Model.simulate` does."""
    system = model.systems(params, inputs)
    return simulation.draw_path(key, system, kim.first_belief(system), steps)
