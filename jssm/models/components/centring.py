"""Regressors beside a mean that is a parameter.

The coefficients b are diffuse, so the likelihood integrates over them while the mean m stays put.
That pins the regression line at x = 0. The further the regressors lie from zero, the better b then
seems to be known, and the likelihood and the forecasts would depend on where zero is. So the line
is pinned at a centre c instead:

    y = m + offset + b'(x - c) + ...

A fit takes the regressors' average for c, and its estimate of b'c for the offset, which leaves m
the intercept. Both are zero unless given. With differences, m, c and the offset are differenced.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.kalman.constants import constants_of, promise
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

    owner: Component  # the one that has the mean
    lags: tuple[int, ...]  # as in `Mean`
    entry: np.ndarray  # as in `Mean`, but among the states of the whole sum
    regressions: tuple[Component, ...]
    selection: np.ndarray  # (coefficients, states): picks the coefficients out of the state
    others: tuple[Component, ...]  # all components but the owner

    @classmethod
    def of(cls, parts: Sequence[Component]) -> Centring | None:
        """Return the centring of a sum's components, if they need one."""
        built_in = [part for part in parts if not users_block.is_users(part)]
        means = {part: part.own_mean for part in built_in if part.own_mean is not None}
        regressions = tuple(part for part in built_in if part.coefficient_names)
        if not means or not regressions:
            return None
        # The mean with the most differences counts, since their diffuse states take up the others.
        owner = max(means, key=lambda part: len(means[part].lags))
        mean, others = means[owner], tuple(part for part in parts if part is not owner)
        if not mean.lags and any(part.has_level for part in others):
            return None  # A diffuse level takes up this mean too.
        # Each component's rows of the identity pick its states out of those of the sum.
        ends = np.cumsum([part.states for part in parts])
        rows = dict(zip(parts, np.split(np.eye(ends[-1]), ends[:-1]), strict=True))
        selection = np.vstack([rows[part] for part in regressions])
        return cls(owner, mean.lags, mean.entry @ rows[owner], regressions, selection, others)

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
        return {
            name: Parameter(Real(np.full(shape, np.nan)), fixed=np.zeros(shape))
            for name, shape in shapes.items()
        }

    def at_centre(self, params: Params) -> Params:
        """Return the parameters as the components take them, with the offset in the mean."""
        return params | {self.mean: params[self.mean] + params[self.offset]}

    def design(self, params: Params) -> Array:
        """Return the row that takes b'c off the owner's output."""
        centre = params[self.centre]
        return -centre @ self.selection.astype(centre.dtype)

    def applied(self, system: System, params: Params) -> System:
        """Return a sum's system, with b'c taken off wherever the mean enters."""
        row, transition, is_moved = self.design(params), system.transition, self.selection.any(0)
        if self.lags:
            constants = np.where(np.outer(self.entry, is_moved), np.nan, constants_of(transition))
            on_lags = jnp.outer(self.entry.astype(row.dtype), row)
            transition = promise(transition + on_lags, constants)
        constants = np.where(is_moved, np.nan, constants_of(system.design))
        design = promise(system.design + row, constants)
        return dataclasses.replace(system, design=design, transition=transition)

    def in_differences(self, params: Params | None) -> Array | float:
        """Return the centre once the other components' unit roots are differenced away too."""
        all_roots = [part.unit_roots() for part in self.others]
        # A polynomial in the lag multiplies a constant by the sum of its coefficients.
        gain = math.prod(float(roots.polynomial.sum()) for roots in all_roots if roots is not None)
        centre = (params or {}).get(self.centre, 0.0)
        return gain * centre

    def average(self, inputs: Inputs, seen: Array) -> Array:
        """Return the average of each regressor over the steps that are `seen`, once differenced.

        It is zero if the coefficient moves, since the regressor's level is then part of the model.
        """
        x = jnp.column_stack(
            [column for part in self.regressions for column in part.regressor_columns(inputs)]
        )
        # The last column is the path that a mean of 1 makes. Its differences are 1 unless there are
        # gaps, so dividing by their average corrects the other columns for the gaps.
        order, time = len(self.lags), jnp.arange(len(x), dtype=x.dtype)
        unit_path = time**order / (math.factorial(order) * math.prod(self.lags))
        columns = jnp.where(seen[:, None], jnp.column_stack([x, unit_path]), 0)
        for lag in sorted(self.lags, reverse=True):
            columns, seen = _differences(columns, seen, lag)
        # Distances from the first row are averaged, so that a constant gives exactly itself.
        first = columns[jnp.argmax(seen)]
        average = first + jnp.where(seen[:, None], columns - first, 0).sum(0) / seen.sum().clip(1)
        corrected = average[:-1] / jnp.where(seen.any(), average[-1], 1)
        is_constant = np.repeat(
            [not part.coefficients_move for part in self.regressions],
            [part.states for part in self.regressions],
        )
        return jnp.where(is_constant, corrected, 0)


def _differences(columns: Array, seen: Array, lag: int) -> tuple[Array, Array]:
    """Return differences at a lag, and the rows that have one.

    If the row one lag back was not seen, a difference reaches back n lags, and is divided by n.
    """
    length = len(columns)
    rows = jnp.arange(length)
    # A column for each phase, so that running maxima look back by whole lags.
    marked = jnp.pad(jnp.where(seen, rows, -1), (lag, -length % lag), constant_values=-1)
    earlier = lax.cummax(marked.reshape(-1, lag), axis=0).ravel()[:length]
    lags = ((rows - earlier) // lag).clip(1).astype(columns.dtype)
    return (columns - columns[earlier.clip(0)]) / lags[:, None], seen & (earlier >= 0)
