"""One ARIMA model that can stand for every order of the search."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.models.components.arima import ARIMA
from jssm.models.components.block import Block
from jssm.models.components.regression import Regression
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, Params, Start
from jssm.models.parameters.constraints import Constraint, Real
from jssm.models.parameters.polynomials import from_partials
from jssm.models.reduced_form import Shock

# An order is (p, q, P, Q, whether there is a mean).
HIGHEST = np.array([3, 3, 1, 1, 1])
_NAMES = "ar", "ma", "seasonal_ar", "seasonal_ma", "mean"
ENDS = np.cumsum(HIGHEST)


def presence(orders: np.ndarray) -> np.ndarray:
    """Return which of the highest order's numbers each order has."""
    return np.hstack([np.arange(n) < orders[:, [i]] for i, n in enumerate(HIGHEST)]).astype(float)


def coefficients(numbers: Any) -> Params:
    """Return the arrays of `ARIMA` from partial autocorrelations on a first axis, and the mean."""
    *parts, mean = (numbers[end - n : end] for end, n in zip(ENDS, HIGHEST, strict=True))
    signs = 1, -1, 1, -1
    each = (sign * from_partials(x) for sign, x in zip(signs, parts, strict=True))
    return dict(zip(_NAMES, [*each, mean[0]], strict=True))


@dataclasses.dataclass(frozen=True, repr=False)
class AnyOrder(ARIMA):
    """The highest order, whose `numbers` count only where they are `present`."""

    def constraints(self) -> dict[str, Constraint]:
        numbers, var = np.full(ENDS[-1], np.nan), super().constraints()["var"]
        return {"numbers": Real(numbers), "present": Real(numbers), "var": var}

    def shocks(self, params: Params) -> list[Shock]:
        numbers = params["numbers"] * params["present"]
        own = coefficients(jnp.append(jnp.sin(numbers[:-1]), numbers[-1]))
        wanted = {k: x for k, x in own.items() if self.seasonal or "seasonal" not in k}
        return super().shocks(wanted | {"var": params["var"]})

    def block(self, params: Params, inputs: Inputs) -> Block:
        return super().block(params | {"mean": (params["numbers"] * params["present"])[-1]}, inputs)

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[Start]:
        return [{"numbers": 0.0, "present": 0.0, "var": 1.0}]


def highest_order(
    period: int, d: int, D: int
) -> tuple[tuple[int, int, int], tuple[int, int, int, int] | None]:
    p, q, P, Q, _ = HIGHEST.tolist()
    return (p, d, q), (P, D, Q, period) if period > 1 else None


def with_regressors(model: ARIMA, names: Collection[str]) -> Model:
    return model + Regression(*names) if names else model
