"""The forms that some components take within a regime."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman.engine import Movable
from jssm.models.components import users_block
from jssm.models.components.arima import ARIMA
from jssm.models.components.block import NO_STATES, Block
from jssm.models.components.component import Additive, Component, Sum
from jssm.models.components.regression import Coefficients
from jssm.models.inputs import Inputs
from jssm.models.model import Model, Parameter, Params
from jssm.models.parameters.constraints import Constraint, Real


def within_regime(model: Model) -> Model:
    """Return the model that each regime has. Its parameters include any constant coefficients."""
    if not isinstance(model, Additive):
        return model
    parts = list(model.components)
    for i, part in enumerate(parts):
        if users_block.is_users(part):
            continue
        if isinstance(part, Coefficients) and part.is_fixed_mean:
            parts[i] = Effects(part, part.name)
        elif isinstance(part, ARIMA):
            fields = {field.name: getattr(part, field.name) for field in dataclasses.fields(ARIMA)}
            parts[i] = LaggedARIMA(**fields)
    return Sum(tuple(parts))


@dataclasses.dataclass(frozen=True, repr=False)
class Effects(Component):
    """Constant coefficients as parameters.

    As diffuse states they would tie every step's regime to all the others, and no filter of a few
    histories would be exact.
    """

    regression: Coefficients
    name: str

    scales_with_variances = True

    @property
    def states(self) -> int:
        return 0

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return self.regression.regressor_names

    @property
    def keys(self) -> dict[str, str]:
        """The key of each coefficient's parameter. That of an intervention is "size"."""
        is_regressor = bool(self.regression.linear_regressors)
        return {
            name: name if is_regressor else "size" for name in self.regression.coefficient_names
        }

    def constraints(self) -> dict[str, Constraint]:
        def effect(name: str) -> Real:
            return Real(np.array(np.nan), lambda units: units.scale / units.exog[name])

        return {key: effect(name) for name, key in self.keys.items()}

    def own_parameters(self) -> dict[str, Parameter]:
        """No field fixes them, even if a regressor has the name of one."""
        return {key: Parameter(constraint) for key, constraint in self.constraints().items()}

    def regressor_columns(self, inputs: Inputs) -> list[Array]:
        return self.regression.regressor_columns(inputs)

    def block(self, params: Params, inputs: Inputs) -> Block:
        pairs = zip(self.keys.values(), self.regressor_columns(inputs), strict=True)
        effect = sum(params[key] * column for key, column in pairs)
        return Block(NO_STATES, np.zeros(0), NO_STATES, obs_intercept=effect)


@dataclasses.dataclass(frozen=True, repr=False)
class LaggedARIMA(ARIMA):
    """An ARIMA whose states are past values and shocks themselves.

    In the usual form the states are already multiplied by coefficients, which would be those of an
    earlier regime. Here the states are those that undo the differences; the latest values of the
    ARMA part; its latest shocks; and, after a difference, the drift.
    """

    @property
    def ar_order(self) -> int:
        """The longest lag of the AR polynomials' product."""
        return self._longest_lag("ar")

    @property
    def ma_order(self) -> int:
        """The longest lag of the MA polynomials' product."""
        return self._longest_lag("ma")

    def _longest_lag(self, key: str) -> int:
        ordinary, seasonal = (max(self._lags[x], default=0) for x in (key, f"seasonal_{key}"))
        return ordinary + seasonal * self._period

    @property
    def _has_drift(self) -> bool:
        return self.constant and self.diffuse_states > 0

    @property
    def states(self) -> int:
        return self.diffuse_states + max(self.ar_order, 1) + self.ma_order + self._has_drift

    def own_movable(self) -> Movable:
        return Movable()

    def block(self, params: Params, inputs: Inputs) -> Block:
        (shock,), size = self.shocks(params), self.states
        dtype, eye, mean = shock.variance.dtype, np.eye(size), params.get("mean", 0.0)
        first_value = self.diffuse_states
        first_shock = first_value + max(self.ar_order, 1)
        drift = eye[-1] * self._has_drift
        differenced = eye[first_value] + drift

        # Each state takes the one before it, unless it is the first of its kind.
        undo, design, entry = self._integration()
        transition = np.eye(size, k=-1) * (1 - drift[:, None])
        transition[:first_value] = np.pad(undo, ((0, 0), (0, size - first_value)))
        transition[:first_value] += np.outer(entry, differenced)
        transition[first_value] = transition[first_shock : first_shock + 1] = 0
        coefficients = [
            jnp.pad(jnp.asarray(values, dtype), (first, size - first - len(values)))
            for values, first in ((shock.ar, first_value), (shock.ma[1:], first_shock))
        ]
        is_new_shock = eye[first_shock] if self.ma_order else 0
        return Block(
            transition=jnp.asarray(transition, dtype).at[first_value].set(sum(coefficients)),
            design=np.pad(design, (0, size - first_value)) + differenced,
            selection=(eye[first_value] + is_new_shock)[:, None],
            state_cov=shock.variance[None, None],
            obs_intercept=0.0 if self._has_drift else mean,
            state_intercept=mean * drift.astype(dtype),
        )
