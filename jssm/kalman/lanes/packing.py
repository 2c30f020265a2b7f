"""Several arrays as one, so that a single kernel writes them all."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray


class Packed(NamedTuple):
    """Some arrays as the rows of one, `(rows, lanes)`, and the others with None in their place."""

    rows: Array | None
    others: list[Array | None]


@dataclasses.dataclass(frozen=True)
class Packing:
    """Which of some arrays with lanes are packed. `types` are those of one series' arrays."""

    types: Sequence[ShapedArray]
    chosen: Sequence[int]

    @classmethod
    def of(cls, types: Sequence[ShapedArray], wanted: Sequence[bool]) -> Packing:
        """Choose the wanted floats and booleans, which a float holds exactly."""
        chosen = [i for i, x in enumerate(types) if wanted[i] and x.size and x.dtype.kind in "fb"]
        return cls(types, chosen if len(chosen) > 1 else [])

    def pack(self, arrays: Sequence[Array]) -> Packed:
        """Put the chosen arrays together."""
        rows = [arrays[i].reshape(self.types[i].size, -1) for i in self.chosen]
        dtype = jnp.result_type(*rows, bool)
        return Packed(
            jnp.concatenate(rows, dtype=dtype) if rows else None,
            [None if i in self.chosen else x for i, x in enumerate(arrays)],
        )

    def unpack(self, packed: Packed) -> list[Array]:
        """Invert `pack`. The arrays may since have gained a leading axis of time."""
        arrays, start = dict(enumerate(packed.others)), 0
        for i in self.chosen:
            assert packed.rows is not None
            (*time, _, lanes), own = packed.rows.shape, self.types[i]
            rows = packed.rows[..., start : start + own.size, :]
            arrays[i] = rows.reshape(*time, *own.shape, lanes).astype(own.dtype)
            start += own.size
        return [x for x in arrays.values() if x is not None]
