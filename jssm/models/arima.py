"""Seasonal ARIMA."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman import checks
from jssm.models.component import Block, Component
from jssm.models.constraints import Constraint, Invertible, Stationary, Variance, from_partials
from jssm.models.model import Params
from jssm.models.reduced import Shock, UnitRoots, multiply


@dataclasses.dataclass(frozen=True, repr=False)
class ARIMA(Component):
    """An ARIMA process of `order=(p, d, q)`, with an optional `seasonal=(P, D, Q, period)`.

    Its parameters are `var` and the arrays `ar`, `ma`, `seasonal_ar` and `seasonal_ma`, by lag;
    those of order zero are absent. Signs are as in y[t] = ar[0] y[t-1] + w[t] + ma[0] w[t-1].
    Estimates are stationary and invertible by construction. The mean is zero.
    """

    order: tuple[int, int, int]
    seasonal: tuple[int, int, int, int] | None = None
    _: dataclasses.KW_ONLY
    ar: Sequence[float] | None = None
    ma: Sequence[float] | None = None
    seasonal_ar: Sequence[float] | None = None
    seasonal_ma: Sequence[float] | None = None
    var: float | None = None
    name: str = "arima"

    def __post_init__(self) -> None:
        self._set("order", _orders("order", self.order, ("p", "d", "q")))
        if self.seasonal is not None:
            self._set("seasonal", _orders("seasonal", self.seasonal, ("P", "D", "Q", "period")))
            if any(self.seasonal[:3]):
                checks.whole_number("The period in seasonal", self.seasonal[3], 2)
        for key in ("ar", "ma", "seasonal_ar", "seasonal_ma"):
            if key not in self._constraints() and getattr(self, key) is not None:
                raise ValueError(f"{self.name}.{key} is given, but its order is 0.")
        super().__post_init__()

    @property
    def _seasonal(self) -> tuple[int, int, int, int]:
        return self.seasonal or (0, 0, 0, 1)

    @property
    def _difference_lags(self) -> list[int]:
        return [1] * self.order[1] + [self._seasonal[3]] * self._seasonal[1]

    @property
    def _diffuse_size(self) -> int:
        return self.order[1] + self._seasonal[1] * self._seasonal[3]

    @property
    def _size(self) -> int:
        (p, _, q), (P, _, Q, period) = self.order, self._seasonal
        return self._diffuse_size + max(p + P * period, q + Q * period + 1)

    @property
    def _has_level(self) -> bool:
        return self._diffuse_size > 0

    def _constraints(self) -> dict[str, Constraint]:
        (p, _, q), (P, _, Q, _) = self.order, self._seasonal
        constraints: dict[str, Constraint] = {
            "ar": Stationary(p),
            "ma": Invertible(q),
            "seasonal_ar": Stationary(P),
            "seasonal_ma": Invertible(Q),
            "var": Variance(),
        }
        return {key: constraint for key, constraint in constraints.items() if constraint.size}

    def _polynomial(self, params: Params, key: str, sign: int) -> Any:
        """Return the product of the ordinary and seasonal polynomials."""
        factors = []
        for name, spacing in ((key, 1), (f"seasonal_{key}", self._seasonal[3])):
            if name in params:
                spaced = jnp.pad(sign * params[name][:, None], ((0, 0), (spacing - 1, 0)))
                factors.append(jnp.pad(spaced.ravel(), (1, 0), constant_values=1))
        return multiply(*factors)

    def _shocks(self, params: Params) -> list[Shock]:
        ar = -self._polynomial(params, "ar", -1)[1:]
        return [Shock(params["var"], self._polynomial(params, "ma", 1), ar)]

    def _differences(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return T and Z of the states that undo the differences, and where the ARMA part enters.

        Each factor 1 - B^k keeps the last k values of its input.
        """
        size, lags = self._diffuse_size, np.array(self._difference_lags, int)
        newest, oldest = np.cumsum(lags) - lags, np.cumsum(lags) - 1
        transition, states = np.eye(size, k=-1), np.arange(size)
        for i, row in enumerate(newest):
            transition[row] = np.isin(states, oldest[i:])
        return transition, 1.0 * np.isin(states, oldest), 1.0 * np.isin(states, newest)

    def _unit_roots(self) -> UnitRoots:
        factors = [np.r_[1, np.zeros(lag - 1), -1] for lag in self._difference_lags]
        return UnitRoots(multiply(*factors), *self._differences()[:2])

    def _block(self, params: Params) -> Block:
        (shock,) = self._shocks(params)
        dtype, first, size = shock.variance.dtype, self._diffuse_size, self._size
        ar, ma = (
            jnp.pad(jnp.asarray(x, dtype), (0, size - first - len(x))) for x in (shock.ar, shock.ma)
        )
        undo, design, entry = self._differences()
        transition = np.eye(size, k=1)
        transition[:first] = np.hstack([undo, np.outer(entry, np.eye(1, size - first))])
        return Block(
            transition=jnp.asarray(transition, dtype).at[first:, first].set(ar),
            design=np.append(design, np.eye(1, size - first)),
            selection=jnp.pad(ma, (first, 0))[:, None],
            state_cov=shock.variance[None, None],
        )

    def _guess(self, y: Array, scale: Array) -> list[Params]:
        """Start from the sample autocorrelation, then near the edges, where peaks are common."""
        for lag in self._difference_lags:
            y = y - jnp.pad(y, (lag, 0), constant_values=jnp.nan)[: len(y)]
        y = jnp.nan_to_num(y / scale)

        def correlation(lag: int) -> Array:
            value = (y[lag:] * y[: max(len(y) - lag, 0)]).sum() / (y * y).sum()
            return jnp.clip(jnp.nan_to_num(value), -0.8, 0.8)

        def guess(key: str, first: Any, later: float = 0.0) -> Array:
            size = self._constraints()[key].size
            partials = jnp.where(jnp.arange(size) == 0, first, later).astype(y.dtype)
            return from_partials(partials) * (1 if key.endswith("ar") else -1)

        near, far = correlation(1), correlation(self._seasonal[3])
        (p, _, q), P = self.order, self._seasonal[0]
        # First partial autocorrelations of ar, ma, seasonal_ar and seasonal_ma, and the later ones.
        rows = [
            (near, 0.0 if p else -near, far, 0.0 if P else -far, 0.0),
            (0.7, 0.9, 0.7, 0.9, 0.0),
        ]
        if p and q:
            rows.append((-0.8, -0.7, far, 0.5, 0.0))
        if p > 1 and q > 1:
            rows += [(0.6, 0.6, far, 0.5, -0.8), (-0.4, -0.4, far, 0.5, -0.8)]
        keys = ("ar", "ma", "seasonal_ar", "seasonal_ma")
        return [
            {"var": scale**2}
            | {
                key: guess(key, first, 0.0 if "seasonal" in key else row[-1])
                for key, first in zip(keys, row, strict=False)
                if key in self._constraints()
            }
            for row in rows
        ]


def _orders(name: str, value: Any, fields: tuple[str, ...]) -> tuple[int, ...]:
    if not isinstance(value, Sequence | np.ndarray) or len(value) != len(fields):
        raise ValueError(f"{name} must be ({', '.join(fields)}), got {value!r}.")
    return tuple(
        checks.whole_number(f"{field} in {name}", number, 0)
        for field, number in zip(fields, value, strict=True)
    )
