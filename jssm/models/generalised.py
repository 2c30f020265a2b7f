"""Counts whose log mean follows a Gaussian model."""

import dataclasses
import operator
from collections.abc import Collection
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.kalman import laplace
from jssm.kalman.laplace import GaussianForm
from jssm.kalman.likelihood import METHODS, likelihood
from jssm.kalman.system import System
from jssm.kalman.timeline import float_type, kernel, matrices_of
from jssm.models import sparse_counts
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, Parameter, Params, Signal, Start, Traits

if TYPE_CHECKING:
    from jssm.models.component import Component
    from jssm.models.family import Family

_Array = TypeVar("_Array", Array, np.ndarray)


def not_counts(y: _Array) -> _Array:
    """Tell which finite values are negative or fractional, in NumPy or in JAX."""
    return (abs(y) < np.inf) & ((y < 0) | (y != y.round()))


@dataclasses.dataclass(frozen=True, repr=False)
class Counts(Model):
    """A Gaussian model for the log of the mean, and a distribution of counts about that mean."""

    latent: Model
    family: "Family" = dataclasses.field()

    def __add__(self, other: Model) -> "Counts":
        if not isinstance(other, Model):
            return NotImplemented
        return Counts(operator.add(self.latent, other), self.family)

    def __radd__(self, other: Model) -> "Counts":
        return Counts(operator.add(other, self.latent), self.family)

    def __repr__(self) -> str:
        return f"{self.latent!r} + {self.family!r}"

    @property
    def components(self) -> tuple["Component", ...]:
        return self.latent.components

    @property
    def traits(self) -> Traits:
        latent, exposure = self.latent.traits, self.family.exposure
        positive = () if exposure is None else (exposure,)
        return latent._replace(
            regressors=tuple(dict.fromkeys(latent.regressors + positive)),
            positive_regressors=positive,
            absorbs_level=False,
            has_mean=False,
        )

    @property
    def can_collapse(self) -> bool:
        return False

    def suited_to(self, uneven: bool, weighted: bool) -> Model:
        return Counts(self.latent.suited_to(uneven, weighted), self.family)

    def with_free(self, names: Collection[str]) -> Model:
        return Counts(self.latent.with_free(names), self.family)

    def parameters(self) -> dict[str, Parameter]:
        return self.latent.parameters() | self.family.qualified(self.family.own_parameters())

    def _log_exposure(self, inputs: Inputs) -> Array | float:
        if self.family.exposure is None:
            return 0.0
        exposure = inputs.exog[self.family.exposure]
        if self.traits.reads_history and inputs.time is not None:
            exposure = jnp.take(exposure, inputs.time.astype(int) - 1, mode="clip")
        return jnp.log(jnp.where(exposure == 0, 1, exposure))[:, None]  # only padding is zero

    def build(self, params: Params, inputs: Inputs) -> System:
        system = self.latent.build(
            {name: params[name] for name in self.latent.parameters()}, inputs
        )
        if self.family.exposure is None:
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
        return (jnp.log(jnp.abs(y) + 0.5).reshape(len(y), -1) - self._log_exposure(inputs)).reshape(
            y.shape
        )

    def outside_support(self, y: Array) -> Array:
        return not_counts(y).any()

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
        near: Array | None = None,
    ) -> GaussianForm:
        system, y = self.build(params, inputs), y.reshape(len(y), -1)
        counts, own = jnp.where(jnp.isnan(y), 0, y), self.family.own_params(params)
        guess = jnp.log(jnp.abs(y) + 0.5)
        form = laplace.approximate(
            system.initial,
            matrices_of(system, len(y), y),
            jax.tree_util.Partial(self.family.log_density, own, counts),
            guess if near is None else jnp.where(jnp.isnan(near + y), guess, near),
            self.family.samples,
            newton_steps,
        )
        impossible = self.outside_support(y)
        constant = self.family.log_constant(own, counts).sum(where=~jnp.isnan(y))
        return form._replace(correction=form.correction + jnp.where(impossible, -jnp.inf, constant))

    def penalty(self, params: Params, y: Array, inputs: Inputs, length: Array) -> Array:
        if not self.family.prior:
            return super().penalty(params, y, inputs, length)
        matrices = matrices_of(self.build(params, inputs), len(y), y)
        return sparse_counts.penalty(
            matrices,
            y.reshape(len(y), -1),
            length,
            self.family.overdispersion(self.family.own_params(params)),
        )

    def bound_loglik(
        self, params: Params, y: Array | np.ndarray, inputs: Inputs, method: str
    ) -> Array:
        if not checks.is_traced(y):
            for bad in np.asarray(y)[not_counts(np.asarray(y))][:1]:
                raise ValueError(f"y must hold counts, but {bad} is negative or fractional.")
        return _laplace_loglik(self, params, y, inputs, checks.choice("method", method, METHODS))


@kernel("model", "method")
def _laplace_loglik(
    model: Counts, params: Params, y: Array | np.ndarray, inputs: Inputs, method: str
) -> Array:
    data, correction, _ = model.gaussian_form(params, jnp.asarray(y, float_type(params, y)), inputs)
    return likelihood(data, method=method).value + correction
