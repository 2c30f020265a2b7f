"""A series as the estimators take it, before and after it is measured and screened."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.estimation.noise_floor import Floor
from jssm.models.inputs import Inputs, Units
from jssm.models.model import OutputMap, Params
from jssm.typing import PyTree


class Series(NamedTuple):
    """One series, `(time,)` or `(time, outputs)`. Values from `length` on are NaN, as padding."""

    y: Array
    length: Array
    inputs: Inputs
    start: Mapping[str, Array | np.ndarray] | None = (
        None  # values of some parameters, to search from
    )
    seed: Array | None = None  # the bits of a key, for a sampler
    fixed: Params | None = None  # values of the parameters that a `Problem` holds
    penalty: PyTree = None  # functions of the parameters, to take off the log-likelihood
    # A pool has a leading axis of series. Those far shorter than the rest are in further groups.
    shorter: tuple["Series", ...] = ()

    @property
    def groups(self) -> list["Series"]:
        """The data of a pool in groups of one padded length, or those of the one series."""
        return [Series(x.y, x.length, x.inputs) for x in (self, *self.shorter)]

    def with_values(self, change: Callable[[Array], Array]) -> "Series":
        """Return the series, or all groups of a pool, with changed values."""
        shorter = tuple(group.with_values(change) for group in self.shorter)
        return self._replace(y=change(self.y), shorter=shorter)


class Prepared(NamedTuple):
    """What a likelihood needs of a series."""

    series: Any  # a `Series`, or in the Schur recursion a `Differenced`
    observed: Array  # how many values
    units: Units
    resolution: Array  # the rounding error of the largest value, in units of a typical step
    status: Array  # RUNNING, or why the series cannot be fitted
    fixed: Params | None
    penalty: PyTree
    floor: Floor | None = None
    outputs: OutputMap | None = None  # to the user's, if a search takes them in another form
    centred: Series | None = None  # the series itself, if a search centres its regressors
    dither: Array | None = None  # the size of what a search added to each output


def first_value(y: Array) -> Array:
    """Return each output's first observed value, or zero."""
    first = jnp.take_along_axis(y, jnp.argmax(jnp.isfinite(y), axis=0, keepdims=True), axis=0)[0]
    return jnp.where(jnp.isfinite(first), first, 0)
