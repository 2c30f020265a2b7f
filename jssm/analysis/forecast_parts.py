"""The forecast of one fitted series, split among the components of its model."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.analysis import prediction
from jssm.analysis.decomposition import state_indices
from jssm.analysis.prediction import End
from jssm.estimation.series import Series
from jssm.kalman.timeline import Matrices, scan_steps
from jssm.models.model import Model, Params


class Parts(NamedTuple):
    """The forecast and its parts, each `(steps, outputs)`. With a family they are of the signal."""

    mean: Array | np.ndarray
    std: Array | np.ndarray
    # The mean of each component that is neither noise nor a regression. They lack `End.offset`.
    components: dict[str, Array | np.ndarray]
    # These two go by the coefficients' names. Both are 0 if the data do not identify it.
    coefficients: dict[str, Array | np.ndarray]
    effects: dict[str, Array | np.ndarray]  # each coefficient times its regressor


def parts(model: Model, params: Params, end: End, future: Series) -> Parts:
    """Return the parts of the forecast."""
    matrices, steps = prediction.matrices_ahead(model, params, end, future), len(future.y)
    shape = steps, model.traits.outputs

    def step(state: Array, now: Matrices, _: Array) -> tuple[Array, Array]:
        return now.state_intercept + now.T @ state, state

    states = scan_steps(step, end.state.ahead().mean, matrices, future.y)[1]
    is_unknown = end.state.unbounded(jnp.eye(states.shape[1], dtype=states.dtype))
    mean, std = prediction.forecast(model, params, end, future)
    found = Parts(mean.reshape(shape), std.reshape(shape), {}, {}, {})
    signals = model.signals(params, future.inputs)
    for part in model.components:
        signal = signals[part.name]
        design = jnp.broadcast_to(
            jnp.asarray(signal.design, states.dtype), (*shape, len(is_unknown))
        )
        for state, name in enumerate(part.coefficient_names):
            indices = state_indices(model, part.name, state)
            coefficient = jnp.where(is_unknown[indices], 0, states[:, indices])
            found.coefficients[name] = coefficient
            found.effects[name] = coefficient * design[:, 0, indices[0], None]
        if not (part.coefficient_names or part.is_noise):
            found.components[part.name] = (design * states[:, None]).sum(-1) + signal.intercept
    return found
