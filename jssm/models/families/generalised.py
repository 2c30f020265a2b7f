"""A Gaussian model of a signal, and a family of observations about it."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm import checks
from jssm.errors import InputError
from jssm.kalman import laplace, loops
from jssm.kalman.engine import Movable
from jssm.kalman.laplace import GaussianForm, Mode
from jssm.kalman.likelihood import METHODS, likelihood
from jssm.kalman.system import System
from jssm.kalman.timeline import float_type, kernel, matrices_of
from jssm.models.components.component import Sum
from jssm.models.components.trend import Level
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, Parameter, Params, Signal, StartValues, Traits

if TYPE_CHECKING:
    from jssm.models.components.centring import Centring
    from jssm.models.components.component import Component
    from jssm.models.families.family import Family
    from jssm.models.multivariate.linear_gaussian import LinearGaussian

TWO_FAMILIES = "A model takes one distribution of observations, but this has two."
FAMILY_WITH_REGIMES = (
    "Switching needs Gaussian observations, not {!r}: a family's approximation rests on the whole "
    "series at once, and so on every path of the regimes. Use Noise, perhaps after a transform."
)
# A diffuse constant, which can stand in for a mean that is a parameter.
_FREE_MEAN = Level(0, name="free mean")


@dataclasses.dataclass(frozen=True, repr=False)
class Generalised(Model):
    """A model with a family added to it. Its likelihood is the Laplace approximation."""

    latent: Model  # the Gaussian model of the signal
    family: Family = dataclasses.field()  # with no default, though `Model.family` is None

    def __post_init__(self) -> None:
        if self.latent.family is not None:
            raise InputError(TWO_FAMILIES)
        if self.latent.traits.has_regimes:
            raise InputError(FAMILY_WITH_REGIMES.format(self.family))
        if self.latent.traits.is_nonlinear:
            raise InputError(f"{self.family!r} needs a linear model of its signal.")

    def __add__(self, other: Model) -> Generalised:
        if not isinstance(other, Model):
            return NotImplemented
        return Generalised(operator.add(self.latent, other), self.family)

    def __radd__(self, other: Model) -> Generalised:
        return Generalised(operator.add(other, self.latent), self.family)

    def __repr__(self) -> str:
        return f"{self.latent!r} + {self.family!r}"

    @property
    def components(self) -> tuple[Component, ...]:
        return self.latent.components

    @property
    def centring(self) -> Centring | None:
        return self.latent.centring

    @property
    def equations_form(self) -> LinearGaussian | None:
        return self.latent.equations_form

    def with_components(self, components: tuple[Component, ...]) -> Model:
        return self.latent.with_components(components)

    @property
    def traits(self) -> Traits:
        latent, family = self.latent.traits, self.family
        exposure = () if family.exposure is None else (family.exposure,)
        regressors = latent.regressors + exposure + family.regressor_names
        return latent._replace(
            regressors=tuple(dict.fromkeys(regressors)),  # each once, in order
            positive_regressors=exposure,
            absorbs_level=latent.absorbs_level and family.is_additive,
            has_mean=latent.has_mean and family.is_additive,
            sorts_outputs=False,
            combines_outputs=False,
        )

    @property
    def quarterly_outputs(self) -> Sequence[int | str]:
        return self.latent.quarterly_outputs

    @property
    def noise_can_vanish(self) -> bool:
        return False

    def suited_to(self, uneven: bool, weighted: bool) -> Model:
        return Generalised(self.latent.suited_to(uneven, weighted), self.family)

    def with_free(self, names: Collection[str]) -> Model:
        return Generalised(self.latent.with_free(names), self.family)

    def with_indicators(self, indicators: Mapping[str, Sequence[str]]) -> Model:
        return Generalised(self.latent.with_indicators(indicators), self.family)

    def with_output_names(self, names: Sequence[str]) -> Model:
        return Generalised(self.latent.with_output_names(names), self.family)

    def parameters(self) -> dict[str, Parameter]:
        return self.latent.parameters() | self.family.qualified(self.family.own_parameters())

    def _known(self, inputs: Inputs) -> Params:
        """Return what the family takes from the regressors, as columns `(time, 1)`."""
        columns = {name: inputs.exog[name][:, None] for name in self.family.regressor_names}
        return self.family.known(columns)

    def _log_exposure(self, inputs: Inputs) -> Array | float:
        if self.family.exposure is None:
            return 0.0
        exposure = inputs.exog[self.family.exposure][:, None]
        return jnp.log(jnp.where(exposure == 0, 1, exposure))  # Only padding is zero.

    def movable(self, inputs: Inputs) -> Movable:
        return self.latent.movable(inputs)

    def build(self, params: Params, inputs: Inputs) -> System:
        latent_params = {name: params[name] for name in self.latent.parameters()}
        system = self.latent.build(latent_params, inputs)
        if self.family.exposure is None:
            return system
        intercept = system.obs_intercept
        if intercept is None:
            intercept = np.zeros(self.traits.outputs, np.float32)  # This cannot widen the dtype.
        return dataclasses.replace(system, obs_intercept=intercept + self._log_exposure(inputs))

    def signals(self, params: Params, inputs: Inputs) -> dict[str, Signal]:
        return self.latent.signals(params, inputs)

    def on_state_scale(self, y: Array, inputs: Inputs) -> Array:
        signal = self.family.on_signal_scale(self._known(inputs), y.reshape(len(y), -1))
        return (signal - self._log_exposure(inputs)).reshape(y.shape)

    def outside_support(self, y: Array, inputs: Inputs) -> Array:
        y = y.reshape(len(y), -1)
        return (self.family.outside(self._known(inputs), y) & jnp.isfinite(y)).any()

    def is_separated_by(self, signal: Array, y: Array, inputs: Inputs) -> Array:
        known, y = self._known(inputs), y.reshape(len(y), -1)
        side = self.family.extreme_side(known, y)
        if side is None:
            return jnp.array(False)
        seen = ~jnp.isnan(self.family.guess(known, y))
        return (side * (signal - self._log_exposure(inputs)) > 0).all(where=seen)

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Join each start of the signal's model to the family's first one."""
        parameters = self.family.own_parameters()
        of_family = self.family.qualified(
            {key: parameter.constraint.starts[0] for key, parameter in parameters.items()}
        )
        return [start | of_family for start in self.latent.starts(y, inputs, units)]

    def gaussian_form(
        self,
        params: Params,
        y: Array,
        inputs: Inputs,
        newton_steps: int = 2,
        near: Mode | None = None,
    ) -> GaussianForm:
        family, known, y = self.family, self._known(inputs), y.reshape(len(y), -1)
        system = self.build(params, inputs)
        family_params = family.own_params(params) | known
        guess = family.guess(known, y)
        unseen = jnp.isnan(guess)
        values = jnp.where(unseen, 1, y)  # The filler keeps densities finite, and is not counted.
        weights = family.weights(family_params)
        density: Callable[[Array], Array]
        density = jax.tree_util.Partial(family.log_density, family_params, values)
        if not family.has_known_shape:
            density = laplace.AnyShape.about(density, guess)
        form = laplace.approximate(
            system.initial,
            matrices_of(system, len(y), y),
            density=density,
            guess=guess,
            samples=family.samples,
            newton_steps=newton_steps,
            weights=None if weights is None else laplace.Weights(*weights, values),
            extremes=_extremes(family, family_params, values, ~unseen),
            near=self._with_leverage_of_mean(near, params, y, inputs),
        )
        constant = jnp.where(unseen, 0, family.log_constant(family_params, values)).sum()
        constant = jnp.where(self.outside_support(y, inputs), -jnp.inf, constant)
        return form._replace(correction=form.correction + constant)

    def _with_free_mean(self) -> Generalised | None:
        """Return the model with a diffuse constant added, if its mean could help to separate data.

        The Laplace approximation looks for separation among the diffuse states only. A mean that is
        a parameter can run off to infinity with them, though each of its values has a finite mode.
        """
        traits = self.latent.traits
        has_mean = any(name.endswith(".mean") for name in self.param_names)
        if not (self.family.is_discrete and self.components and has_mean):
            return None
        if traits.absorbs_level or not traits.diffuse_states:
            return None
        return Generalised(Sum((*self.components, _FREE_MEAN)), self.family)

    def _with_leverage_of_mean(
        self, near: Mode | None, params: Params, y: Array, inputs: Inputs
    ) -> Mode | None:
        """Return `near`, with the leverage of any separation in which the mean takes part."""
        with_free_mean = self._with_free_mean()
        if with_free_mean is None:
            return near
        params, y, inputs = lax.stop_gradient((params, y, inputs))
        params |= _FREE_MEAN.qualified({"var": jnp.zeros((), y.dtype)})

        def find_leverage() -> Array:
            mode = with_free_mean.gaussian_form(params, y, inputs, newton_steps=0).mode
            assert mode is not None
            return mode.leverage

        if near is None:
            near = Mode(signal=y * jnp.nan, leverage=y * jnp.nan)
        is_unknown = jnp.isnan(near.leverage).any()
        return near._replace(leverage=loops.if_needed(is_unknown, find_leverage, near.leverage))

    def penalty(self, params: Params, y: Array, inputs: Inputs, length: Array) -> Array:
        if not self.family.prior:
            return super().penalty(params, y, inputs, length)
        matrices = matrices_of(self.build(params, inputs), len(y), y)
        family_params = self.family.own_params(params) | self._known(inputs)
        return self.family.prior_penalty(family_params, matrices, y.reshape(len(y), -1), length)

    def bound_loglik(
        self, params: Params, y: Array | np.ndarray, inputs: Inputs, method: str
    ) -> Array:
        return _laplace_loglik(self, params, y, inputs, checks.choice("method", method, METHODS))

    def check_support(self, y: Array | np.ndarray, inputs: Inputs) -> None:
        if checks.is_traced((y, inputs.exog)):
            return
        with jax.core.eval_context():  # The data are known, even if a caller is being traced.
            known = jax.device_get(self._known(inputs))
        y = np.asarray(y).reshape(len(y), self.traits.outputs)
        refused = y[self.family.outside(known, y) & np.isfinite(y)]
        if len(refused) > 0:
            raise InputError(f"y must hold {self.family.support.format(refused[0])}.")


def _extremes(family: Family, params: Params, y: Array, seen: Array) -> laplace.Extremes | None:
    """Return the values that could be separated, if the family has any such."""
    side = family.extreme_side(params, y)
    if side is None:
        return None
    side = jnp.where(seen, side, 0)
    # A series of nothing but zeros, or of nothing but successes, has no part that is identified.
    has_contrast = jnp.abs(side.sum()) < seen.sum()
    of_family = functools.partial(_density_with_pseudo_counts, family)
    density = jax.tree_util.Partial(of_family, params, y)  # Only its arrays are traced.
    return laplace.Extremes((side != 0) & has_contrast, density)


def _density_with_pseudo_counts(
    family: Family, params: Params, y: Array, leverage: Array, signal: Array
) -> Array:
    params, y = family.with_pseudo_counts(params, y, leverage)
    return family.log_density(params, y, signal)


@kernel("model", "method")
def _laplace_loglik(
    model: Generalised, params: Params, y: Array | np.ndarray, inputs: Inputs, method: str
) -> Array:
    form = model.gaussian_form(params, jnp.asarray(y, float_type(params, y)), inputs)
    return likelihood(form.data, method=method).value + form.correction
