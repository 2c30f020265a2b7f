"""A Gaussian model of a signal, and a family of observations about it."""

import dataclasses
import functools
import operator
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm import checks
from jssm.errors import InputError
from jssm.kalman import laplace
from jssm.kalman.laplace import GaussianForm, Mode
from jssm.kalman.likelihood import METHODS, likelihood
from jssm.kalman.system import System
from jssm.kalman.timeline import float_type, if_needed, kernel, matrices_of
from jssm.models.components.component import Sum
from jssm.models.components.trend import Level
from jssm.models.families import sparse_counts
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, Parameter, Params, Signal, Start, Traits

if TYPE_CHECKING:
    from jssm.models.components.centring import Centring
    from jssm.models.components.component import Component
    from jssm.models.families.family import Family
    from jssm.models.multivariate.linear_gaussian import LinearGaussian

_FREE_MEAN = Level(0, name="free mean")


@dataclasses.dataclass(frozen=True, repr=False)
class Generalised(Model):
    """What adding a family to a model makes. Its likelihood is the Laplace approximation."""

    latent: Model
    family: "Family" = dataclasses.field()

    def __add__(self, other: Model) -> "Generalised":
        if not isinstance(other, Model):
            return NotImplemented
        return Generalised(operator.add(self.latent, other), self.family)

    def __radd__(self, other: Model) -> "Generalised":
        return Generalised(operator.add(other, self.latent), self.family)

    def __repr__(self) -> str:
        return f"{self.latent!r} + {self.family!r}"

    @property
    def components(self) -> tuple["Component", ...]:
        return self.latent.components

    @property
    def centring(self) -> "Centring | None":
        return self.latent.centring

    @property
    def equations_form(self) -> "LinearGaussian | None":
        return self.latent.equations_form

    def with_components(self, components: tuple["Component", ...]) -> Model:
        return self.latent.with_components(components)

    @property
    def traits(self) -> Traits:
        latent, additive = self.latent.traits, self.family.is_additive
        positive = () if self._exposure is None else (self._exposure,)
        return latent._replace(
            regressors=tuple(
                dict.fromkeys(latent.regressors + positive + self.family.regressor_names)
            ),
            positive_regressors=positive,
            absorbs_level=latent.absorbs_level and additive,
            has_mean=latent.has_mean and additive,
            sorts_outputs=False,
            combines_outputs=False,
        )

    @property
    def _exposure(self) -> str | None:
        return getattr(self.family, "exposure", None)

    @property
    def noise_can_vanish(self) -> bool:
        return False

    def suited_to(self, uneven: bool, weighted: bool) -> Model:
        return Generalised(self.latent.suited_to(uneven, weighted), self.family)

    def with_free(self, names: Collection[str]) -> Model:
        return Generalised(self.latent.with_free(names), self.family)

    def parameters(self) -> dict[str, Parameter]:
        return self.latent.parameters() | self.family.qualified(self.family.own_parameters())

    def _known(self, inputs: Inputs) -> dict[str, Any]:
        return self.family.known({x: inputs.exog[x][:, None] for x in self.family.regressor_names})

    def _log_exposure(self, inputs: Inputs) -> Array | float:
        if self._exposure is None:
            return 0.0
        exposure = inputs.exog[self._exposure][:, None]
        return jnp.log(jnp.where(exposure == 0, 1, exposure))  # only padding is zero

    def build(self, params: Params, inputs: Inputs) -> System:
        system = self.latent.build(
            {name: params[name] for name in self.latent.parameters()}, inputs
        )
        if self._exposure is None:
            return system
        intercept = (
            np.zeros(self.traits.outputs, np.float32)
            if system.obs_intercept is None
            else system.obs_intercept
        )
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

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[Start]:
        guesses = self.latent.starts(y, inputs, units)
        own = {key: p.constraint.starts[0] for key, p in self.family.own_parameters().items()}
        return [guess | self.family.qualified(own) for guess in guesses]

    def gaussian_form(
        self,
        params: Params,
        y: Array,
        inputs: Inputs,
        newton_steps: int = 2,
        near: Mode | None = None,
    ) -> GaussianForm:
        family, known, y = self.family, self._known(inputs), y.reshape(len(y), -1)
        system, own, guess = (
            self.build(params, inputs),
            family.own_params(params),
            family.guess(known, y),
        )
        unseen = jnp.isnan(guess)
        values = jnp.where(unseen, 1, y)
        weights = family.weights(own)
        form = laplace.approximate(
            system.initial,
            matrices_of(system, len(y), y),
            jax.tree_util.Partial(family.log_density, own | known, values),
            guess,
            family.samples,
            newton_steps,
            weights and laplace.Weights(*weights, values),
            _extremes(family, own | known, values, ~unseen),
            self._near(params, y, inputs, near),
        )
        constant = jnp.where(unseen, 0, family.log_constant(own | known, values)).sum()
        constant = jnp.where(self.outside_support(y, inputs), -jnp.inf, constant)
        return form._replace(correction=form.correction + constant)

    def _with_free_mean(self) -> "Generalised | None":
        """Return the model with a diffuse level for its mean, if that could separate the data.

        There may be a mode at every value of a mean, and yet none that is best.
        """
        traits = self.latent.traits
        has_mean = any(name.endswith(".mean") for name in self.param_names)
        if not (self.family.is_discrete and self.components and has_mean):
            return None
        if traits.absorbs_level or not traits.diffuse_states:
            return None
        return Generalised(Sum((*self.components, _FREE_MEAN)), self.family)

    def _near(self, params: Params, y: Array, inputs: Inputs, near: Mode | None) -> Mode | None:
        """Return `near`, with the leverage of any separation in which the mean takes part."""
        if (wider := self._with_free_mean()) is None:
            return near
        params, y, inputs = lax.stop_gradient((params, y, inputs))
        params |= _FREE_MEAN.qualified({"var": jnp.zeros((), y.dtype)})

        def find() -> Array:
            mode = wider.gaussian_form(params, y, inputs, 0).mode
            assert mode is not None
            return mode.leverage

        signal, leverage = near or (y * jnp.nan, y * jnp.nan)
        return Mode(signal, if_needed(jnp.isnan(leverage).any(), find, leverage))

    def penalty(self, params: Params, y: Array, inputs: Inputs, length: Array) -> Array:
        family: Any = self.family
        if not getattr(family, "prior", False):
            return super().penalty(params, y, inputs, length)
        matrices = matrices_of(self.build(params, inputs), len(y), y)
        return sparse_counts.penalty(
            matrices,
            y.reshape(len(y), -1),
            length,
            family.overdispersion(family.own_params(params)),
        )

    def bound_loglik(
        self, params: Params, y: Array | np.ndarray, inputs: Inputs, method: str
    ) -> Array:
        if not checks.is_traced((y, inputs.exog)):
            with jax.core.eval_context():
                values, known = (
                    np.asarray(y).reshape(len(y), -1),
                    jax.device_get(self._known(inputs)),
                )
            for bad in values[self.family.outside(known, values) & np.isfinite(values)][:1]:
                raise InputError(f"y must hold {self.family.support.format(bad)}.")
        return _laplace_loglik(self, params, y, inputs, checks.choice("method", method, METHODS))


def _extremes(family: "Family", params: Params, y: Array, seen: Array) -> laplace.Extremes | None:
    side = family.extreme_side(params, y)
    if side is None:
        return None
    side = jnp.where(seen, side, 0)
    # A series of nothing but zeros, or of nothing but successes, has no part that is identified.
    has_contrast = jnp.abs(side.sum()) < seen.sum()
    density = jax.tree_util.Partial(functools.partial(_density_with_added, family), params, y)
    return laplace.Extremes((side != 0) & has_contrast, density)


def _density_with_added(
    family: "Family", params: Params, y: Array, leverage: Array, signal: Array
) -> Array:
    return family.log_density(*family.with_added(params, y, leverage), signal)


@kernel("model", "method")
def _laplace_loglik(
    model: Generalised, params: Params, y: Array | np.ndarray, inputs: Inputs, method: str
) -> Array:
    data, correction, *_ = model.gaussian_form(
        params, jnp.asarray(y, float_type(params, y)), inputs
    )
    return likelihood(data, method=method).value + correction
