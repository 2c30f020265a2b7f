"""The forecast of one fitted series, split among the components of its model."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.analysis import prediction, regime_decomposition, regime_prediction
from jssm.analysis.decomposition import state_indices
from jssm.analysis.prediction import End
from jssm.analysis.regime_prediction import RegimeEnd, with_regimes
from jssm.estimation.series import Series
from jssm.kalman.timeline import Matrices, scan_steps
from jssm.models.model import Model, Params, Signal
from jssm.models.switching.components import Effects
from jssm.models.switching.model import Switching


class Parts(NamedTuple):
    """The forecast and its parts, each `(steps, outputs)`. With a family they are of the signal."""

    mean: Array | np.ndarray
    std: Array | np.ndarray
    # The mean of each component that is neither noise nor a regression. They lack `End.offset`.
    components: dict[str, Array | np.ndarray]
    # These two go by the coefficients' names. Both are 0 if the data do not identify it.
    coefficients: dict[str, Array | np.ndarray]
    effects: dict[str, Array | np.ndarray]  # each coefficient times its regressor


def _parts_over_regimes(model: Switching, params: Params, end: RegimeEnd, future: Series) -> Parts:
    """Return the parts of a switching model's forecast, each averaged over the regimes."""
    records = regime_prediction.records_ahead(model, params, end, future)
    mean, std = regime_prediction.predictions(model, records, end.offset).moments()
    steps, size = len(mean), records.predicted_means.shape[-1]
    weights = records.predicted.reshape(steps, -1, model.regimes)
    # For each regime, its probability, and that times the mean of the state.
    chances = weights.sum(1)
    states = (weights[..., None] * records.predicted_means.reshape(*weights.shape, size)).sum(1)
    is_unknown = end.belief.states.unbounded.any(0)
    signals = regime_decomposition.signals_by_regime(model, params, future)
    by_regime = model.by_regime(params)

    def of_regime(
        own: Params, own_signals: dict[str, Signal], state: Array, chance: Array
    ) -> Parts:
        weighted = {
            name: signal._replace(intercept=chance[:, None] * signal.intercept)
            for name, signal in own_signals.items()
        }
        found = _split(model.of_regime, weighted, state, is_unknown, mean, std)
        for part in model.of_regime.components:
            if isinstance(part, Effects):
                del found.components[part.name]
                columns = part.regressor_columns(future.inputs)
                for (name, key), column in zip(part.keys.items(), columns, strict=True):
                    found.coefficients[name] = chance[:, None] * own[f"{part.name}.{key}"]
                    found.effects[name] = found.coefficients[name] * column[:, None]
        return found

    each = jax.vmap(of_regime, (0, 1, 1, 1))(by_regime, signals, states, chances)
    return jax.tree.map(lambda x: x.sum(0), each)._replace(mean=mean, std=std)


@with_regimes(_parts_over_regimes)
def parts(model: Model, params: Params, end: End, future: Series) -> Parts:
    """Return the parts of the forecast."""
    matrices = prediction.matrices_ahead(model, params, end, future)

    def step(state: Array, now: Matrices, _: Array) -> tuple[Array, Array]:
        return now.state_intercept + now.T @ state, state

    states = scan_steps(step, end.state.ahead().mean, matrices, future.y)[1]
    is_unknown = end.state.unbounded(jnp.eye(states.shape[1], dtype=states.dtype))
    mean, std = (x.reshape(len(x), -1) for x in prediction.forecast(model, params, end, future))
    return _split(model, model.signals(params, future.inputs), states, is_unknown, mean, std)


def _split(
    model: Model,
    signals: dict[str, Signal],
    states: Array,
    is_unknown: Array,
    mean: Array,
    std: Array,
) -> Parts:
    """Return the parts, given the mean of the state at each step and which states are diffuse."""
    found, shape = Parts(mean, std, {}, {}, {}), mean.shape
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
