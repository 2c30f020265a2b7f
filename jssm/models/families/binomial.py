"""Successes among known trials."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jssm import checks
from jssm.models.families.family import Family, Values
from jssm.models.model import Params

_NODES = np.linspace(-6, 6, 49)


@dataclasses.dataclass(frozen=True, repr=False)
class Binomial(Family):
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
            self._set(
                "trials", checks.whole_number("trials, if not a name in exog,", self.trials, 1)
            )

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return (self.trials,) if isinstance(self.trials, str) else ()

    def known(self, exog: Mapping[str, Any]) -> dict[str, Any]:
        return {"trials": exog[self.trials] if isinstance(self.trials, str) else float(self.trials)}

    def outside(self, params: Mapping[str, Any], y: Any) -> Any:
        return (y < 0) | (y != y.round()) | (y > params["trials"]) | (params["trials"] % 1 != 0)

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

    def with_added(self, params: Params, y: Array, leverage: Array) -> tuple[Params, Array]:
        return {"trials": params["trials"] + leverage}, y + leverage / 2

    def moments(
        self, params: Values, mean: np.ndarray, std: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        weights, n = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum(), params["trials"]
        first, second = np.zeros((2, *mean.shape))
        for node, weight in zip(_NODES, weights, strict=True):
            chance = _chance(mean + node * std)
            first, second = first + weight * chance, second + weight * chance**2
        return n * first, n * (first - second) + n**2 * np.maximum(second - first**2, 0)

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
