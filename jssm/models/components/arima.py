"""Seasonal ARIMA."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.kalman.constants import promise
from jssm.kalman.engine import Movable
from jssm.kalman.lag_polynomials import multiply, with_lags
from jssm.models.components.autoregression import ContinuousAR
from jssm.models.components.block import Block
from jssm.models.components.centring import Mean
from jssm.models.components.component import Component
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Params, StartValues
from jssm.models.parameters.constraints import Constraint, Numeric, Real, Variance
from jssm.models.parameters.polynomials import (
    AtLags,
    Invertible,
    Stationary,
    at_all_lags,
    root_pair,
    stable_partials,
)
from jssm.models.parameters.starts import hannan_rissanen
from jssm.models.reduced_form import Shock, UnitRoots

Lags = int | Sequence[int]  # all up to this order, or just these

_POLYNOMIALS = ("ar", "ma", "seasonal_ar", "seasonal_ma")
# Where an AR and an MA pair of roots start, close to each other and to the unit circle.
_FREQUENCIES = np.pi * (np.arange(8) + 0.5) / 8


class _Integration(NamedTuple):
    """The states that undo the differences."""

    transition: np.ndarray
    design: np.ndarray
    entry: np.ndarray  # 1 for each state to which the ARMA part is added


class _Partials(NamedTuple):
    """The leading partial autocorrelations of each polynomial at a start. Later ones are zero."""

    ar: Numeric | list[float]
    ma: Numeric | list[float]
    seasonal_ar: Numeric | list[float]
    seasonal_ma: Numeric | list[float]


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
    def _period(self) -> int:
        return self._seasonal[3]

    @property
    def _lags(self) -> dict[str, Sequence[int]]:
        """The lags of each polynomial, as a range if it skips none. Seasonal ones count periods."""
        (p, _, q), (P, _, Q, _) = self.order, self._seasonal
        return {
            key: range(1, order + 1) if isinstance(order, int) else order
            for key, order in zip(_POLYNOMIALS, (p, q, P, Q), strict=True)
        }

    @property
    def _difference_lags(self) -> list[int]:
        """The k of each factor 1 - B^k."""
        (_, d, _), (_, D, _, period) = self.order, self._seasonal
        return [1] * d + [period] * D

    @property
    def diffuse_states(self) -> int:
        (_, d, _), (_, D, _, period) = self.order, self._seasonal
        return d + D * period

    @property
    def states(self) -> int:
        p, q, P, Q = (max(lags, default=0) for lags in self._lags.values())
        return self.diffuse_states + max(p + P * self._period, q + Q * self._period + 1)

    @property
    def has_level(self) -> bool:
        return self.diffuse_states > 0

    @property
    def follows_a_slope(self) -> bool:
        return len(self._difference_lags) > 1

    @property
    def calendar_periods(self) -> tuple[float, ...]:
        return () if self.seasonal is None else (self._period,)

    @property
    def season_within_level(self) -> int | None:
        return self._period if any(self._seasonal[:3]) else None

    @property
    def own_mean(self) -> Mean | None:
        if not self.constant:
            return None
        entry = np.pad(self._integration().entry, (0, self.states - self.diffuse_states))
        return Mean(tuple(self._difference_lags), entry)

    def constraints(self) -> dict[str, Constraint]:
        constraints: dict[str, Constraint] = {
            key: _polynomial_constraint(lags, moving_average=key.endswith("ma"))
            for key, lags in self._lags.items()
            if len(lags) > 0
        }
        constraints["var"] = Variance(lambda units: units.scale)
        if self.constant:
            constraints["mean"] = Real(
                np.array(np.nan),
                unit=lambda units: units.scale,
                centre=lambda units: 0 if self.has_level else units.level,
            )
        return constraints

    def _polynomial(self, params: Params, key: str, sign: int) -> Array | np.ndarray:
        """Return the product of the ordinary and seasonal polynomials."""
        factors = []
        for name, spacing in ((key, 1), (f"seasonal_{key}", self._period)):
            if name in params:
                by_lag = at_all_lags(params[name], self._lags[name])
                # Each coefficient gets spacing - 1 zeros before it, and the whole a leading 1.
                spaced = jnp.pad(sign * by_lag[:, None], ((0, 0), (spacing - 1, 0)))
                factor = jnp.pad(spaced.ravel(), (1, 0), constant_values=1)
                factors.append(with_lags(factor, spacing * np.array([0, *self._lags[name]])))
        return multiply(*factors)

    def shocks(self, params: Params) -> list[Shock]:
        ar = -self._polynomial(params, "ar", -1)[1:]
        return [Shock(params["var"], self._polynomial(params, "ma", 1), ar, params.get("mean"))]

    def _integration(self) -> _Integration:
        """Return the states that undo the differences.

        Each factor 1 - B^k keeps the last k values of its input, from the newest to the oldest.
        """
        size, lags = self.diffuse_states, np.array(self._difference_lags, int)
        newest, oldest = np.cumsum(lags) - lags, np.cumsum(lags) - 1
        transition, states = np.eye(size, k=-1), np.arange(size)
        for i, row in enumerate(newest):
            transition[row] = np.isin(states, oldest[i:])
        design, entry = np.isin(states, oldest), np.isin(states, newest)
        return _Integration(transition, design.astype(float), entry.astype(float))

    def unit_roots(self) -> UnitRoots:
        factors = [np.r_[1, np.zeros(lag - 1), -1] for lag in self._difference_lags]
        integration = self._integration()
        return UnitRoots(multiply(*factors), integration.transition, integration.design)

    def own_movable(self) -> Movable:
        position = np.arange(self.states) - self.diffuse_states  # within the stationary part
        return Movable(rows=position >= 0, columns=position == 0, noisy=position >= 0)

    def block(self, params: Params, inputs: Inputs) -> Block:
        (shock,) = self.shocks(params)
        dtype, first, size = shock.variance.dtype, self.diffuse_states, self.states
        ar, ma = (
            jnp.pad(jnp.asarray(x, dtype), (0, size - first - len(x))) for x in (shock.ar, shock.ma)
        )
        undo, design, entry = self._integration()
        transition, mean = np.eye(size, k=1), params.get("mean", 0.0)
        transition[:first] = np.hstack([undo, np.outer(entry, np.eye(1, size - first))])
        with_ar = jnp.asarray(transition, dtype).at[first:, first].set(ar)
        constants = transition.copy()
        constants[first:, first] = np.nan
        return Block(
            transition=promise(with_ar, constants),
            design=np.append(design, np.eye(1, size - first)),
            selection=jnp.pad(ma, (first, 0))[:, None],
            state_cov=shock.variance[None, None],
            obs_intercept=mean,
            state_intercept=mean * jnp.asarray(np.pad(entry, (0, size - first)), dtype),
        )

    def start_values(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Start from the sample autocorrelation, then near the edges, where peaks are common."""
        for lag in self._difference_lags:
            y = y - jnp.pad(y, (lag, 0), constant_values=jnp.nan)[: len(y)]
        mean = jnp.nan_to_num(jnp.nanmean(y)) if self.constant else 0.0
        standardised = (y - mean) / units.scale
        constraints, starts = self.constraints(), []
        for partials in self._starting_partials(standardised):
            start: StartValues = {"var": 1.0, "mean": mean / units.scale if self.has_level else 0.0}
            for key, leading in partials._asdict().items():
                if key in constraints:
                    start[key] = _free_numbers(constraints[key], jnp.array(leading, y.dtype))
            starts.append(start)
        return starts

    def _starting_partials(self, y: Array) -> list[_Partials]:
        """Return the starts for a series that is differenced, and has a mean of zero."""
        filled = jnp.nan_to_num(y)

        def correlation(lag: int) -> Array:
            value = (filled[lag:] * filled[: max(len(y) - lag, 0)]).sum() / (filled * filled).sum()
            return jnp.clip(jnp.nan_to_num(value), -0.8, 0.8)

        p, q, P, Q = map(len, self._lags.values())
        near, far = correlation(1), correlation(self._period)
        # The AR part takes up each correlation if there is one, and otherwise the MA part does.
        from_sample = _Partials(near, 0.0 if p else -near, far, 0.0 if P else -far)
        starts = [from_sample, _Partials(0.7, 0.9, 0.7, 0.9)]
        if p and q:
            starts.append(_Partials(-0.8, -0.7, far, 0.5))
        if p + P and q + Q and p + q + P + Q > 2:
            starts.append(self._regressed(y))
        # Roots that nearly cancel make a narrow peak or trough in the spectrum, and the
        # likelihood has a maximum for each frequency at which one fits.
        if p and q and p + q + P + Q > 2:
            starts += [_Partials(0.98, 0.9, far, 0.5), _Partials(-0.98, -0.9, far, 0.5)]
        if P and Q and p + q:
            starts.append(from_sample._replace(seasonal_ar=-0.8, seasonal_ma=-0.7))
        if p > 1 and q > 1:
            starts += [
                _Partials(root_pair(frequency, 0.9), root_pair(frequency, 0.97), far, 0.5)
                for frequency in _FREQUENCIES
            ]
        return starts

    def _regressed(self, y: Array) -> _Partials:
        """Return a start by Hannan and Rissanen's method."""
        p, q, P, Q = (np.array(lags, int) for lags in self._lags.values())
        ar, ma = hannan_rissanen(y, np.r_[p, self._period * P], np.r_[q, self._period * Q])
        estimates = ar[: len(p)], -ma[: len(q)], ar[len(p) :], -ma[len(q) :]
        # A polynomial that skips lags has no partial autocorrelations, and keeps its coefficients.
        return _Partials._make(
            stable_partials(coefficients) if isinstance(lags, range) else coefficients
            for coefficients, lags in zip(estimates, self._lags.values(), strict=True)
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
        (_, d, _), (_, D, _, period) = self.order, self._seasonal
        return ARIMA(
            (0, d, 0),
            None if self.seasonal is None else (0, D, 0, period),
            var=0,
            constant=self.constant,
            mean=self.mean,
            name=self.name,
        )


def _polynomial_constraint(lags: Sequence[int], moving_average: bool) -> Constraint:
    if not isinstance(lags, range):
        return AtLags(tuple(lags), moving_average)
    return Invertible((len(lags),)) if moving_average else Stationary((len(lags),))


def _free_numbers(constraint: Constraint, leading: Array) -> Array:
    """Return the free numbers of a polynomial, given its leading partial autocorrelations."""
    partials = jnp.pad(jnp.atleast_1d(leading), (0, constraint.size))[: constraint.size]
    if isinstance(constraint, AtLags):
        # Its free numbers are coefficients, which are allowed if their sizes add up to under 1.
        excess = jnp.maximum(jnp.abs(partials).sum() / 0.95, 1)
        return (-partials if constraint.moving_average else partials) / excess
    return jnp.arctanh(partials) if isinstance(constraint, Stationary) else partials


def _orders(name: str, value: Sequence[Lags], fields: tuple[str, ...]) -> tuple[Lags, ...]:
    if not isinstance(value, Sequence | np.ndarray) or len(value) != len(fields):
        raise InputError(f"{name} must be ({', '.join(fields)}), got {value!r}.")

    def checked(field: str, given: Lags) -> Lags:
        may_list_lags = field in ("p", "q", "P", "Q")
        if not (may_list_lags and isinstance(given, list | tuple | range | np.ndarray)):
            return checks.whole_number(f"{field} in {name}", given, 0)
        lags = [checks.whole_number(f"A lag of {field} in {name}", x, 1) for x in given]
        if lags != sorted(set(lags)):
            raise InputError(
                f"The lags of {field} in {name} must rise, as [1, 4] does; got {lags}."
            )
        skips_none = max(lags, default=0) == len(lags)  # as [1, 2], which is just the order 2
        return len(lags) if skips_none else tuple(lags)

    return tuple(map(checked, fields, value))
