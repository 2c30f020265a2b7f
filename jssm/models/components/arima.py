"""Seasonal ARIMA."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.models.components.autoregression import ContinuousAR
from jssm.models.components.block import Block
from jssm.models.components.centring import Mean
from jssm.models.components.component import Component
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Params, Start
from jssm.models.parameters.constraints import Constraint, Numeric, Real, Variance
from jssm.models.parameters.polynomials import (
    AtLags,
    Invertible,
    Stationary,
    root_pair,
    spread,
    stable_partials,
)
from jssm.models.parameters.starts import hannan_rissanen
from jssm.models.reduced_form import Shock, UnitRoots, multiply

Lags = int | Sequence[int]  # all up to this order, or just these

_POLYNOMIALS = ("ar", "ma", "seasonal_ar", "seasonal_ma")
# Where an AR and an MA pair of roots start, close to each other and to the unit circle.
_FREQUENCIES = np.pi * (np.arange(8) + 0.5) / 8


@dataclasses.dataclass(frozen=True, repr=False)
class ARIMA(Component):
    """An ARIMA process of `order=(p, d, q)`, with an optional `seasonal=(P, D, Q, period)`.

    Its parameters are `var` and the arrays `ar`, `ma`, `seasonal_ar` and `seasonal_ma`, by lag;
    those of order zero are absent. Signs are as in y[t] = ar[0] y[t-1] + w[t] + ma[0] w[t-1].
    Estimates are stationary and invertible by construction.

    Attributes:
        order: the AR order, the number of differences, and the MA order. A list in place of an
            order gives the lags that are present, as `(1, 1, [1, 4])` does; the array then has an
            entry for each.
        seasonal: the same at multiples of the period, and then the period in steps.
        ar, ma, seasonal_ar, seasonal_ma: values at which to fix these, `(p,)`, `(q,)`, `(P,)` and
            `(Q,)`; None to estimate them.
        var, mean: likewise, as numbers. `var` is the variance of w.
        constant: add the parameter `mean`, the mean of the differenced series: a level with no
            difference, and a drift with one. Beside regressors it is the intercept, and a fit
            also holds their `centre` and its `offset`, so that their levels do not matter.
        discretisation: as in `Trend`, for ARIMA((1, 0, 0)) on uneven times.
        name: the prefix of its parameters' names.

    Example:
        >>> airline = jssm.ARIMA((0, 1, 1), seasonal=(0, 1, 1, 12))
        >>> airline.param_names
        ('arima.ma', 'arima.seasonal_ma', 'arima.var')
        >>> airline.traits.diffuse_states  # as many values as the differences use up
        13
    """

    order: tuple[Lags, int, Lags]
    seasonal: tuple[Lags, int, Lags, int] | None = None
    _: dataclasses.KW_ONLY
    ar: Sequence[float] | None = None
    ma: Sequence[float] | None = None
    seasonal_ar: Sequence[float] | None = None
    seasonal_ma: Sequence[float] | None = None
    var: float | None = None
    constant: bool = False
    mean: float | None = None
    discretisation: str = "exact"
    name: str = "arima"

    scales_with_variances = True

    def __post_init__(self) -> None:
        self._set("order", _orders("order", self.order, ("p", "d", "q")))
        if self.seasonal is not None:
            self._set("seasonal", _orders("seasonal", self.seasonal, ("P", "D", "Q", "period")))
            if any(self.seasonal[:3]):
                checks.whole_number("The period in seasonal", self.seasonal[3], 2)
        self._set("constant", bool(self.constant) or self.mean is not None)
        checks.choice("discretisation", self.discretisation, ("exact", "scaled"))
        super().__post_init__()
        self._refuse_unused(*_POLYNOMIALS)

    @property
    def _seasonal(self) -> tuple[Lags, int, Lags, int]:
        return self.seasonal or (0, 0, 0, 1)

    @property
    def _lags(self) -> dict[str, Sequence[int]]:
        """The lags of each polynomial, the seasonal ones in periods."""
        orders = self.order[0], self.order[2], self._seasonal[0], self._seasonal[2]
        each = (range(1, x + 1) if isinstance(x, int) else x for x in orders)
        return dict(zip(_POLYNOMIALS, each, strict=True))

    @property
    def _difference_lags(self) -> list[int]:
        return [1] * self.order[1] + [self._seasonal[3]] * self._seasonal[1]

    @property
    def diffuse_states(self) -> int:
        return self.order[1] + self._seasonal[1] * self._seasonal[3]

    @property
    def states(self) -> int:
        (p, q, P, Q), period = (max(x, default=0) for x in self._lags.values()), self._seasonal[3]
        return self.diffuse_states + max(p + P * period, q + Q * period + 1)

    @property
    def has_level(self) -> bool:
        return self.diffuse_states > 0

    @property
    def follows_a_slope(self) -> bool:
        return len(self._difference_lags) > 1

    @property
    def own_mean(self) -> Mean | None:
        if not self.constant:
            return None
        entry = np.pad(self._differences()[2], (0, self.states - self.diffuse_states))
        return Mean(tuple(self._difference_lags), entry)

    def constraints(self) -> dict[str, Constraint]:
        constraints: dict[str, Constraint] = {
            key: (Stationary if key.endswith("ar") else Invertible)((len(lags),))
            if isinstance(lags, range)
            else AtLags(tuple(lags), key.endswith("ma"))
            for key, lags in self._lags.items()
        }
        constraints["var"] = Variance(lambda units: units.scale)
        if self.constant:
            constraints["mean"] = Real(
                np.array(np.nan), lambda u: u.scale, lambda u: 0 if self.has_level else u.level
            )
        return {key: constraint for key, constraint in constraints.items() if constraint.size}

    def _polynomial(self, params: Params, key: str, sign: int) -> Array | np.ndarray:
        """Return the product of the ordinary and seasonal polynomials."""
        factors = []
        for name, spacing in ((key, 1), (f"seasonal_{key}", self._seasonal[3])):
            if name in params:
                whole = spread(params[name], self._lags[name])
                spaced = jnp.pad(sign * whole[:, None], ((0, 0), (spacing - 1, 0)))
                factors.append(jnp.pad(spaced.ravel(), (1, 0), constant_values=1))
        return multiply(*factors)

    def shocks(self, params: Params) -> list[Shock]:
        ar = -self._polynomial(params, "ar", -1)[1:]
        return [Shock(params["var"], self._polynomial(params, "ma", 1), ar, params.get("mean"))]

    def _differences(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return T and Z of the states that undo the differences, and where the ARMA part enters.

        Each factor 1 - B^k keeps the last k values of its input.
        """
        size, lags = self.diffuse_states, np.array(self._difference_lags, int)
        newest, oldest = np.cumsum(lags) - lags, np.cumsum(lags) - 1
        transition, states = np.eye(size, k=-1), np.arange(size)
        for i, row in enumerate(newest):
            transition[row] = np.isin(states, oldest[i:])
        return transition, 1.0 * np.isin(states, oldest), 1.0 * np.isin(states, newest)

    def unit_roots(self) -> UnitRoots:
        factors = [np.r_[1, np.zeros(lag - 1), -1] for lag in self._difference_lags]
        return UnitRoots(multiply(*factors), *self._differences()[:2])

    def block(self, params: Params, inputs: Inputs) -> Block:
        (shock,) = self.shocks(params)
        dtype, first, size = shock.variance.dtype, self.diffuse_states, self.states
        ar, ma = (
            jnp.pad(jnp.asarray(x, dtype), (0, size - first - len(x))) for x in (shock.ar, shock.ma)
        )
        undo, design, entry = self._differences()
        transition, mean = np.eye(size, k=1), params.get("mean", 0.0)
        transition[:first] = np.hstack([undo, np.outer(entry, np.eye(1, size - first))])
        return Block(
            transition=jnp.asarray(transition, dtype).at[first:, first].set(ar),
            design=np.append(design, np.eye(1, size - first)),
            selection=jnp.pad(ma, (first, 0))[:, None],
            state_cov=shock.variance[None, None],
            obs_intercept=mean,
            state_intercept=mean * jnp.asarray(np.pad(entry, (0, size - first)), dtype),
        )

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[Start]:
        """Start from the sample autocorrelation, then near the edges, where peaks are common."""
        for lag in self._difference_lags:
            y = y - jnp.pad(y, (lag, 0), constant_values=jnp.nan)[: len(y)]
        mean = jnp.nan_to_num(jnp.nanmean(y)) if self.constant else 0.0
        y = (y - mean) / units.scale
        filled = jnp.nan_to_num(y)

        def correlation(lag: int) -> Array:
            value = (filled[lag:] * filled[: max(len(y) - lag, 0)]).sum() / (filled * filled).sum()
            return jnp.clip(jnp.nan_to_num(value), -0.8, 0.8)

        own = self.constraints()

        def free(key: str, leading: Numeric | list[float]) -> Array:
            size = own[key].size
            partials = jnp.pad(jnp.array(leading, y.dtype, ndmin=1), (0, size))[:size]
            if isinstance(own[key], AtLags):  # These are coefficients, which must begin inside.
                total = jnp.maximum(jnp.abs(partials).sum() / 0.95, 1)
                return (partials if key.endswith("ar") else -partials) / total
            return jnp.arctanh(partials) if key.endswith("ar") else partials

        (p, q, P, Q), period = map(len, self._lags.values()), self._seasonal[3]
        near, far = correlation(1), correlation(period)
        # The leading partial autocorrelations of each polynomial. The later ones are zero.
        rows: list[tuple[Numeric | list[float], ...]] = [
            (near, 0.0 if p else -near, far, 0.0 if P else -far),
            (0.7, 0.9, 0.7, 0.9),
        ]
        if p and q:
            rows.append((-0.8, -0.7, far, 0.5))
        if p + P and q + Q and p + q + P + Q > 2:
            rows.append(self._regressed(y))
        # Roots that nearly cancel make a narrow peak or trough in the spectrum, and the
        # likelihood has a maximum for each frequency at which one fits.
        if p and q and p + q + P + Q > 2:
            rows += [(0.98, 0.9, far, 0.5), (-0.98, -0.9, far, 0.5)]
        if P and Q and p + q:
            rows.append((*rows[0][:2], -0.8, -0.7))
        if p > 1 and q > 1:
            rows += [(root_pair(w, 0.9), root_pair(w, 0.97), far, 0.5) for w in _FREQUENCIES]
        return [
            {
                "var": 1.0,
                "mean": mean / units.scale if self.has_level else 0.0,
                **{
                    key: free(key, x)
                    for key, x in zip(_POLYNOMIALS, row, strict=True)
                    if key in own
                },
            }
            for row in rows
        ]

    def _regressed(self, y: Array) -> tuple[Array, ...]:
        """Return each polynomial's partial autocorrelations by Hannan and Rissanen's method."""
        p, q, P, Q = (np.array(lags, int) for lags in self._lags.values())
        period = self._seasonal[3]
        ar, ma = hannan_rissanen(y, np.r_[p, period * P], np.r_[q, period * Q])
        each = ar[: len(p)], -ma[: len(q)], ar[len(p) :], -ma[len(q) :]
        return tuple(
            stable_partials(x) if isinstance(lags, range) else x
            for x, lags in zip(each, self._lags.values(), strict=True)
        )

    def in_continuous_time(self) -> Component:
        if self.order != (1, 0, 0) or any(self._seasonal[:3]):
            return super().in_continuous_time()
        return ContinuousAR(
            self.ar, self.var, self.constant, self.mean, self.discretisation, self.name
        )

    def without_noise(self) -> Component | None:
        if not (self.has_level or self.constant):
            return None
        seasonal = self.seasonal and (0, self.seasonal[1], 0, self.seasonal[3])
        return ARIMA(
            (0, self.order[1], 0),
            seasonal,
            var=0,
            constant=self.constant,
            mean=self.mean,
            name=self.name,
        )


def _orders(name: str, value: Sequence[Lags], fields: tuple[str, ...]) -> tuple[Lags, ...]:
    if not isinstance(value, Sequence | np.ndarray) or len(value) != len(fields):
        raise InputError(f"{name} must be ({', '.join(fields)}), got {value!r}.")

    def checked(field: str, given: Lags) -> Lags:
        if field.lower() not in ("p", "q") or not isinstance(
            given, list | tuple | range | np.ndarray
        ):
            return checks.whole_number(f"{field} in {name}", given, 0)
        lags = [checks.whole_number(f"A lag of {field} in {name}", x, 1) for x in given]
        if lags != sorted(set(lags)):
            raise InputError(
                f"The lags of {field} in {name} must rise, as [1, 4] does; got {lags}."
            )
        return len(lags) if max(lags, default=0) == len(lags) else tuple(lags)

    return tuple(map(checked, fields, value))
