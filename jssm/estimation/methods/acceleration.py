"""The matrix S of accelerated EM, which is a sum of terms s v' + v s'."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# S of a large problem is kept as its terms. After so many of them, it starts afresh.
_MOST_TERMS = 100


class Whole(NamedTuple):
    """S as a matrix."""

    matrix: Array

    def times(self, vector: Array) -> Array:
        """Return S times a vector."""
        return self.matrix @ vector

    def plus(self, s: Array, v: Array) -> Whole:
        """Return S with one more term."""
        return Whole(self.matrix + jnp.outer(s, v) + jnp.outer(v, s))

    def is_zero(self) -> Array:
        """Tell whether S has learnt nothing."""
        return ~self.matrix.any()


class InTerms(NamedTuple):
    """S as the vectors of its terms, in time and memory that are linear in their length."""

    s: Array  # (terms, size), with zeros after the first `used`
    v: Array
    used: Array

    def times(self, vector: Array) -> Array:
        """Return S times a vector."""
        return (self.v @ vector) @ self.s + (self.s @ vector) @ self.v

    def plus(self, s: Array, v: Array) -> InTerms:
        """Return S with one more term, or zero if it is full. Each term builds on all before it."""
        has_room = self.used < len(self.s)
        is_next = jnp.arange(len(self.s))[:, None] == self.used
        return InTerms(
            s=jnp.where(has_room, jnp.where(is_next, s, self.s), 0),
            v=jnp.where(has_room, jnp.where(is_next, v, self.v), 0),
            used=jnp.where(has_room, self.used + 1, 0),
        )

    def is_zero(self) -> Array:
        """Tell whether S has learnt nothing."""
        return self.used == 0


Acceleration = Whole | InTerms


def zero(position: Array) -> Acceleration:
    """Return an S of zero for such a position, in the form that holds fewer numbers."""
    size = len(position)
    if size <= 2 * _MOST_TERMS:
        return Whole(jnp.zeros((size, size), position.dtype))
    terms = jnp.zeros((_MOST_TERMS, size), position.dtype)
    return InTerms(terms, terms, jnp.int32(0))


def floats(size: int) -> int:
    """Return how many numbers S holds, for a position of some length."""
    return size * min(size, 2 * _MOST_TERMS)
