"""`Switching`: a model whose parameters follow a Markov chain."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Collection, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.kalman import loops
from jssm.kalman.engine import Likelihood
from jssm.kalman.switching import hamilton, kim
from jssm.kalman.switching.normals import Normal
from jssm.kalman.switching.system import RegimeMatrices, SwitchingSystem, of_one_regime
from jssm.kalman.system import System
from jssm.kalman.timeline import has_no_inner_gap, kernel
from jssm.models.components.component import Additive, Component, Sum
from jssm.models.families.generalised import FAMILY_WITH_REGIMES
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, Parameter, Params, StartValues, Traits
from jssm.models.switching import autoregression, effects, names, pure_methods, starts
from jssm.models.switching.autoregression import Autoregression, Lags
from jssm.models.switching.components import within_regime
from jssm.models.switching.constraints import PerRegime, Transition

TRANSITION = "switching.transition"
_MOST_REGIMES = 16
# The most histories that a filter carries unasked, and at all.
_USUAL_HISTORIES, _MOST_HISTORIES = 2**10, 2**15


@dataclasses.dataclass(frozen=True, repr=False)
class Switching(Model):
    """A linear Gaussian model, some of whose parameters follow a hidden Markov chain.

    A parameter that switches gains a first axis of regimes. "switching.transition" is added: its
    row i holds the chances of going from regime i to each regime. A fit numbers the regimes from
    the lowest value of the first parameter that switches to the highest.

    The likelihood is exact for white noise, an `ARIMA` without moving average or a `VAR`, with any
    regressors. For other models Kim's filter approximates it. The coefficients of a `Regression`
    are parameters here, such as "regression.price", and not states.

    Attributes:
        model: the model of each regime.
        regimes: how many there are.
        what_switches: the names of the parameters that switch. A regressor's name stands for its
            coefficient, and a component's name for all its free parameters.
        conditional: take the first values of an autoregression as given, as Hamilton does. If False
            they count too, as they do without regimes, from the first regime's stationary state.
        memory: how many earlier regimes the filter tells apart. By default that is as many as make
            it exact, or else 1. Each one more multiplies the work by `regimes`.

    Example:
        >>> model = jssm.Switching(jssm.ARIMA((0, 0, 0), constant=True), 2, ["arima.mean"])
        >>> model.param_names
        ('arima.var', 'arima.mean', 'switching.transition')
        >>> fit = jssm.fit(model, [1.1, 0.8, 1.0, 1.2, 5.0, 5.3, 4.9, 4.8, 0.9, 1.0])
        >>> fit.params["arima.mean"].round(1).tolist(), fit.regimes().argmax(1).tolist()
        ([1.0, 5.0], [0, 0, 0, 0, 1, 1, 1, 1, 0, 0])
    """

    model: Model
    regimes: int
    what_switches: Sequence[str]
    _: dataclasses.KW_ONLY
    conditional: bool = True
    memory: int | None = None

    def __post_init__(self) -> None:
        _check_model(self.model)
        regimes = checks.whole_number("regimes", self.regimes, 2)
        if regimes > _MOST_REGIMES:
            raise InputError(f"regimes must be at most {_MOST_REGIMES}, got {regimes}.")
        object.__setattr__(self, "regimes", regimes)
        object.__setattr__(self, "conditional", bool(self.conditional))
        switching = names.resolved(self.of_regime, self.what_switches)
        object.__setattr__(self, "what_switches", switching)
        if self.memory is not None:
            object.__setattr__(self, "memory", checks.whole_number("memory", self.memory, 1))
        self._check_histories()

    def _check_histories(self) -> None:
        most = _USUAL_HISTORIES if self.memory is None else _MOST_HISTORIES
        if self._memory < most and self.regimes ** (self._memory + 1) <= most:
            return
        size = f"{self.regimes}^{self._memory + 1} histories of the regimes"
        if self.memory is not None:
            raise InputError(f"memory={self.memory} makes {size}, but the most is {most:,}.")
        raise InputError(
            f"The exact likelihood of this model needs {size}. Give memory=1 or a little more to "
            "approximate it, or let neither the mean nor a coefficient of a regressor switch."
        )

    def __repr__(self) -> str:
        options = "" if self.conditional else ", conditional=False"
        options += "" if self.memory is None else f", memory={self.memory}"
        return f"Switching({self.model!r}, {self.regimes}, {list(self.what_switches)}{options})"

    def __add__(self, other: Additive) -> Switching:
        """Add components that are the same in all regimes."""
        if not (isinstance(other, Additive) and isinstance(self.model, Additive)):
            return NotImplemented
        return dataclasses.replace(self, model=operator.add(self.model, other))

    def __radd__(self, other: Additive) -> Switching:
        if not (isinstance(other, Additive) and isinstance(self.model, Additive)):
            return NotImplemented
        return dataclasses.replace(self, model=operator.add(other, self.model))

    # What the model is made of.

    @property
    def of_regime(self) -> Model:
        """The model of one regime, whose states and parameters the filter works with."""
        return _within_regime(self.model)

    @property
    def _lags(self) -> Lags | None:
        return autoregression.lags_of(self.of_regime, self.what_switches)

    @property
    def _presample(self) -> int:
        lags = self._lags
        return lags.values if self.conditional and lags and lags.has_coefficients else 0

    @property
    def _memory(self) -> int:
        lags = self._lags
        if self.memory is not None or lags is None:
            return self.memory or 1
        # Values that count from a stationary start depend on all the regimes since then.
        starts_stationary = lags.has_coefficients and not self.conditional
        return max(lags.values if starts_stationary else lags.regimes, 1)

    @property
    def autoregression(self) -> Autoregression | None:
        """The model as Hamilton's filter takes it, if that needs no state."""
        model, lags = self.of_regime, self._lags
        if lags is None or not isinstance(model, Sum) or model.traits.diffuse_states:
            return None
        is_the_same = lags.values == self._presample and lags.regimes <= self._memory
        has_errors = any(name.endswith(".var") for name in model.parameters())
        return Autoregression(model, lags) if is_the_same and has_errors else None

    @property
    def traits(self) -> Traits:
        return self.of_regime.traits._replace(
            sorts_outputs=False,
            combines_outputs=False,
            histories=self.regimes ** (self._memory + 1),
        )

    @property
    def components(self) -> tuple[Component, ...]:
        return self.model.components

    @property
    def quarterly_outputs(self) -> Sequence[int | str]:
        return self.model.quarterly_outputs

    @property
    def noise_can_vanish(self) -> bool:
        return self.of_regime.noise_can_vanish

    @property
    def scalable(self) -> bool:
        return False

    def parameters(self) -> dict[str, Parameter]:
        parameters = self.of_regime.parameters()
        for name in self.what_switches:
            parameters[name] = Parameter(PerRegime(parameters[name].constraint, self.regimes))
        return parameters | {TRANSITION: Parameter(Transition(self.regimes))}

    def suited_to(self, uneven: bool, weighted: bool) -> Model:
        if uneven:
            raise InputError(
                "Switching cannot take uneven times, since its regimes change once a step. Put the "
                "series on a grid, with NaN where there is no value."
            )
        return dataclasses.replace(self, model=self.model.suited_to(uneven, weighted))

    def with_free(self, names: Collection[str]) -> Model:
        return dataclasses.replace(self, model=self.model.with_free(names))

    def with_indicators(self, indicators: Mapping[str, Sequence[str]]) -> Model:
        switching = names.with_indicators(self.of_regime, self.what_switches, indicators)
        model = self.model.with_indicators(indicators)
        return dataclasses.replace(self, model=model, what_switches=switching)

    def with_output_names(self, names: Sequence[str]) -> Model:
        return dataclasses.replace(self, model=self.model.with_output_names(names))

    def own_units(self, units: Units, inputs: Inputs, seen: Array) -> Units:
        return effects.with_sizes(self.of_regime, self.what_switches, units, inputs, seen)

    def moved_to_centres(self, params: Params, units: Units, sign: int) -> Params:
        return effects.moved_to_centres(self.of_regime, params, units, sign)

    def stuck_regressors(self, y: Array, inputs: Inputs) -> Params:
        """Return, for each coefficient that a series says nothing of, its regressor's one value.

        That regressor is always zero, or is constant beside a level. Any other coefficient has NaN.
        """
        return effects.stuck_regressors(self.of_regime, self.what_switches, y, inputs)

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        found = starts.starts(self.of_regime, self.regimes, self.what_switches, y, inputs, units)
        stuck = self.stuck_regressors(y, inputs)
        for values, _ in found:
            for name in stuck.keys() & values.keys():  # With no gradient, it stays where it starts.
                values[name] = jnp.where(jnp.isnan(stuck[name]), values[name], 0)
        return [values | {TRANSITION: angles} for values, angles in found]

    # Its parameters, regime by regime.

    def by_regime(self, params: Params) -> Params:
        """Return the parameters of `of_regime`, each with a first axis of regimes."""
        return {
            name: jnp.broadcast_to(params[name], (self.regimes, *parameter.constraint.shape))
            for name, parameter in self.of_regime.parameters().items()
        }

    def chain(self, params: Params) -> Array:
        """Return the transition matrix, with rows that add up to 1 even if they were rounded."""
        return params[TRANSITION] / params[TRANSITION].sum(1, keepdims=True)

    def in_order(self, params: Params) -> Params:
        """Return the same model with its regimes sorted by the first parameter that switches."""
        first = self.what_switches[0]
        # In an array, the first entry that is estimated decides.
        is_free = getattr(self.of_regime.parameter(first).constraint, "free", True)
        order = jnp.argsort(params[first].reshape(self.regimes, -1)[:, np.argmax(is_free)])
        reordered = {name: params[name][order] for name in self.what_switches}
        return params | reordered | {TRANSITION: params[TRANSITION][order][:, order]}

    # Its likelihood.

    def build(self, params: Params, inputs: Inputs) -> System:
        raise InputError(
            "A Switching model has a system for each regime, and not one. Use its loglik, smooth, "
            "forecast and simulate; or the system of the model inside it, at one regime's values."
        )

    def systems(self, params: Params, inputs: Inputs) -> SwitchingSystem:
        """Return the system of each regime, given checked values for all parameters."""

        def of_one(own: Params) -> tuple[Normal, RegimeMatrices]:
            return of_one_regime(self.of_regime.build(own, inputs), len(inputs.time), inputs.time)

        first, matrices = jax.vmap(of_one)(self.by_regime(params))
        return SwitchingSystem(self.chain(params), first, matrices, self._memory, self._presample)

    def of_columns(self, params: Params, columns: Array) -> Likelihood:
        """Return the likelihood by Hamilton's filter, from the `columns` of `autoregression`."""
        assert self.autoregression is not None
        regression = self.autoregression.regression(self.by_regime(params), self.chain(params))
        return hamilton.likelihood(regression, columns)

    def likelihood(self, params: Params, y: Array, inputs: Inputs) -> Likelihood:
        """Return the likelihood of one series, by the quickest filter that gives it."""

        def by_states() -> Likelihood:
            return kim.likelihood(self.systems(params, inputs), y.reshape(len(y), -1))

        autoregression = self.autoregression
        if autoregression is None or inputs.relative_var is not None:
            return by_states()

        def by_regression() -> Likelihood:
            return self.of_columns(params, autoregression.columns(y.ravel(), inputs))

        if autoregression.lags.values == 0:
            return by_regression()
        return loops.unless_needed(~has_no_inner_gap(y), by_regression, by_states)

    def bound_loglik(
        self, params: Params, y: Array | np.ndarray, inputs: Inputs, method: str
    ) -> Array:
        checks.choice("method, for a Switching model,", method, ["standard"])
        return _loglik(self, params, y, inputs) if len(y) else jnp.zeros((), inputs.time.dtype)

    bound_smooth = pure_methods.smooth
    bound_forecast = pure_methods.forecast
    bound_simulate = pure_methods.simulate


_within_regime = functools.lru_cache(maxsize=256)(within_regime)


@kernel("model")
def _loglik(model: Switching, params: Params, y: Array | np.ndarray, inputs: Inputs) -> Array:
    return model.likelihood(params, jnp.asarray(y, inputs.time.dtype), inputs).value


def _check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputTypeError(
            f"Switching takes a model first, such as jssm.Noise(); got {model!r:.60}."
        )
    if isinstance(model, Switching):
        raise InputError("A model takes one chain of regimes. Give one Switching more regimes.")
    if model.family is not None:
        raise InputError(FAMILY_WITH_REGIMES.format(model.family))
    if model.traits.is_nonlinear:
        raise InputError(
            f"Switching needs a linear system in each regime, but {model!r} is not one."
        )
