"""Counts whose log mean follows a Gaussian model."""

import abc
import dataclasses
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, gammaln

from jssm.kalman import checks, laplace
from jssm.kalman.laplace import GaussianForm
from jssm.kalman.likelihood import METHODS, likelihood
from jssm.kalman.system import System
from jssm.kalman.timeline import float_type, kernel, matrices_of
from jssm.models import sparse_counts
from jssm.models.constraints import Variance
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, Parameter, Params, Signal

# Below this dispersion the negative binomial is the Poisson, to within its own rounding error.
_LEAST_DISPERSION = 1e-10


@dataclasses.dataclass(frozen=True, kw_only=True)
class Family(abc.ABC):
    """A distribution of counts. Added to a model, it stands in for `Noise`.

    Attributes:
        exposure: the name in `exog` of a positive factor on the mean.
        samples: how many importance samples correct the Laplace approximation to the likelihood.
        prior: whether estimates carry the prior of `sparse_counts`, which acts only where the
            data hold zeros and the log mean swings widely. False gives plain maximum likelihood.
    """

    exposure: str | None = None
    samples: int = 0
    prior: bool = True

    def __post_init__(self) -> None:
        checks.whole_number("samples", self.samples, 0)
        if not isinstance(self.exposure, str | None):
            raise TypeError("exposure must be a name: pass the values as exog={name: values}.")

    def __add__(self, other: Any) -> "Counts":
        if isinstance(other, Counts | Family):
            raise ValueError("A model takes one distribution of counts, but this has two.")
        return Counts(other, self) if isinstance(other, Model) else NotImplemented

    __radd__ = __add__

    def __repr__(self) -> str:
        changed = [
            f"{f.name}={v!r}"
            for f in dataclasses.fields(self)
            if (v := getattr(self, f.name)) != f.default
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def _parameters(self) -> dict[str, Parameter]:
        return {}

    def _dispersion(self, params: Any) -> Any:
        """Return the k in: variance = mean + k mean^2."""
        return 0.0

    @abc.abstractmethod
    def _log_density(self, params: Params, y: Array, log_mean: Array) -> Array:
        """Return the log-probability of each count."""


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Poisson(Family):
    """Poisson counts with a log link. See `Family` for `exposure` and `samples`."""

    def _log_density(self, params: Params, y: Array, log_mean: Array) -> Array:
        return y * log_mean - jnp.exp(log_mean) - gammaln(y + 1)


class _Dispersion(Variance):
    """Non-negative like a variance, but no Gaussian noise."""

    is_variance = False


@dataclasses.dataclass(frozen=True, repr=False)
class NegativeBinomial(Family):
    """Counts of variance mean + k mean^2, where k is the parameter "counts.dispersion"."""

    dispersion: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dispersion is not None:
            value = _Dispersion(lambda _: 1).check("counts.dispersion", self.dispersion)
            object.__setattr__(self, "dispersion", float(value))

    def _parameters(self) -> dict[str, Parameter]:
        return {"counts.dispersion": Parameter(_Dispersion(lambda _: 1.0), self.dispersion)}

    def _dispersion(self, params: Any) -> Any:
        return params["counts.dispersion"] + _LEAST_DISPERSION

    def _log_density(self, params: Params, y: Array, log_mean: Array) -> Array:
        size = 1 / self._dispersion(params)
        odds = log_mean - jnp.log(size)
        ways = -betaln(y + 1, size) - jnp.log(y + size)
        return ways + y * odds - (y + size) * jnp.logaddexp(0, odds)


def not_counts(y: Any) -> Any:
    """Tell which finite values are negative or fractional, in NumPy or in JAX."""
    return (abs(y) < np.inf) & ((y < 0) | (y != y.round()))


def _from_latent(name: str) -> Any:
    return property(lambda self: getattr(self.latent, name))


@dataclasses.dataclass(frozen=True, repr=False)
class Counts(Model):
    """A Gaussian model for the log of the mean, and a distribution of counts about that mean."""

    latent: Model
    family: Family

    _states = _from_latent("_states")
    _outputs = _from_latent("_outputs")
    _parts = _from_latent("_parts")
    _longest = _from_latent("_longest")
    _reads_history = _from_latent("_reads_history")
    _diffuse_states = _from_latent("_diffuse_states")

    def __add__(self, other: Any) -> "Counts":
        if isinstance(other, Family):
            return other + self
        return Counts(self.latent + other, self.family)

    def __radd__(self, other: Any) -> "Counts":
        return Counts(other + self.latent, self.family)

    def __repr__(self) -> str:
        return f"{self.latent!r} + {self.family!r}"

    @property
    def _family(self) -> Family:
        return self.family

    @property
    def _exog_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.latent._exog_names, *self._positive_names)))

    @property
    def _positive_names(self) -> tuple[str, ...]:
        return () if self.family.exposure is None else (self.family.exposure,)

    @property
    def _can_collapse(self) -> bool:
        return False

    def _suited(self, uneven: bool, weighted: bool) -> Model:
        return Counts(self.latent._suited(uneven, weighted), self.family)

    def _freed(self, names: Collection[str]) -> Model:
        return Counts(self.latent._freed(names), self.family)

    def _parameters(self) -> dict[str, Parameter]:
        return self.latent._parameters() | self.family._parameters()

    def _log_exposure(self, inputs: Inputs) -> Any:
        if self.family.exposure is None:
            return 0.0
        exposure = inputs.exog[self.family.exposure]
        if self._reads_history and inputs.time is not None:
            exposure = jnp.take(exposure, inputs.time.astype(int) - 1, mode="clip")
        return jnp.log(jnp.where(exposure == 0, 1, exposure))[:, None]  # only padding is zero

    def _system(self, params: Params, inputs: Inputs) -> System:
        system = self.latent._system(
            {name: params[name] for name in self.latent._parameters()}, inputs
        )
        if self.family.exposure is None:
            return system
        intercept = (
            np.zeros(self._outputs, np.float32)
            if system.obs_intercept is None
            else system.obs_intercept
        )
        return dataclasses.replace(system, obs_intercept=intercept + self._log_exposure(inputs))

    def _signals(self, params: Params, inputs: Inputs) -> dict[str, Signal]:
        return self.latent._signals(params, inputs)

    def _working(self, y: Array, inputs: Inputs) -> Array:
        return (jnp.log(jnp.abs(y) + 0.5).reshape(len(y), -1) - self._log_exposure(inputs)).reshape(
            y.shape
        )

    def _invalid(self, y: Array) -> Array:
        return not_counts(y).any()

    @property
    def _chain_starts(self) -> int | None:
        return self.latent._chain_starts

    def _guesses(self, y: Array, inputs: Inputs, units: Units) -> list[dict[str, Any]]:
        guesses = self.latent._guesses(y, inputs, units)
        return [guess | {"counts.dispersion": 0.3} for guess in guesses]

    def _gaussian(
        self, params: Params, y: Array, inputs: Inputs, newton_steps: int = 2
    ) -> GaussianForm:
        system, y = self._system(params, inputs), y.reshape(len(y), -1)
        counts = jnp.where(jnp.isnan(y), 0, y)
        found = laplace.approximate(
            system.initial,
            matrices_of(system, len(y), y),
            jax.tree_util.Partial(self.family._log_density, params, counts),
            jnp.log(jnp.abs(y) + 0.5),
            self.family.samples,
            newton_steps,
        )
        return found._replace(
            correction=found.correction + jnp.where(self._invalid(y), -jnp.inf, 0)
        )

    def _penalty(self, params: Params, y: Array, inputs: Inputs, length: Array) -> Array:
        if not self.family.prior:
            return super()._penalty(params, y, inputs, length)
        matrices = matrices_of(self._system(params, inputs), len(y), y)
        return sparse_counts.penalty(
            matrices, y.reshape(len(y), -1), length, self.family._dispersion(params)
        )

    def _loglik(self, params: Params, y: Any, inputs: Inputs, method: str) -> Array:
        if not checks.is_traced(y):
            for bad in np.asarray(y)[not_counts(np.asarray(y))][:1]:
                raise ValueError(f"y must hold counts, but {bad} is negative or fractional.")
        return _laplace_loglik(self, params, y, inputs, checks.choice("method", method, METHODS))


@kernel("model", "method")
def _laplace_loglik(model: Counts, params: Params, y: Array, inputs: Inputs, method: str) -> Array:
    data, correction = model._gaussian(params, y.astype(float_type(params, y)), inputs)
    return likelihood(data, method=method).value + correction
