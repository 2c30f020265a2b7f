"""Which entries of a system can have derivatives."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.kalman.native.calls import Argument
from jssm.kalman.sparsity import runs_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Movable:
    """A promise that only some entries of a system have derivatives.

    The score then spares itself the gradient in the others. Each array has a flag for each state,
    and None stands for all states.
    """

    rows: np.ndarray | None = None  # of T
    columns: np.ndarray | None = None  # of T and of Z
    noisy: np.ndarray | None = None  # the rows and columns of R Q R'
    has_diagonal_obs_cov: bool = False

    def _key(self) -> Hashable:
        flags = [None if x is None else x.tobytes() for x in (self.rows, self.columns, self.noisy)]
        return *flags, self.has_diagonal_obs_cov

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Movable) and other._key() == self._key()

    def __hash__(self) -> int:
        return hash(self._key())

    @property
    def arguments(self) -> list[Argument]:
        """The arguments that `Movable` in native/passes/adjoint.h reads."""
        covariances = np.zeros(1) if self.has_diagonal_obs_cov else None
        return [(flags, 1) for flags in (self.rows, self.columns, self.noisy, covariances)]

    def flags(self, name: str) -> tuple[np.ndarray | None, ...]:
        """Return the flags of an array's last axes, by its name. None stands for a whole axis."""
        by_name = {
            "transition": (self.rows, self.columns),
            "design": (self.columns,),
            "noise_cov": (self.noisy, self.noisy),
        }
        return by_name.get(name, ())


ANY_ENTRY = Movable()


def entries(array: Array, *flags: np.ndarray | None) -> Array:
    """Return the flagged entries along each of the last axes."""
    for axis, chosen in enumerate(flags, array.ndim - len(flags)):
        if chosen is not None:
            runs = runs_of(chosen) or [slice(0, 0)]
            parts = [lax.slice_in_dim(array, run.start, run.stop, axis=axis) for run in runs]
            array = lax.concatenate(parts, axis)
    return array


def placed(array: Array, *flags: np.ndarray | None) -> Array:
    """Invert `entries`, with zeros in the other places."""
    for axis, chosen in enumerate(flags, array.ndim - len(flags)):
        if chosen is not None:
            with_zero = jnp.pad(array, [(int(i == axis), 0) for i in range(array.ndim)])
            array = jnp.take(with_zero, np.cumsum(chosen) * chosen, axis, mode="clip")
    return array
