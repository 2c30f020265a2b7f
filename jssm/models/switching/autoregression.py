"""Switching regressions and autoregressions, whose state the data and the regimes fix exactly.

With m[t] the mean and the effects of the regressors, each in the regime of step t,

    y[t] - m[t] = ar[0] (y[t-1] - m[t-1]) + ... + e[t]

Given the latest regimes, the error e is a weighted sum of the latest values and regressors.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman.switching import chain, hamilton
from jssm.models.components.component import Component, Sum
from jssm.models.components.noise import Noise
from jssm.models.inputs import Inputs
from jssm.models.model import Model, Params
from jssm.models.multivariate.varma import VAR
from jssm.models.switching import effects
from jssm.models.switching.components import Effects, LaggedARIMA


class Lags(NamedTuple):
    """How far an autoregression looks back."""

    values: int  # the earlier values that fix its state, those of any differences too
    regimes: int  # the earlier regimes that it takes as well
    has_coefficients: bool  # whether it is more than differences of white noise


def lags_of(model: Model, switching: Collection[str]) -> Lags | None:
    """Return the lags of a regime's model, or None if it has a state that stays uncertain."""
    if isinstance(model, VAR):
        return Lags(model.lags, model.lags if "var.mean" in switching else 0, True)
    if not isinstance(model, Sum):
        return None
    errors = [part for part in model.components if not isinstance(part, Effects)]
    if all(type(part) is Noise for part in errors):
        return Lags(0, 0, False)
    arima, *others = errors
    if others or not isinstance(arima, LaggedARIMA) or arima.ma_order:
        return None
    values = arima.diffuse_states + arima.ar_order
    if any(not name.startswith(f"{arima.name}.") for name in switching):  # An effect switches.
        return Lags(values, values, arima.ar_order > 0)
    regimes = arima.ar_order if f"{arima.name}.mean" in switching else 0
    return Lags(values, regimes, arima.ar_order > 0)


class Autoregression(NamedTuple):
    """A sum of components of which `hamilton.likelihood` takes a series without inner gaps."""

    model: Sum
    lags: Lags

    def columns(self, y: Array, inputs: Inputs) -> Array:
        """Return a constant, and then the value and the regressors at each lag from 0.

        A step that lacks any of those values gets zeros.
        """
        own, order = jnp.column_stack([y, *effects.columns(self.model, inputs)]), self.lags.values
        padded = jnp.pad(own, ((order, 0), (0, 0)), constant_values=jnp.nan)
        lagged = [padded[order - lag :][: len(y)] for lag in range(order + 1)]
        columns = jnp.column_stack([jnp.ones_like(y), *lagged])
        return jnp.where(jnp.isnan(columns).any(1, keepdims=True), 0, columns)

    def regression(self, params: Params, transition: Array) -> hamilton.Regression:
        """Return the weights of those columns, given each parameter with an axis of regimes."""
        polynomials, means, weights, variances = jax.vmap(self._of_one_regime)(params)
        memory = self.lags.regimes

        def at_lag(values: Array, lag: int) -> Array:
            # Beyond the memory, nothing that is read there switches.
            return values[chain.regimes_at_lag(len(transition), memory, min(lag, memory))]

        terms = list(enumerate(at_lag(polynomials, 0).T))
        constant = -sum(coefficient * at_lag(means, lag) for lag, coefficient in terms)
        by_lag = [coefficient[:, None] * at_lag(weights, lag) for lag, coefficient in terms]
        first = chain.steady_histories(transition, memory)
        weights = jnp.column_stack([constant, *by_lag])
        return hamilton.Regression(weights, at_lag(variances, 0), transition, first)

    def _of_one_regime(self, params: Params) -> tuple[Array, Array, Array, Array]:
        """Return the AR polynomial, the mean, the weights of y - m, and the errors' variance."""
        errors: list[Component] = [x for x in self.model.components if not isinstance(x, Effects)]
        shocks = [shock for part in errors for shock in part.shocks(part.own_params(params))]
        variance = jnp.asarray(sum(shock.variance for shock in shocks))
        one, mean = jnp.ones_like(variance), shocks[0].mean
        weights = [one, *(-params[x] for x in effects.parameter_names(self.model).values())]
        polynomial = jnp.append(one, -jnp.asarray(shocks[0].ar, one.dtype))
        return polynomial, 0 * one if mean is None else mean, jnp.stack(weights), variance
