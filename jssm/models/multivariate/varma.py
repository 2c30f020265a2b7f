"""Vector autoregressions, with or without moving averages."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm import checks
from jssm.errors import InputError
from jssm.kalman.linalg import solve
from jssm.kalman.stationary import stationary_cov
from jssm.kalman.system import Initial, System
from jssm.models.inputs import Inputs, Units, column_names
from jssm.models.model import Model, OutputMap, Parameter, Params, Start, Traits
from jssm.models.parameters import starts
from jssm.models.parameters.constraints import Numeric, Real
from jssm.models.parameters.covariance import Covariance
from jssm.models.parameters.polynomials import WALL

_CANCELLING = (0.8, -0.5), (-0.6, 0.5)  # an AR and an MA coefficient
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
    return System(
        transition=jnp.vstack([jnp.hstack(list(ar)), eye[:-size]]),
        design=eye[:size],
        selection=eye[:, :size],
        state_cov=cov,
        obs_cov=jnp.zeros_like(cov),
        initial=Initial(stationary=True),
    )


def _first_lag(lags: int, coefficients: Array) -> Array:
    return jnp.pad(jnp.diag(coefficients)[None], ((0, lags - 1), (0, 0), (0, 0))).ravel()


def _mapped(params: Mapping[str, Array], outputs: OutputMap) -> Params:
    """Return the parameters of a VAR or a VARMA for other outputs."""
    matrix, inverse, shift, _ = outputs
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
            shifts = jnp.stack([outputs.input_shifts[name] for name in self.inputs])
            lasting = jnp.eye(self.outputs, dtype=shifts.dtype) - params["var.ar"].sum(0)
            params["var.mean"] -= solve(lasting, params["var.effects"] @ shifts)
        return params

    def parameters(self) -> dict[str, Parameter]:
        size = self.outputs

        def per_input(units: Units) -> Array:
            return units.scale[:, None] / jnp.stack([units.exog[name] for name in self.inputs])

        parameters = {
            "var.ar": Parameter(
                Real(free_entries(self.lags, size, size), lambda u: u.scale[:, None] / u.scale)
            ),
            "var.cov": Parameter(Covariance(free_entries(size, size), lambda units: units.scale)),
        }
        if self.constant:
            parameters["var.mean"] = mean_parameter(size)
        if self.inputs:
            parameters["var.effects"] = Parameter(
                Real(free_entries(size, len(self.inputs)), per_input)
            )
        return parameters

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

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[Start]:
        centred = jnp.nan_to_num((y - self.constant * units.level) / units.scale)
        correlation = jnp.nan_to_num((centred[1:] * centred[:-1]).sum(0) / (centred**2).sum(0))
        ar = _first_lag(self.lags, jnp.clip(correlation, -0.95, 0.95))
        cov = np.eye(self.outputs)[np.tril_indices(self.outputs)]
        return [{"var.ar": ar, "var.cov": cov, "var.mean": 0.0, "var.effects": 0.0}]


def _is_invertible(ma: Array, radius: float) -> Array:
    """Tell whether a moving average `(lags, size, size)` has its inverse roots within `radius`."""
    inverse = companion_form(-ma, jnp.eye(ma.shape[1], dtype=ma.dtype)).transition / radius
    return jnp.isfinite(stationary_cov(inverse, jnp.eye(len(inverse), dtype=ma.dtype))).all()


class _InvertibleMatrices(Real):
    """The coefficients of a vector moving average. As in `AtLags`, the value is NaN outside."""

    def constrain(self, free: Array, units: Units) -> Array:
        inside = _is_invertible(lax.stop_gradient(free).reshape(self.shape), WALL)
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
    def _blocks(self) -> int:
        return max(self.order[0], self.order[1] + 1)

    @property
    def traits(self) -> Traits:
        return _traits(self.outputs * self._blocks, self.outputs, self.constant)

    @property
    def has_shock_per_output(self) -> bool:
        return True

    def mapped(self, params: Mapping[str, Array], outputs: OutputMap) -> Params:
        return _mapped(params, outputs)

    def lost_invertibility(self, params: Params) -> Array | bool:
        """An MA root on the unit circle, with an AR root to cancel it, fits any sample's noise."""
        return all(self.order) and ~_is_invertible(params["varma.ma"], _UNIT_ROOT)

    def parameters(self) -> dict[str, Parameter]:
        size, kinds = self.outputs, {"varma.ar": Real, "varma.ma": _InvertibleMatrices}
        parameters = {
            name: Parameter(
                kind(free_entries(lags, size, size), lambda u: u.scale[:, None] / u.scale)
            )
            for (name, kind), lags in zip(kinds.items(), self.order, strict=True)
            if lags
        }
        parameters["varma.cov"] = Parameter(Covariance(free_entries(size, size), lambda u: u.scale))
        return parameters | ({"varma.mean": mean_parameter(size)} if self.constant else {})

    def build(self, params: Params, inputs: Inputs) -> System:
        cov, size, states = params["varma.cov"], self.outputs, self.traits.states
        ar, ma = (params.get(name, cov[:0]).reshape(-1, size) for name in ("varma.ar", "varma.ma"))
        eye = jnp.eye(states, dtype=cov.dtype)
        return System(
            transition=jnp.hstack([jnp.pad(ar, ((0, states - len(ar)), (0, 0))), eye[:, :-size]]),
            design=eye[:size],
            selection=eye[:, :size] + jnp.pad(ma, ((size, states - size - len(ma)), (0, 0))),
            state_cov=cov,
            obs_cov=jnp.zeros_like(cov),
            obs_intercept=params.get("varma.mean"),
            initial=Initial(stationary=True),
        )

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[Start]:
        """Start from a pure VAR, from Hannan and Rissanen's regression, and near cancelling."""
        (p, q), size = self.order, self.outputs
        z = jnp.nan_to_num((y - self.constant * units.level) / units.scale)
        z = jnp.pad(z, ((0, p + q), (0, 0)))  # With these zeros a VAR's estimate is stationary.

        def fitted(*groups: tuple[Array, int]) -> tuple[Array, Array]:
            past = jnp.hstack([starts.lagged(x, np.arange(1, n + 1)) for x, n in groups])
            coefficients = starts.regress(z, past) if past.size else z[:0]
            return coefficients.reshape(-1, size, size).mT, z - past @ coefficients

        pure, both = fitted((z, p))[0], fitted((z, p), (fitted((z, 2 * (p + q) + 1))[1], q))[0]
        rows: list[tuple[Numeric, Numeric]] = [(pure.ravel(), 0.0)]
        if q:
            rows.append((both[:p].ravel(), 0.9 * both[p:].ravel()))
        if p and q:
            ones = jnp.ones(size, y.dtype)
            rows += [(_first_lag(p, a * ones), _first_lag(q, b * ones)) for a, b in _CANCELLING]
        rest: Start = {"varma.cov": np.eye(size)[np.tril_indices(size)], "varma.mean": 0.0}
        return [{"varma.ar": ar, "varma.ma": ma, **rest} for ar, ma in rows]
