"""The same components in several outputs, with correlated noises."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Collection, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.kalman.constants import constants_of, promise
from jssm.kalman.engine import Movable
from jssm.kalman.system import Initial, System
from jssm.models.components import users_block
from jssm.models.components.component import Additive, Component
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, OutputMap, Parameter, Params, Signal, StartValues, Traits
from jssm.models.parameters.constraints import Numeric, Variance
from jssm.models.parameters.covariance import Covariance


@dataclasses.dataclass(frozen=True)
class Multivariate(Model):
    """A sum of components for each of several outputs: seemingly unrelated time series.

    Each variance of `model` becomes an `(outputs, outputs)` covariance under the same name, and a
    fixed one that multiple of the identity. Other parameters are shared by the outputs.

    Attributes:
        model: the components of one output.
        outputs: at least 2. A series is then `(time, outputs)`.
        diagonal: the names of covariances whose noises are independent across outputs.

    Example:
        >>> model = jssm.Multivariate(jssm.Level() + jssm.Noise(var=1), outputs=2)
        >>> system = model.system({"level.var": [[1, 0.5], [0.5, 2]]})
        >>> system.state_cov.tolist(), system.obs_cov.tolist()
        ([[1.0, 0.5], [0.5, 2.0]], [[1.0, 0.0], [0.0, 1.0]])
    """

    model: Additive
    outputs: int
    _: dataclasses.KW_ONLY
    diagonal: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.model, Additive):
            raise InputTypeError(f"model must be a sum of components, got {self.model!r}.")
        object.__setattr__(self, "outputs", checks.whole_number("outputs", self.outputs, 2))
        names = (self.diagonal,) if isinstance(self.diagonal, str) else tuple(self.diagonal)
        object.__setattr__(self, "diagonal", names)
        checks.state_count(self.traits.states)
        for name in names:
            if name not in self._variances:
                raise InputError(
                    f"diagonal names {name!r}, but the variances are {list(self._variances)}."
                )
        for part in self.components:
            if not part.scales_with_variances:
                raise InputError(
                    f"{part!r} has no multivariate form, unless it scales_with_variances."
                )
        for name, (constraint, _) in self.model.parameters().items():
            if name.endswith(".mean") or (constraint.is_variance and constraint.shape):
                raise InputError(f"{name} has no multivariate form: use LinearGaussian or Custom.")

    @property
    def _variances(self) -> dict[str, Variance]:
        """The parameters of one output that become covariances."""
        return {
            name: constraint
            for name, (constraint, _) in self.model.parameters().items()
            if isinstance(constraint, Variance)
        }

    def parameters(self) -> dict[str, Parameter]:
        parameters, eye = self.model.parameters(), np.eye(self.outputs)
        for name, variance in self._variances.items():
            off_diagonal = 0.0 if name in self.diagonal else np.nan
            pattern = np.where(eye == 0, off_diagonal, np.nan)
            fixed = parameters[name].fixed
            parameters[name] = Parameter(
                Covariance(pattern, variance.unit),
                None if fixed is None else np.asarray(fixed) * eye,
            )
        return parameters

    def _widen(self, matrix: Numeric | None, across: Array | None = None) -> Array:
        """Return the Kronecker product of one output's matrix with `across`, or with the identity.

        Any time axis stays in front. The outputs' copies of each state lie next to each other.
        """
        matrix = jnp.asarray(matrix)
        across = jnp.eye(self.outputs, dtype=matrix.dtype) if across is None else across
        product = matrix[..., :, None, :, None] * across[:, None, :]
        *time, rows, columns = matrix.shape
        return product.reshape(*time, rows * self.outputs, columns * self.outputs)

    def _with_only(self, params: Params, chosen: str | None) -> Params:
        """Return parameters for one output, in which the chosen variance is 1 and the others 0."""
        return params | {
            name: jnp.asarray(1.0 if name == chosen else 0.0, params[name].dtype)
            for name in self._variances
        }

    def movable(self, inputs: Inputs) -> Movable:
        one = self.model.movable(inputs)
        rows, columns, noisy = (
            None if x is None else x.repeat(self.outputs)
            for x in (one.rows, one.columns, one.noisy)
        )
        parts = self.model.components
        noises = [f"{part.name}.var" for part in parts if part.is_noise]
        # A user's block may add to H without being a noise.
        is_diagonal = set(noises) <= set(self.diagonal) and not any(
            map(users_block.is_users, parts)
        )
        return Movable(rows, columns, noisy, has_diagonal_obs_cov=is_diagonal)

    def build(self, params: Params, inputs: Inputs) -> System:
        # One output's covariances are linear in its variances, so a system with just one of those
        # at 1 shows where that variance enters. Its covariance across the outputs goes there.
        base = self.model.build(self._with_only(params, None), inputs)
        by_variance = {
            name: self.model.build(self._with_only(params, name), inputs)
            for name in self._variances
        }

        def covariance(field: str) -> Array:
            get = operator.attrgetter(field)
            terms = [self._widen(get(system), params[name]) for name, system in by_variance.items()]
            return sum(terms, self._widen(get(base)))

        def widened(matrix: Array) -> Array:
            of_pairs = np.where(np.eye(self.outputs), constants_of(matrix)[..., None, None], 0)
            return promise(self._widen(matrix), np.block([list(row) for row in of_pairs]))

        assert base.initial is not None
        masks = base.initial.diffuse, base.initial.stationary
        diffuse, stationary = jax.tree.map(lambda mask: np.repeat(mask, self.outputs), masks)
        mean = jax.tree.map(lambda x: jnp.repeat(x, self.outputs), base.initial.mean)
        return System(
            transition=widened(base.transition),
            design=widened(base.design),
            selection=self._widen(base.selection),
            state_cov=covariance("state_cov"),
            obs_cov=covariance("obs_cov"),
            initial=Initial(mean, covariance("initial.cov"), diffuse, stationary),
        )

    def signals(self, params: Params, inputs: Inputs) -> dict[str, Signal]:
        signals = {}
        for part in self.components:
            noise = f"{part.name}.var" if part.is_noise else None
            one = self.model.signals(self._with_only(params, noise), inputs)[part.name]
            obs_cov = 0.0 if noise is None else self._widen(one.obs_cov, params[noise])
            signals[part.name] = Signal(self._widen(one.design), 0.0, obs_cov)
        return signals

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Give every output the starts of the first one, with no correlation between them."""
        first_units = units._replace(scale=units.scale[0], level=units.level[0])
        starts = self.model.starts(y[:, 0], inputs, first_units)
        for name, (constraint, _) in self.parameters().items():
            if isinstance(constraint, Covariance):
                starts = [start | {name: constraint.start(start.get(name, 0))} for start in starts]
        return starts

    def with_components(self, components: tuple[Component, ...]) -> Model:
        """Every covariance of the new model is full, whatever `diagonal` says."""
        return dataclasses.replace(self, model=self.model.with_components(components), diagonal=())

    def suited_to(self, uneven: bool, weighted: bool) -> Model:
        return dataclasses.replace(self, model=self.model.suited_to(uneven, weighted))

    def with_free(self, names: Collection[str]) -> Model:
        return dataclasses.replace(self, model=self.model.with_free(names))

    def with_indicators(self, indicators: Mapping[str, Sequence[str]]) -> Model:
        model = self.model.with_indicators(indicators)
        assert isinstance(model, Additive)
        return dataclasses.replace(self, model=model)

    @property
    def noise_can_vanish(self) -> bool:
        return self.model.noise_can_vanish

    @property
    def traits(self) -> Traits:
        one = self.model.traits
        states, diffuse = self.outputs * one.states, self.outputs * one.diffuse_states
        return one._replace(
            states=states,
            outputs=self.outputs,
            diffuse_states=diffuse,
            sorts_outputs=True,
            combines_outputs=self.noise_can_vanish and not self.diagonal,
        )

    def mapped(self, params: Mapping[str, Array], outputs: OutputMap) -> Params:
        matrix, covariances = outputs.matrix, self._variances
        return {
            name: matrix @ value @ matrix.T if name in covariances else value
            for name, value in params.items()
        }

    @property
    def components(self) -> tuple[Component, ...]:
        return self.model.components
