"""One ARMA model that can stand for every order of the search.

A lower order is the highest one with its last partial autocorrelations held at zero. One traced
model thus serves every order, and series of different orders can share a batch.

The model has nine numbers: three for AR, three for MA, one each for the seasonal AR and MA, and the
mean. The first eight are angles, whose sines are the partial autocorrelations.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.models.components.arima import ARIMA
from jssm.models.components.block import Block
from jssm.models.components.regression import Regression
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, Params, StartValues
from jssm.models.parameters.constraints import Constraint, Real
from jssm.models.parameters.polynomials import from_partials, to_partials
from jssm.models.reduced_form import Shock

_Array = TypeVar("_Array", np.ndarray, Array)


class Order(NamedTuple):
    """How many numbers each part of a model has. An array of orders has a row for each."""

    p: int
    q: int
    P: int
    Q: int
    mean: int  # 1 if there is one, and else 0


HIGHEST = Order(p=3, q=3, P=1, Q=1, mean=1)
NUMBER_COUNT = sum(HIGHEST)
# The polynomials in the order of `Order`. An MA polynomial is 1 + theta B where an AR one is
# 1 - phi B, so its coefficients change sign.
_SIGNS = {"ar": 1, "ma": -1, "seasonal_ar": 1, "seasonal_ma": -1}


def presence(orders: np.ndarray) -> np.ndarray:
    """Return, for each order, 1 for the numbers that it has and 0 for the others."""
    parts = [np.arange(most) < orders[:, i, None] for i, most in enumerate(HIGHEST)]
    return np.hstack(parts).astype(float)


def coefficients(partials: _Array) -> dict[str, _Array]:
    """Return the coefficients of `ARIMA`, from partial autocorrelations along the first axis."""
    found, start = {}, 0
    for (name, sign), size in zip(_SIGNS.items(), HIGHEST, strict=False):
        found[name] = sign * from_partials(partials[start : start + size])
        start += size
    return found


def angles(params: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """Return the angles of so many series' coefficients, as `(series, 8)`. Absent ones are 0."""
    partials = [
        to_partials(sign * params.get(name, np.zeros((count, size))).T)
        for (name, sign), size in zip(_SIGNS.items(), HIGHEST, strict=False)
    ]
    return np.arcsin(np.vstack(partials).T.clip(-1, 1))


def orders_of(numbers: np.ndarray) -> np.ndarray:
    """Return the order of each row of numbers, of which those that are absent are 0."""
    parts = np.split(numbers != 0, np.cumsum(HIGHEST)[:-1], axis=1)
    return np.column_stack([part.sum(axis=1) for part in parts])


@dataclasses.dataclass(frozen=True, repr=False)
class AnyOrder(ARIMA):
    """The highest order, whose `numbers` count only where they are `present`."""

    def constraints(self) -> dict[str, Constraint]:
        free = Real(np.full(NUMBER_COUNT, np.nan))
        return {"numbers": free, "present": free, "var": super().constraints()["var"]}

    def shocks(self, params: Params) -> list[Shock]:
        angles, mean = _angles_and_mean(params)
        usual = coefficients(jnp.sin(angles))
        if not self.seasonal:
            del usual["seasonal_ar"], usual["seasonal_ma"]
        return super().shocks(usual | {"mean": mean, "var": params["var"]})

    def block(self, params: Params, inputs: Inputs) -> Block:
        _, mean = _angles_and_mean(params)
        return super().block(params | {"mean": mean}, inputs)

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        return [{"numbers": 0.0, "present": 0.0, "var": 1.0}]


def _angles_and_mean(params: Params) -> tuple[Array, Array]:
    numbers = params["numbers"] * params["present"]
    return numbers[:-1], numbers[-1]


def any_order(period: int) -> AnyOrder:
    """Return the model that the search fits to differenced series."""
    highest = highest_arima(period, d=0, D=0)
    return AnyOrder(highest.order, highest.seasonal)


def highest_arima(period: int, d: int, D: int) -> ARIMA:
    """Return the plain model of the highest order, with these differences."""
    seasonal = (HIGHEST.P, D, HIGHEST.Q, period) if period > 1 else None
    return ARIMA((HIGHEST.p, d, HIGHEST.q), seasonal, constant=True)


def with_regressors(model: ARIMA, names: Collection[str]) -> Model:
    """Return the regression whose errors follow a model, or the model if there is no regressor."""
    return model + Regression(*names) if names else model
