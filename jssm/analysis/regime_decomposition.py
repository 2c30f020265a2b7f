"""One series under a switching model, taken apart: its regimes, states and components."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jssm.analysis.prediction import deviation
from jssm.analysis.regime_prediction import Members, centred
from jssm.analysis.signals import Moments, signal_at_step, with_offset
from jssm.estimation.series import Series
from jssm.kalman.linalg import diagonal
from jssm.kalman.switching import normals, smoother
from jssm.kalman.switching.normals import Normal
from jssm.kalman.switching.system import RegimeMatrices, over_histories
from jssm.models.model import Params, Signal
from jssm.models.switching import pure_methods
from jssm.models.switching.model import Switching
from jssm.typing import PyTree


def probabilities(model: Switching, params: Params, series: Series, filtered: bool) -> Array:
    """Return those of the regimes, `(time, regimes)`: given all the data, or the data so far."""
    found = smoother.smooth(model.systems(params, series.inputs), centred(model, series)[0])
    return smoother.by_regime(found.filtered if filtered else found.probabilities, model.regimes)


def states(model: Switching, params: Params, series: Series) -> Moments:
    """Return the smoothed states over all regimes, as `(time, states)`."""
    found = pure_methods.smooth(model, params, series.y, series.inputs)
    return found.mean, deviation(diagonal(found.cov))


def signals_by_regime(model: Switching, params: Params, series: Series) -> dict[str, Signal]:
    """Return the parts that add up to the observations, as `(time, regimes, ...)`."""
    steps, outputs, size = len(series.y), model.traits.outputs, max(model.traits.states, 1)
    shapes = (steps, outputs, size), (steps, outputs), (steps, outputs, outputs)

    def of_one_regime(own: Params) -> dict[str, Signal]:
        return {
            name: Signal._make(
                jnp.broadcast_to(jnp.asarray(array, series.y.dtype), shape)
                for array, shape in zip(signal, shapes, strict=True)
            )
            for name, signal in model.of_regime.signals(own, series.inputs).items()
        }

    return jax.vmap(of_one_regime, out_axes=1)(model.by_regime(params))


def _smoothed(
    model: Switching, params: Params, series: Series, signals: dict[str, Signal], y: Array
) -> dict[str, Members]:
    """Return each signal given all the data, which are `y` once any offset is taken off."""
    system = model.systems(params, series.inputs)
    found = smoother.smooth(system, y)

    def at_step(_: None, now: RegimeMatrices, inputs: tuple) -> tuple[None, dict[str, Moments]]:
        signals, states, value = inputs

        def of_history(arrays: tuple[RegimeMatrices, PyTree], state: Normal) -> Moments:
            own, signal = arrays
            mean, variance = signal_at_step(own, (*signal, state.mean, state.cov, value))
            is_unbounded = normals.image(state, *signal)[0].unbounded
            return mean, jnp.where(is_unbounded, jnp.inf, variance)

        return None, {
            name: over_histories(of_history, (now, x), states) for name, x in signals.items()
        }

    _, moments = system.scan(at_step, None, (signals, found.states, y))
    return {name: Members.of(found.probabilities, *x, model.regimes) for name, x in moments.items()}


def components(model: Switching, params: Params, series: Series) -> dict[str, Moments]:
    """Return the parts that add up to the observations, each over all regimes."""
    y, offset = centred(model, series)
    parts = _smoothed(model, params, series, signals_by_regime(model, params, series), y)
    return with_offset(model, {name: part.moments() for name, part in parts.items()}, offset)


def imputed(model: Switching, params: Params, series: Series) -> Members:
    """Return each observation given all the data."""
    y, offset = centred(model, series)
    whole = jax.tree.map(lambda *x: sum(x), *signals_by_regime(model, params, series).values())
    weights, means, stds = _smoothed(model, params, series, {"y": whole}, y)["y"]
    is_missing, values = jnp.isnan(y)[:, None], series.y.reshape(len(y), 1, -1)
    return Members(
        weights, jnp.where(is_missing, means + offset, values), jnp.where(is_missing, stds, 0)
    )
