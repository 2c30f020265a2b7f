"""Successes among known trials."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jssm import checks
from jssm.models.families import variates
from jssm.models.families.averages import moments_over_normal
from jssm.models.families.family import AnyArray, ClosedForm, Values, library_of
from jssm.models.model import Params


@dataclasses.dataclass(frozen=True, repr=False)
class Binomial(ClosedForm):
    """Counts of successes, whose log odds are the model that this is added to.

    A step with no trials says nothing, as a missing one does.

    Attributes:
        trials: the name in `exog` of each step's number of trials, `(time,)`; or one number for
            all.
        samples: how many importance samples correct the Laplace approximation.

    Example:
        >>> fit = jssm.fit(jssm.Level(0) + jssm.Binomial("n"), [2, 0, 6], exog={"n": [10, 0, 30]})
        >>> fit.forecast(1, exog={"n": [100]}).median.tolist()
        [20.0]
    """

    trials: str | int = 1
    _: dataclasses.KW_ONLY
    samples: int = 0
    name = "binomial"
    support = "whole numbers from 0 to the whole number of trials, but has {}"
    is_discrete = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.trials, str):
            trials = checks.whole_number("trials, if not a name in exog,", self.trials, 1)
            self._set("trials", trials)

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return (self.trials,) if isinstance(self.trials, str) else ()

    def known(self, exog: Mapping[str, AnyArray]) -> dict[str, AnyArray]:
        return {"trials": exog[self.trials] if isinstance(self.trials, str) else float(self.trials)}

    def outside(self, params: Mapping[str, AnyArray], y: AnyArray) -> AnyArray:
        trials = params["trials"]
        return (y < 0) | (y != y.round()) | (y > trials) | (trials % 1 != 0)

    def guess(self, params: Params, y: Array) -> Array:
        odds = (jnp.abs(y) + 0.5) / (jnp.abs(params["trials"] - y) + 0.5)
        return jnp.where(params["trials"] > 0, jnp.log(odds), jnp.nan)

    def log_density(self, params: Params, y: Array, signal: Array) -> Array:
        return -y * jnp.logaddexp(0, -signal) - (params["trials"] - y) * jnp.logaddexp(0, signal)

    def log_constant(self, params: Params, y: Array) -> Array:
        trials = jnp.maximum(params["trials"], y)
        return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)

    def extreme_side(self, params: Params, y: Array) -> Array:
        return jnp.where(y == 0, -1, jnp.where(y == params["trials"], 1, 0))

    def with_pseudo_counts(self, params: Params, y: Array, leverage: Array) -> tuple[Params, Array]:
        return {"trials": params["trials"] + leverage}, y + leverage / 2

    def mean_and_variance(
        self, params: Mapping[str, AnyArray], mean: AnyArray, variance: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        xp = library_of(params, mean, variance)

        def chance(signal: AnyArray) -> AnyArray:
            return xp.exp(-xp.logaddexp(0, -signal))

        def given(signal: AnyArray) -> tuple[AnyArray, AnyArray]:
            successes = params["trials"] * chance(signal)
            return successes, successes * chance(-signal)

        return moments_over_normal(given, mean, variance)

    def sample(self, params: Params, key: Array, signal: Array) -> Array:
        return variates.binomial(key, params["trials"], signal)

    def resolution(self, params: Values, signal: np.ndarray) -> np.ndarray:
        return np.minimum(1 / (params["trials"] * _chance(signal) * _chance(-signal)), 1)

    def cdf(self, params: Values, y: np.ndarray, signal: np.ndarray) -> np.ndarray:
        from scipy.special import betainc  # slow to import

        failures = params["trials"] - y
        return np.where(failures > 0, betainc(np.maximum(failures, 1), y + 1, _chance(-signal)), 1)

    def draw(self, params: Values, rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
        return rng.binomial(params["trials"].astype(np.int64), _chance(signal))


def _chance(log_odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-log_odds))
