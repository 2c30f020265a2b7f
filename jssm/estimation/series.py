"""A series as the estimators take it, before and after it is measured and screened."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.models.inputs import Inputs, Units
from jssm.models.model import OutputMap, Params
from jssm.typing import PyTree


class Series(NamedTuple):
    """One series, or a pool of them along a leading axis, with the options of its fit.

    Attributes:
        y: `(time,)` or `(time, outputs)`. Values from `length` on are NaN, as padding.
        start: values of some parameters, to search from.
        seed: the bits of a key, for a sampler.
        fixed: values of the parameters that a `Problem` holds.
        penalty: functions of the parameters, to take off the log-likelihood.
        shorter: a pool's series that are far shorter than the rest, in groups of one length.
    """

    y: Array
    length: Array
    inputs: Inputs
    start: Mapping[str, Array | np.ndarray] | None = None
    seed: Array | None = None
    fixed: Params | None = None
    penalty: PyTree = None
    shorter: tuple[Series, ...] = ()

    @property
    def groups(self) -> list[Series]:
        """The data of a pool in groups of one padded length, or those of the one series."""
        return [Series(group.y, group.length, group.inputs) for group in (self, *self.shorter)]

    def with_groups(self, groups: Sequence[Series]) -> Series:
        """Return the same options with other data, whose longest group comes first."""
        longest, *shorter = groups
        return self._replace(
            y=longest.y, length=longest.length, inputs=longest.inputs, shorter=tuple(shorter)
        )

    def with_values(self, change: Callable[[Array], Array]) -> Series:
        """Return the series, or all groups of a pool, with changed values."""
        shorter = tuple(group.with_values(change) for group in self.shorter)
        return self._replace(y=change(self.y), shorter=shorter)

    def trimmed(self) -> Series:
        """Return one series without missing steps at either end. They become padding."""
        steps = jnp.arange(len(self.y), dtype=self.length.dtype)
        seen = ~jnp.isnan(self.y).reshape(len(steps), -1).all(1)
        end = jnp.where(seen, steps + 1, 0).max()
        first = jnp.where(seen, steps, end).min()
        # The inputs of the padding are those of the last step, which are known to be valid.
        places = jnp.minimum(first + steps, jnp.maximum(end - 1, 0))
        inputs = jax.tree.map(lambda column: column[places], self.inputs)
        y = jnp.roll(self.y, -first, axis=0)
        return self._replace(y=y, length=end - first, inputs=inputs)


class Survey(NamedTuple):
    """What is known of all the series of a fit before any is searched.

    Attributes:
        values: gives their values, in some arrays that may be traced.
        steps, observed: the most steps, and the most observed values, that any of them has.
        uneven, weighted: whether they come with times, and with relative variances.
        penalised: whether they come with priors or a penalty.
    """

    values: Callable[[], Iterable[Array | np.ndarray]]
    series_count: int
    steps: int
    observed: int
    uneven: bool
    weighted: bool
    penalised: bool


class Floor(NamedTuple):
    """The least noise of one step that a continuous family may have."""

    variance: Array
    of_ties: Array  # whether the data's grid sets it, and not floating point


class Prepared(NamedTuple):
    """What a likelihood needs of a series.

    Attributes:
        series: the data as the `LikelihoodForm` wants them; for the filter, a `Series`.
        observed: how many values there are, but at least 1.
        resolution: the rounding error of the largest value, in units of a typical step.
        status: RUNNING, or why the series cannot be fitted.
        fixed, penalty: as in `Series`.
        outputs: the map to the user's outputs, if a search takes them in another arrangement.
        centred: the series itself, if a search centres its regressors.
        dither: the size of what a search added to each output.
    """

    series: Any
    observed: Array
    units: Units
    resolution: Array
    status: Array
    fixed: Params | None
    penalty: PyTree
    floor: Floor | None = None
    outputs: OutputMap | None = None
    centred: Series | None = None
    dither: Array | None = None


def first_value(y: Array) -> Array:
    """Return each output's first observed value, or zero."""
    first_step = jnp.argmax(jnp.isfinite(y), axis=0, keepdims=True)
    first = jnp.take_along_axis(y, first_step, axis=0)[0]
    return jnp.where(jnp.isfinite(first), first, 0)
