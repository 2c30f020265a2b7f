"""Regressors beside a mean that is a parameter.

Coefficients b are diffuse, and the likelihood integrates over them. The mean m is held meanwhile,
and pins the line at regressors of zero. The further off the data lie, the better b seems known,
and likelihood and forecasts depend on where zero is. So the line is pinned at a centre c instead:

    y = m + offset + b'(x - c) + ...

A fit takes the regressors' average for c, and its estimate of b'c for the offset, which leaves m
the intercept. Both are zero unless given. With differences, m, c and the offset are differenced.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.kalman.system import System
from jssm.models.components import users_block
from jssm.models.inputs import Inputs
from jssm.models.model import Parameter, Params
from jssm.models.parameters.constraints import Real

if TYPE_CHECKING:
    from jssm.models.components.component import Component


class Mean(NamedTuple):
    """How a component's parameter `mean` acts, besides adding itself to the output."""

    lags: tuple[int, ...]  # of the differences whose mean it is
    entry: np.ndarray  # (states,): the state intercept at a mean of 1


@dataclasses.dataclass(frozen=True, eq=False)
class Centring:
    """The component of a sum that has the mean, and the coefficients beside it."""

    owner: "Component"
    lags: tuple[int, ...]
    entry: np.ndarray  # (states,) of the whole sum
    regressions: tuple["Component", ...]
    selection: np.ndarray  # (coefficients, states)
    others: tuple["Component", ...]  # all components but the owner

    @classmethod
    def of(cls, placed: Iterable[tuple["Component", int]]) -> "Centring | None":
        """Return the centring of components and their first states, if they need one."""
        first = dict(placed)
        own = [part for part in first if not users_block.is_users(part)]
        means = {part: mean for part in own if (mean := part.own_mean) is not None}
        regressions = tuple(part for part in own if part.coefficient_names)
        if not means or not regressions:
            return None
        # The diffuse states of more differences take up any mean of fewer.
        owner = max(means, key=lambda part: len(means[part].lags))
        (lags, entry), others = means[owner], tuple(part for part in first if part is not owner)
        if not lags and any(part.has_level for part in others):
            return None
        eye = np.eye(sum(part.states for part in first))
        rows = {part: eye[state : state + part.states] for part, state in first.items()}
        selection = np.vstack([rows[part] for part in regressions])
        return cls(owner, lags, entry @ rows[owner], regressions, selection, others)

    @property
    def mean(self) -> str:
        """The name of the mean."""
        return f"{self.owner.name}.mean"

    @property
    def centre(self) -> str:
        """The name of c."""
        return f"{self.owner.name}.centre"

    @property
    def offset(self) -> str:
        """The name of the offset."""
        return f"{self.owner.name}.offset"

    def parameters(self) -> dict[str, Parameter]:
        """Return the centre and the offset. No search moves them."""
        shapes = {self.centre: (len(self.selection),), self.offset: ()}
        return {k: Parameter(Real(np.full(x, np.nan)), np.zeros(x)) for k, x in shapes.items()}

    def at_centre(self, params: Params) -> Params:
        """Return the parameters as the components take them, with the offset in the mean."""
        return params | {self.mean: params[self.mean] + params[self.offset]}

    def design(self, params: Params) -> Array:
        """Return the row that takes b'c off the owner's output."""
        centre = params[self.centre]
        return -centre @ self.selection.astype(centre.dtype)

    def applied(self, system: System, params: Params) -> System:
        """Return a sum's system, with b'c taken off wherever the mean enters."""
        row, transition = self.design(params), system.transition
        if self.lags:
            transition += jnp.outer(self.entry.astype(row.dtype), row)
        return dataclasses.replace(system, design=system.design + row, transition=transition)

    def in_differences(self, params: Params | None) -> Array | float:
        """Return the centre once the unit roots of all components are taken out."""
        roots = [part.unit_roots() for part in self.others]
        gain = math.prod(float(x.polynomial.sum()) for x in roots if x is not None)
        return gain * (params or {}).get(self.centre, 0.0)

    def average(self, inputs: Inputs, seen: Array) -> Array:
        """Return the average of each regressor over the steps that are `seen`, once differenced.

        It is zero if the coefficient moves, since the regressor's level is then part of the model.
        """
        x = jnp.column_stack(
            [x for part in self.regressions for x in part.regressor_columns(inputs)]
        )
        # With what a mean of 1 adds up to, whose average difference is 1 unless there are gaps.
        order, time = len(self.lags), jnp.arange(len(x), dtype=x.dtype)
        unit = time**order / (math.factorial(order) * math.prod(self.lags))
        columns = jnp.where(seen[:, None], jnp.column_stack([x, unit]), 0)
        for lag in sorted(self.lags, reverse=True):
            columns, seen = _differences(columns, seen, lag)
        # Summed from the first row, so that the average of a constant is exactly that constant.
        first = columns[jnp.argmax(seen)]
        average = first + jnp.where(seen[:, None], columns - first, 0).sum(0) / seen.sum().clip(1)
        constant = [not p.coefficients_move for p in self.regressions for _ in range(p.states)]
        return jnp.where(
            np.array(constant), average[:-1] / jnp.where(seen.any(), average[-1], 1), 0
        )


def _differences(columns: Array, seen: Array, lag: int) -> tuple[Array, Array]:
    """Return the change per `lag` since the last row that was seen some whole lags earlier."""
    length = len(columns)
    rows = jnp.arange(length)
    # A column for each phase, so that running maxima look back by whole lags.
    marked = jnp.pad(jnp.where(seen, rows, -1), (lag, -length % lag), constant_values=-1)
    earlier = lax.cummax(marked.reshape(-1, lag), axis=0).ravel()[:length]
    lags = ((rows - earlier) // lag).clip(1).astype(columns.dtype)
    return (columns - columns[earlier.clip(0)]) / lags[:, None], seen & (earlier >= 0)
