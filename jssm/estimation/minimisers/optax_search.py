"""Any optax optimiser, behind the interface of `BFGS`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jssm.estimation.minimisers import line_search
from jssm.estimation.status import RUNNING, Status


class OptaxState(NamedTuple):
    """The best point so far. `trial` is the optimiser's own iterate, and `inner` its state."""

    position: Array
    value: Array
    trial: Array
    inner: optax.OptState


@dataclasses.dataclass(frozen=True)
class OptaxSearch:
    """A minimiser that takes its steps from an optax optimiser.

    The optimiser sees the objective divided by the number of observations, so that one learning
    rate suits series of any length.
    """

    optimizer: optax.GradientTransformation

    def patience(self, size: int) -> int:
        """Return the default limit on steps."""
        return 5000

    def init(self, position: Array, count: Array) -> OptaxState:
        """Return a state whose first trial is `position` itself."""
        value = jnp.array(jnp.inf, position.dtype)
        return OptaxState(position, value, position, self.optimizer.init(position))

    def tell(
        self,
        state: OptaxState,
        value: Array,
        gradient: Array,
        count: Array,
        objective: Callable[[Array], Array],
    ) -> tuple[OptaxState, Array, Array]:
        """Take one update. After a point that is not finite, go half way back to the best."""
        updates, inner = optax.with_extra_args_support(self.optimizer).update(
            gradient / count,
            state.inner,
            state.trial,
            value=value / count,
            grad=gradient / count,
            value_fn=lambda position: objective(position) / count,
        )
        finite = line_search.is_finite(value, gradient)
        usable = finite & jnp.isfinite(updates).all()
        inner = jax.tree.map(
            lambda new, old: jnp.where(usable, new, old).astype(old.dtype), inner, state.inner
        )
        trial = jnp.where(usable, state.trial + updates, (state.trial + state.position) / 2)

        tolerance = jnp.maximum(1e-8, 100 * jnp.finfo(value.dtype).eps * count)
        accept = finite & (value <= state.value + tolerance)
        position = jnp.where(accept, state.trial, state.position)
        best_value = jnp.where(accept, value, state.value)
        is_flat = gradient @ gradient < tolerance * count
        status = jnp.where(accept & is_flat, Status.CONVERGED, RUNNING)
        status = jnp.where(jnp.isinf(best_value), Status.NOT_FINITE, status)
        return OptaxState(position, best_value, trial.astype(position.dtype), inner), status, accept
