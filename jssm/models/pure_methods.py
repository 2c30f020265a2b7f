"""The methods `smooth`, `forecast` and `simulate` of every model, as pure functions of one series.

Each checks its arguments, and hands them to a kernel. The kernels take the model's Gaussian form,
as a fit's analyses do, so they serve a family and a nonlinear system too.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks, memory
from jssm.errors import InputError
from jssm.kalman import engine, simulation
from jssm.kalman.diffuse import mark
from jssm.kalman.engine import Observed, Prediction, Smoothed
from jssm.kalman.linalg import diagonal, precise
from jssm.kalman.simulation import Simulation
from jssm.kalman.timeline import Matrices, kernel, matrices_of
from jssm.models import normal_signal
from jssm.models.inputs import Inputs
from jssm.typing import ArrayLike, Regressors, Tree

if TYPE_CHECKING:
    from jssm.models.model import Model, Params


class Forecast(NamedTuple):
    """The distribution of future observations, in the data's units.

    Attributes:
        mean: `(steps, outputs)`.
        cov: `(steps, outputs, outputs)`. A variance is infinite where it rests on a diffuse
            state that the data have not fixed.
        normal: the `mean` and `cov` of what is normal: a family's signal, or else the data.
    """

    mean: Array
    cov: Array
    normal: Prediction

    @property
    def std(self) -> Array:
        """The standard deviations, `(steps, outputs)`."""
        return jnp.sqrt(jnp.maximum(diagonal(self.cov), 0))


@precise
def smooth(
    self: Model,
    params: Mapping[str, ArrayLike] | None,
    y: ArrayLike,
    *,
    exog: Regressors | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
) -> Smoothed:
    """Return the distribution of each state given the whole series, as `Fit.states` does.

    Args:
        y: `(time,)` or `(time, outputs)`. NaN marks a missing element.
        params, exog, times, relative_var: as in `system`.

    Returns:
        As `jssm.smooth` does: `mean`, `(time, states)`; `cov`, `(time, states, states)`;
        `lag_cov`; and `loglik`. With a family they come from the Laplace approximation, and are
        NaN if that finds no mode. A `Switching` model gives no `lag_cov`, but `regimes` and
        `filtered_regimes`, each `(time, regimes)`.

    Example:
        >>> counts = jssm.Level() + jssm.Poisson()
        >>> log_rate = counts.smooth({"level.var": 0.1}, [18, 25, 20]).mean[:, 0]
        >>> print(np.exp(log_rate).round())
        [20. 23. 21.]
    """
    y = self.check_series(y)
    if len(y) == 0:
        raise InputError("y has no steps, so there is nothing to smooth.")
    model, inputs = self.bind(exog, times, relative_var, len(y), self.dtype_of(params, y))
    model.check_support(y, inputs)
    return model.bound_smooth(model.complete_params(params, y), y, inputs)


@precise
def forecast(
    self: Model,
    params: Mapping[str, ArrayLike] | None,
    y: ArrayLike,
    steps: int,
    *,
    exog: Regressors | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
) -> Forecast:
    """Return the distribution of each of the `steps` values after `y`, as `Fit.forecast` does.

    Args:
        params, y: as in `smooth`.
        steps: how far ahead to go.
        exog, times, relative_var: their past and then their future, each `(len(y) + steps,)`.

    Returns:
        A `Forecast` in the data's units: `mean` and `std`, `(steps, outputs)`, and `cov`,
        `(steps, outputs, outputs)`. With a family, `normal` is the forecast of the signal.

    Example:
        >>> counts = jssm.Level() + jssm.Poisson(exposure="hours")
        >>> hours = {"hours": [1, 1, 1, 1, 10]}
        >>> expected = counts.forecast({"level.var": 0.0}, [18, 25, 20], 2, exog=hours).mean
        >>> print(np.round(expected[:, 0]))
        [ 21. 212.]
    """
    y, steps, outputs = self.check_series(y), checks.horizon(steps), self.traits.outputs
    memory.require("The forecast", "Ask for fewer steps.", steps, outputs, outputs)
    self.check_length(len(y) + steps)
    _check_cover(self, len(y), steps, exog, times, relative_var)
    dtype = self.dtype_of(params, y)
    model, inputs = self.bind(exog, times, relative_var, len(y) + steps, dtype)
    library = jnp if checks.is_traced(y) else np  # Data that are known stay so, to be checked.
    whole = library.concatenate([y, np.full((steps, *y.shape[1:]), np.nan, dtype)])
    _check_trials(model, inputs)
    model.check_support(whole, inputs)
    return model.bound_forecast(model.complete_params(params, y), whole, inputs, steps)


@precise
def simulate(
    self: Model,
    key: Array,
    params: Mapping[str, ArrayLike] | None,
    steps: int,
    *,
    exog: Regressors | None = None,
    times: ArrayLike | None = None,
    relative_var: ArrayLike | None = None,
) -> Simulation:
    """Draw a path of states and observations. Diffuse states start at their initial mean.

    Args:
        key: a JAX key.
        steps: the length of the path.
        params, exog, times, relative_var: as in `system`.

    Returns:
        A `Simulation`: `states`, `(steps, states)`, and `observations`, `(steps, outputs)`.
        With a family the observations are its draws. Counts are floats, with no derivative.
        A `Switching` model adds its `regimes`, `(steps,)`.

    Example:
        >>> counts = jssm.Level() + jssm.Poisson()
        >>> y = counts.simulate(jax.random.key(0), {"level.var": 0.1}, 5).observations
        >>> print(y.shape, (y == y.round()).all())
        (5, 1) True
    """
    steps = checks.whole_number("steps", steps, 1)
    self.check_length(steps)
    model, inputs = self.bind(exog, times, relative_var, steps, self.dtype_of(params))
    _check_trials(model, inputs)
    return model.bound_simulate(
        checks.random_key(key), model.complete_params(params), inputs, steps
    )


def _check_cover(
    model: Model,
    past: int,
    steps: int,
    exog: Regressors | None,
    times: ArrayLike | None,
    relative_var: ArrayLike | None,
) -> None:
    """Refuse inputs that do not cover both the data and the forecast."""
    regressors = checks.regressors(exog, model.traits.regressors)
    columns = {f"exog[{name!r}]": column for name, column in regressors.items()}
    for name, column in (columns | {"times": times, "relative_var": relative_var}).items():
        shape = None if column is None else checks.real_array(name, column).shape
        if shape not in (None, (past + steps,)):
            raise InputError(
                f"{name} must have {past + steps} values, for the {past} steps of y and then the "
                f"{steps} ahead; got the shape {shape}. Join its past and its future."
            )


def _check_trials(model: Model, inputs: Inputs) -> None:
    """Refuse a family's trials at any step, since some steps have no value to be checked with."""
    for name in () if model.family is None else model.family.regressor_names:
        checks.trials(name, inputs.exog[name])


@kernel("model")
def bound_smooth(model: Model, params: Params, y: Array | np.ndarray, inputs: Inputs) -> Smoothed:
    y = jnp.asarray(y, inputs.time.dtype)
    form = model.gaussian_form(params, y, inputs, newton_steps=0)
    states = smoothed_states(form.data)
    loglik = states.loglik + form.correction
    return _unless(model.outside_support(y, inputs), states)._replace(loglik=loglik)


def smoothed_states(data: Observed, method: str = "standard") -> Smoothed:
    """Return the states given all the data. One that stays diffuse has an infinite variance."""
    states = engine.smooth_states(data, method)
    cov = mark(states.cov, engine.unbounded_signals(states, data.matrices))
    return Smoothed(states.mean, cov, states.lag_cov[:-1], states.loglik)


@kernel("model", "steps")
def bound_forecast(model: Model, params: Params, y: Array, inputs: Inputs, steps: int) -> Forecast:
    y = y.astype(inputs.time.dtype)
    normal = engine.forecast_end(form_to_forecast(model, params, y, inputs), steps)
    if model.family is None:
        return Forecast(*normal, normal)
    normal = _unless(model.outside_support(y, inputs), normal)
    ahead = {name: column[-steps:] for name, column in inputs.exog.items()}
    family_params = normal_signal.params_of(model.family, params, ahead)
    return Forecast(*normal_signal.mean_and_cov(model.family, family_params, *normal), normal)


def form_to_forecast(model: Model, params: Params, y: Array, inputs: Inputs) -> Observed:
    """Return a Gaussian form whose outputs at the missing steps are the data, or their signal."""
    data = model.gaussian_form(params, y, inputs, newton_steps=0).data
    if model.family is None:
        return data
    # The noise that stands in for the family is no part of a signal.
    signal = matrices_of(model.build(params, inputs), len(y), y)
    stand_in = _noise_variances(data.matrices) - _noise_variances(signal)
    is_missing = jnp.isnan(data.y).all(1, keepdims=True)
    return data._replace(matrices=signal.with_added_noise(jnp.where(is_missing, 0, stand_in)))


def _noise_variances(matrices: Matrices) -> Array:
    """Return the diagonal of H, without forming H if there are many outputs."""
    return diagonal(matrices.obs_cov) if matrices.obs_variances is None else matrices.obs_variances


@kernel("model", "steps")
def bound_simulate(
    model: Model, key: Array, params: Params, inputs: Inputs, steps: int
) -> Simulation:
    system = model.build(params, inputs)
    if model.family is None:
        return simulation.simulate(key, system, steps)
    signal_key, family_key = jax.random.split(key)
    states, signal = simulation.simulate(signal_key, system, steps)
    family_params = normal_signal.params_of(model.family, params, inputs.exog)
    return Simulation(states, model.family.sample(family_params, family_key, signal))


def _unless(is_impossible: Array, results: Tree) -> Tree:
    """Return NaN for data that the family cannot take, which under `jit` cannot be refused."""
    return jax.tree.map(lambda x: jnp.where(is_impossible, jnp.nan, x), results)
