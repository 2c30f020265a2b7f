"""Products with T and Z that skip the entries which are known to be zero.

Most rows of a transition only shift a state, and the rest sum a few neighbouring ones. So a matrix
is cut into bands of rows that are built alike. A band's product is a sum of slices of the other
factor, which XLA fuses with the work around it.
"""

from __future__ import annotations

import bisect
import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.kalman.constants import constants_of, promise
from jssm.kalman.linalg import diagonal, matmul
from jssm.kalman.native import library
from jssm.kalman.system import System
from jssm.kalman.width import ManyOutputs

# The kinds of entry.
_ZERO, _ONE, _ANY = 0, 1, 2
# With more slices than this, a matrix takes long to compile, and the dense product is used.
_MOST_SLICES = 32


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Pattern:
    """Which entries of a matrix are 0 at every step, and which are 1."""

    shape: tuple[int, int]
    kinds: bytes

    @classmethod
    def of(cls, constants: np.ndarray) -> Pattern:
        """Return the pattern of a matrix in which NaN stands for any value."""
        kinds = np.select([constants == 0, constants == 1], [_ZERO, _ONE], _ANY)
        return cls(constants.shape, kinds.astype(np.int8).tobytes())

    @property
    def constants(self) -> np.ndarray:
        """The zeros and ones, with NaN for any other entry."""
        return np.where(self.entries == _ANY, np.nan, self.entries)

    @property
    def entries(self) -> np.ndarray:
        """The kind of each entry."""
        return np.frombuffer(self.kinds, np.int8).reshape(self.shape)

    @property
    def T(self) -> Pattern:
        """The pattern of the transpose."""
        return Pattern(self.shape[::-1], self.entries.T.tobytes())


class Sparsity(NamedTuple):
    """The patterns of T and Z, or None where nothing is known.

    Attributes:
        many_outputs: None unless the outputs are so many that they are to be collapsed.
    """

    transition: Pattern | None = None
    design: Pattern | None = None
    many_outputs: ManyOutputs | None = None

    @classmethod
    def of(cls, system: System) -> Sparsity:
        """Return what is known of a system."""
        many_outputs = ManyOutputs.of(system)
        if library.current() == "native":  # The kernel finds the zeros as it runs.
            return cls(many_outputs=many_outputs)
        T, Z = (Pattern.of(constants_of(x)) for x in (system.transition, system.design))
        return cls(T, Z, many_outputs)

    def promise_for(self, system: System) -> None:
        """Promise these patterns for the arrays of a system."""
        if self.many_outputs is not None:
            self.many_outputs.promise_for(system)
        for matrix, pattern in (system.transition, self.transition), (system.design, self.design):
            if pattern is not None:
                promise(matrix, pattern.constants)


@dataclasses.dataclass(frozen=True)
class Sparse:
    """A matrix of one step with its pattern, for use on either side of `@`."""

    values: Array
    pattern: Pattern | None

    @property
    def T(self) -> Sparse:
        """The transpose."""
        return Sparse(self.values.T, None if self.pattern is None else self.pattern.T)

    def __matmul__(self, right: Array) -> Array:
        if right.ndim == 1:
            return (self @ right[:, None])[:, 0]
        return self._applied(right, axis=0)

    def __rmatmul__(self, left: Array) -> Array:
        return self.T._applied(left, axis=1)

    def _applied(self, other: Array, axis: int) -> Array:
        """Return the matrix times each vector that lies along one axis of another."""
        bands = None if self.pattern is None else _bands(self.pattern)
        if bands is None:
            return _dense_product(self.values, other, axis)
        return jnp.concatenate([band.product(self.values, other, axis) for band in bands], axis)


def _dense_product(matrix: Array, other: Array, axis: int) -> Array:
    return matmul(matrix, other) if axis == 0 else matmul(other, matrix.T)


class _Diagonal(NamedTuple):
    """Entries of a band that each lie one column further right than that of the row above."""

    first_column: int
    is_ones: bool


class _Band(NamedTuple):
    """Neighbouring rows, whose entries lie on some diagonals and in some runs of columns."""

    rows: slice
    diagonals: list[_Diagonal]
    runs: list[slice]

    def product(self, matrix: Array, other: Array, axis: int) -> Array:
        """Return these rows of the matrix times `other`, as in `Sparse._applied`."""
        height = self.rows.stop - self.rows.start

        def part(columns: slice) -> Array:
            return lax.slice_in_dim(other, columns.start, columns.stop, axis=axis)

        terms = [_dense_product(matrix[self.rows, run], part(run), axis) for run in self.runs]
        for first_column, is_ones in self.diagonals:
            columns = slice(first_column, first_column + height)
            term = part(columns)
            if not is_ones:
                term *= jnp.expand_dims(diagonal(matrix[self.rows, columns]), 1 - axis)
            terms.append(term)
        if not terms:
            shape = list(other.shape)
            shape[axis] = height
            return jnp.zeros(shape, other.dtype)
        return functools.reduce(jnp.add, terms)


@functools.lru_cache(maxsize=256)
def _bands(pattern: Pattern) -> list[_Band] | None:
    """Cut a matrix into the highest bands, from the top. Return None if it is better left whole."""
    entries, bands, top = pattern.entries, [], 0
    if (entries == _ANY).all():
        return None
    while top < len(entries):
        bands.append(_highest_band(entries, top))
        top = bands[-1].rows.stop
        if sum(max(len(x.diagonals) + len(x.runs), 1) for x in bands) > _MOST_SLICES:
            return None
    return bands


def _highest_band(entries: np.ndarray, top: int) -> _Band:
    def is_too_high(stop: int) -> bool:
        return _band(entries, slice(top, stop)) is None

    more_rows = bisect.bisect_left(range(top + 2, len(entries) + 1), True, key=is_too_high)
    band = _band(entries, slice(top, top + 1 + more_rows))
    assert band is not None  # A single row is always a band.
    return band


def _band(entries: np.ndarray, rows: slice) -> _Band | None:
    """Return some rows as a band, if each entry lies in a full column or on a full diagonal."""
    kinds = entries[rows]
    height = len(kinds)
    is_full = (kinds != _ZERO).all(0)
    if height == 1:  # A 1 with no neighbour needs no product.
        has_neighbour = np.convolve(np.pad(is_full, 1), [1, 0, 1], "valid") > 0
        is_full &= has_neighbour | (kinds[0] != _ONE)
    rest = np.where(is_full, _ZERO, kinds)
    diagonals = []
    for first_column in np.flatnonzero(rest[0]).tolist():
        diagonal_kinds = np.diagonal(rest, first_column)
        if np.count_nonzero(diagonal_kinds) < height:
            return None
        diagonals.append(_Diagonal(first_column, bool((diagonal_kinds == _ONE).all())))
    if np.count_nonzero(rest) > height * len(diagonals):
        return None
    return _Band(rows, diagonals, runs_of(is_full))


def runs_of(flags: np.ndarray) -> list[slice]:
    """Return the stretches in which all flags are set."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]
