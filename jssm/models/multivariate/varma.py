"""Vector autoregressions, with or without moving averages."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm import checks
from jssm.errors import InputError
from jssm.kalman.constants import promise
from jssm.kalman.engine import Movable
from jssm.kalman.linalg import solve
from jssm.kalman.stationary import stationary_cov
from jssm.kalman.system import Initial, System
from jssm.models.inputs import Inputs, Units, column_names
from jssm.models.model import Model, OutputMap, Parameter, Params, StartValues, Traits
from jssm.models.parameters import starts
from jssm.models.parameters.constraints import Numeric, Real
from jssm.models.parameters.covariance import Covariance
from jssm.models.parameters.polynomials import LARGEST_MA_ROOT

# Pairs of an AR and an MA coefficient that nearly cancel, from which searches start.
_CANCELLING = (0.8, -0.5), (-0.6, 0.5)
_UNIT_ROOT = 0.999  # the modulus from which an inverse root counts as on the unit circle


def free_entries(*shape: int) -> np.ndarray:
    """Return the pattern of an array that is wholly estimated."""
    return np.full(shape, np.nan)


def mean_parameter(outputs: int) -> Parameter:
    """Return a free mean for each output."""
    return Parameter(
        Real(free_entries(outputs), lambda units: units.scale, lambda units: units.level)
    )


def companion_form(ar: Array, cov: Array) -> System:
    """Return a stationary VAR in companion form, observed exactly. `ar` is `(lags, size, size)`."""
    lags, size, _ = ar.shape
    eye = jnp.eye(lags * size, dtype=ar.dtype)
    constants = np.eye(len(eye), k=-size)
    constants[:size] = np.nan
    return System(
        transition=promise(jnp.vstack([jnp.hstack(list(ar)), eye[:-size]]), constants),
        design=promise(eye[:size], np.eye(size, len(eye))),
        selection=eye[:, :size],
        state_cov=cov,
        obs_cov=jnp.zeros_like(cov),
        initial=Initial(stationary=True),
    )


def _first_lag(lags: int, coefficients: Array) -> Array:
    """Return the free numbers of lag matrices that are zero but for the first one's diagonal."""
    return jnp.pad(jnp.diag(coefficients)[None], ((0, lags - 1), (0, 0), (0, 0))).ravel()


def _lag_matrix_unit(units: Units) -> Array:
    """Return the size of the effect of each output on each output."""
    return units.scale[:, None] / units.scale


def _shock_cov_parameter(outputs: int) -> Parameter:
    return Parameter(Covariance(free_entries(outputs, outputs), lambda units: units.scale))


def _uncorrelated(outputs: int) -> np.ndarray:
    """Return the free numbers of a covariance with no correlations."""
    return np.eye(outputs)[np.tril_indices(outputs)]


def _standardised(y: Array, units: Units, has_mean: bool) -> Array:
    """Return the data in their units, about any mean, and with zero for what is missing."""
    centred = y - units.level if has_mean else y
    return jnp.nan_to_num(centred / units.scale)


def _mapped(params: Mapping[str, Array], outputs: OutputMap) -> Params:
    """Return the parameters of a VAR or a VARMA after a linear change of its outputs."""
    matrix, inverse, shift = outputs.matrix, outputs.inverse, outputs.shift
    rules = {
        "ar": lambda ar: matrix @ ar @ inverse,
        "ma": lambda ma: matrix @ ma @ inverse,
        "cov": lambda cov: matrix @ cov @ matrix.T,
        "mean": lambda mean: matrix @ mean + shift,
        "effects": lambda effects: matrix @ effects,
    }
    return {name: rules[name.partition(".")[2]](value) for name, value in params.items()}


def _traits(states: int, outputs: int, constant: bool, inputs: tuple[str, ...] = ()) -> Traits:
    return Traits(
        states,
        outputs,
        regressors=inputs,
        has_mean=constant,
        needs_every_output=True,
        sorts_outputs=True,
        combines_outputs=True,
    )


@dataclasses.dataclass(frozen=True)
class VAR(Model):
    """A stationary vector autoregression with inputs u, where z = y - mean:

        z[t] = ar[0] z[t-1] + ... + effects u[t] + w[t],    w[t] ~ N(0, cov)

    Its parameters are "var.ar" `(lags, outputs, outputs)`, "var.cov" `(outputs, outputs)`, and
    those that the options add.

    Attributes:
        outputs: at least 2. A series is `(time, outputs)`.
        lags: the order.
        inputs: the names in `exog` of u, each `(time,)`. Adds "var.effects" `(outputs, inputs)`.
        constant: add "var.mean" `(outputs,)`.

    Example:
        >>> model = jssm.VAR(2, constant=False)
        >>> params = {"var.ar": [[[0.5, 0.1], [0.0, 0.8]]], "var.cov": np.eye(2)}
        >>> model.system(params).transition.tolist()
        [[0.5, 0.1], [0.0, 0.8]]
    """

    outputs: int
    lags: int = 1
    _: dataclasses.KW_ONLY
    inputs: Sequence[str] = ()
    constant: bool = True

    def __post_init__(self) -> None:
        checks.whole_number("outputs", self.outputs, 2)
        checks.whole_number("lags", self.lags, 1)
        object.__setattr__(self, "inputs", column_names("inputs", self.inputs))
        checks.state_count(self.traits.states)

    @property
    def traits(self) -> Traits:
        return _traits(self.outputs * self.lags, self.outputs, self.constant, tuple(self.inputs))

    @property
    def has_shock_per_output(self) -> bool:
        return True

    def mapped(self, params: Mapping[str, Array], outputs: OutputMap) -> Params:
        params = _mapped(params, outputs)
        if outputs.input_shifts and params.keys() >= {"var.ar", "var.effects", "var.mean"}:
            # The mean gives up the long-run effect of the inputs' shifts.
            shifts = jnp.stack([outputs.input_shifts[name] for name in self.inputs])
            ar_at_one = jnp.eye(self.outputs, dtype=shifts.dtype) - params["var.ar"].sum(0)
            params["var.mean"] -= solve(ar_at_one, params["var.effects"] @ shifts)
        return params

    def parameters(self) -> dict[str, Parameter]:
        size = self.outputs

        def per_input(units: Units) -> Array:
            return units.scale[:, None] / jnp.stack([units.exog[name] for name in self.inputs])

        parameters = {
            "var.ar": Parameter(Real(free_entries(self.lags, size, size), _lag_matrix_unit)),
            "var.cov": _shock_cov_parameter(size),
        }
        if self.constant:
            parameters["var.mean"] = mean_parameter(size)
        if self.inputs:
            parameters["var.effects"] = Parameter(
                Real(free_entries(size, len(self.inputs)), per_input)
            )
        return parameters

    def movable(self, inputs: Inputs) -> Movable:
        is_latest = np.arange(self.traits.states) < self.outputs
        return Movable(rows=is_latest, noisy=is_latest, has_diagonal_obs_cov=True)

    def build(self, params: Params, inputs: Inputs) -> System:
        system = companion_form(params["var.ar"], params["var.cov"])
        effect = jnp.zeros_like(params["var.cov"][0])
        if self.inputs:
            u = jnp.column_stack([inputs.exog[name] for name in self.inputs])
            effect = u @ params["var.effects"].T
        # The state leaves out the latest input's effect, so that a step needs no later input.
        return dataclasses.replace(
            system,
            state_intercept=effect @ system.design @ system.transition.T,
            obs_intercept=effect + params.get("var.mean", 0),
        )

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Start with each output as an AR(1) of its own."""
        z = _standardised(y, units, self.constant)
        correlation = jnp.nan_to_num((z[1:] * z[:-1]).sum(0) / (z**2).sum(0))
        ar = _first_lag(self.lags, jnp.clip(correlation, -0.95, 0.95))
        cov = _uncorrelated(self.outputs)
        return [{"var.ar": ar, "var.cov": cov, "var.mean": 0.0, "var.effects": 0.0}]


def _is_invertible(ma: Array, radius: float) -> Array:
    """Tell whether a moving average `(lags, size, size)` has its inverse roots within `radius`."""
    inverse = companion_form(-ma, jnp.eye(ma.shape[1], dtype=ma.dtype)).transition / radius
    return jnp.isfinite(stationary_cov(inverse, jnp.eye(len(inverse), dtype=ma.dtype))).all()


class _InvertibleMatrices(Real):
    """The coefficients of a vector moving average. As in `AtLags`, the value is NaN outside."""

    def constrain(self, free: Array, units: Units) -> Array:
        inside = _is_invertible(lax.stop_gradient(free).reshape(self.shape), LARGEST_MA_ROOT)
        return super().constrain(free, units) + jnp.where(inside, 0, jnp.nan)


@dataclasses.dataclass(frozen=True)
class VARMA(Model):
    """A stationary vector ARMA process, where z = y - mean:

        z[t] = ar[0] z[t-1] + ... + w[t] + ma[0] w[t-1] + ...,    w[t] ~ N(0, cov)

    Its parameters are "varma.ar" `(p, outputs, outputs)`, "varma.ma" `(q, outputs, outputs)` and
    "varma.cov"; those of order zero are absent. Estimates are stationary and invertible. With both
    orders above zero, different coefficients can give one process: forecasts and impulse responses
    are then sound, but `Fit.std_errors` are NaN.

    Attributes:
        outputs: at least 2. A series is `(time, outputs)`.
        order: `(p, q)`.
        constant: add "varma.mean" `(outputs,)`.

    Example:
        >>> jssm.VARMA(2, (1, 1), constant=False).param_names
        ('varma.ar', 'varma.ma', 'varma.cov')
    """

    outputs: int
    order: tuple[int, int] = (1, 1)
    _: dataclasses.KW_ONLY
    constant: bool = True

    def __post_init__(self) -> None:
        checks.whole_number("outputs", self.outputs, 2)
        if not isinstance(self.order, list | tuple) or len(self.order) != 2:
            raise InputError(f"order must be (p, q), got {self.order!r}.")
        order = tuple(checks.whole_number("An order", x, 0) for x in self.order)
        object.__setattr__(self, "order", order)
        checks.state_count(self.traits.states)

    @property
    def _states_per_output(self) -> int:
        p, q = self.order
        return max(p, q + 1)

    @property
    def traits(self) -> Traits:
        return _traits(self.outputs * self._states_per_output, self.outputs, self.constant)

    @property
    def has_shock_per_output(self) -> bool:
        return True

    def mapped(self, params: Mapping[str, Array], outputs: OutputMap) -> Params:
        return _mapped(params, outputs)

    def lost_invertibility(self, params: Params) -> Array | bool:
        """An MA root on the unit circle, with an AR root to cancel it, fits any sample's noise."""
        if 0 in self.order:
            return False
        return ~_is_invertible(params["varma.ma"], _UNIT_ROOT)

    def parameters(self) -> dict[str, Parameter]:
        (p, q), size = self.order, self.outputs
        parameters = {}
        if p:
            parameters["varma.ar"] = Parameter(Real(free_entries(p, size, size), _lag_matrix_unit))
        if q:
            ma = _InvertibleMatrices(free_entries(q, size, size), _lag_matrix_unit)
            parameters["varma.ma"] = Parameter(ma)
        parameters["varma.cov"] = _shock_cov_parameter(size)
        if self.constant:
            parameters["varma.mean"] = mean_parameter(size)
        return parameters

    def movable(self, inputs: Inputs) -> Movable:
        return Movable(
            columns=np.arange(self.traits.states) < self.outputs, has_diagonal_obs_cov=True
        )

    def build(self, params: Params, inputs: Inputs) -> System:
        cov, size, states = params["varma.cov"], self.outputs, self.traits.states
        # The matrices of the lags stand one below the other. An order of zero leaves no rows.
        no_rows = cov[:0]
        ar = params.get("varma.ar", no_rows).reshape(-1, size)
        ma = params.get("varma.ma", no_rows).reshape(-1, size)
        eye = jnp.eye(states, dtype=cov.dtype)
        transition = jnp.hstack([jnp.pad(ar, ((0, states - len(ar)), (0, 0))), eye[:, :-size]])
        constants = np.hstack([np.full((states, size), np.nan), np.eye(states, states - size)])
        return System(
            transition=promise(transition, constants),
            design=promise(eye[:size], np.eye(size, states)),
            selection=eye[:, :size] + jnp.pad(ma, ((size, states - size - len(ma)), (0, 0))),
            state_cov=cov,
            obs_cov=jnp.zeros_like(cov),
            obs_intercept=params.get("varma.mean"),
            initial=Initial(stationary=True),
        )

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Start from a pure VAR, from Hannan and Rissanen's regression, and near cancelling."""
        (p, q), size = self.order, self.outputs
        z = _standardised(y, units, self.constant)
        z = jnp.pad(z, ((0, p + q), (0, 0)))  # With these zeros a VAR's estimate is stationary.

        def lags_of(series: Array, count: int) -> Array:
            return starts.lagged(series, np.arange(1, count + 1))

        def regress_on(past: Array) -> tuple[Array, Array]:
            """Return the matrices `(lags, size, size)` that best predict z, and the residuals."""
            coefficients = starts.regress(z, past) if past.size else z[:0]
            return coefficients.reshape(-1, size, size).mT, z - past @ coefficients

        pure_ar, _ = regress_on(lags_of(z, p))
        pairs: list[tuple[Numeric, Numeric]] = [(pure_ar.ravel(), 0.0)]
        if q:
            # The residuals of a long autoregression stand in for the shocks.
            _, shocks = regress_on(lags_of(z, 2 * (p + q) + 1))
            matrices, _ = regress_on(jnp.hstack([lags_of(z, p), lags_of(shocks, q)]))
            pairs.append((matrices[:p].ravel(), 0.9 * matrices[p:].ravel()))
        if p and q:
            ones = jnp.ones(size, y.dtype)
            for ar, ma in _CANCELLING:
                pairs.append((_first_lag(p, ar * ones), _first_lag(q, ma * ones)))
        rest: StartValues = {"varma.cov": _uncorrelated(size), "varma.mean": 0.0}
        return [{"varma.ar": ar, "varma.ma": ma, **rest} for ar, ma in pairs]
