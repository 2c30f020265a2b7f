"""One series made ready for an estimator, and the model's likelihood over free numbers."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.estimation.status import RUNNING, Status
from jssm.kalman import forward
from jssm.kalman.forward import Terms
from jssm.kalman.timeline import lay_out
from jssm.models.constraints import Constraint, Variance
from jssm.models.model import Model, Params

# About the curvature that one observation gives, so that the problem stays well scaled.
_TETHER = 0.1


class Series(NamedTuple):
    """One series. Values from `length` on are NaN, as padding."""

    y: Any
    length: Any


class Data(NamedTuple):
    """What a likelihood needs of a series."""

    y: Array  # differenced, on the tuned path
    length: Array
    observed: Array  # how many values
    scale: Array  # a typical step
    resolution: Array  # the rounding error of the largest value
    status: Array  # RUNNING, or why the series cannot be fitted


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model, and the choice of its likelihood. `tuned` needs series without gaps."""

    model: Model
    tuned: bool = False

    @property
    def free(self) -> dict[str, Constraint]:
        """The constraints of the parameters that are estimated."""
        return {n: p.constraint for n, p in self.model._parameters().items() if p.fixed is None}

    @property
    def size(self) -> int:
        """The length of the vector of free numbers."""
        return sum(constraint.size for constraint in self.free.values())

    def prepare(self, series: Series) -> Data:
        """Measure and screen a series."""
        y = series.y
        seen = jnp.isfinite(y)
        count = seen.sum()
        high, low = y.max(where=seen, initial=-jnp.inf), y.min(where=seen, initial=jnp.inf)
        status = jnp.where((high == low) & self.model._scalable, Status.DEGENERATE, RUNNING)
        status = jnp.where(count < self.model._diffuse_states + self.size, Status.TOO_SHORT, status)
        status = jnp.where(count == 0, Status.EMPTY, status)
        status = jnp.where(jnp.isinf(y).any(), Status.INFINITE_DATA, status)
        largest = jnp.maximum(jnp.abs(high), jnp.abs(low))
        largest = jnp.where((count > 0) & (largest > 0), largest, 1)
        scale = _typical_step(y / largest) * largest
        y = jnp.where(seen, y, jnp.nan)
        if self.model._absorbs_level:
            y -= y[jnp.argmax(seen)]
        if self.tuned:
            assert self.model._reduced_form is not None
            y = self.model._reduced_form.difference(jnp.where(seen, y, 0))
        return Data(
            y=y,
            length=series.length,
            observed=jnp.maximum(count, 1).astype(y.dtype),
            scale=jnp.where(scale > 0, scale, largest),
            resolution=largest * float(jnp.finfo(y.dtype).eps) ** 0.9,
            status=status.astype(jnp.int32),
        )

    def params(self, position: Array, data: Data) -> Params:
        """Return all parameters at a vector of free numbers."""
        params, offset = {}, 0
        for name, (constraint, fixed) in self.model._parameters().items():
            if fixed is None:
                free = position[offset : offset + constraint.size]
                params[name] = constraint.constrain(free, data.scale)
                offset += constraint.size
            else:
                params[name] = jnp.asarray(fixed, position.dtype)
        return params

    def position(self, params: Params, data: Data) -> Array:
        """Invert `params`, up to the common size of the variances if that is concentrated out."""
        parts = [c.unconstrain(params[name], data.scale) for name, c in self.free.items()]
        position = jnp.concatenate([jnp.zeros(0, data.y.dtype), *parts])
        if not self.model._scalable:
            return position
        mask, size = self._variance_size(position)
        return jnp.where(mask, position * lax.rsqrt(size), position)

    def _variance_size(self, position: Array) -> tuple[np.ndarray, Array]:
        mask = np.array(
            [isinstance(c, Variance) for c in self.free.values() for _ in range(c.size)]
        )
        return mask, (mask * position**2).sum()

    def tether(self, position: Array) -> Array | float:
        """Return a penalty on the common size of the free variances, if that is concentrated out.

        The likelihood is flat along it, and a search would drift without end.
        """
        if not self.model._scalable:
            return 0.0
        return _TETHER * jnp.log(self._variance_size(position)[1]) ** 2

    def rescaled(self, params: Params, factor: Array) -> Params:
        """Return `params` with the free variances multiplied by `factor`."""
        variances = [name for name, c in self.free.items() if isinstance(c, Variance)]
        return params | {name: params[name] * factor for name in variances}

    def terms(self, params: Params, data: Data, nudge: Array | float = 0.0) -> Terms:
        """Return the likelihood. `nudge`, as in `ReducedForm.terms`, is for the tuned path."""
        if self.tuned:
            assert self.model._reduced_form is not None
            return self.model._reduced_form.terms(params, data.y, data.length, nudge)
        system = self.model._system(params)
        matrices = lay_out(system, len(data.y), data.y)
        return forward.run(system.initial, matrices, data.y[:, None]).terms


def _typical_step(y: Array) -> Array:
    """Return the root mean square change from one observed value to the next, less any drift."""

    def change(latest: Array, value: Array) -> tuple[Array, Array]:
        return jnp.where(jnp.isfinite(value), value, latest), value - latest

    steps = lax.scan(change, jnp.full_like(y[0], jnp.nan), y)[1]
    return jnp.std(steps, where=jnp.isfinite(steps))
