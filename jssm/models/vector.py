"""Vector autoregressions, with or without moving averages."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.kalman.system import Initial, System
from jssm.models.constraints import Real
from jssm.models.covariance import Covariance
from jssm.models.inputs import Inputs, Units, column_names
from jssm.models.model import Model, Parameter, Params, Start, Traits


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
        states, inputs = self.outputs * self.lags, tuple(self.inputs)
        return Traits(
            states, self.outputs, regressors=inputs, has_mean=self.constant, needs_every_output=True
        )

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
