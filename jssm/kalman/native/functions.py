"""A twin and its derivatives, each as a function of flat lists of one series' arrays.

Each has two bodies, by the scan and by the kernel. `twin.py` makes a JAX primitive of them.

    Results --- first derivative of a scalar ---> Scored --- its tangent ---> Curvature
       |
       +--- any other tangent ---> Tangent --- its transpose ---> Pullback
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman import loops
from jssm.typing import PyTree

_Result = TypeVar("_Result")
Indices = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Bodies(Generic[_Result]):
    """The ways to compute a function of pytrees of arrays, written for one series.

    Below, "flags" are the arguments' like, with True at the leaves that move. A derivative for
    which there is no native way comes from the scan.

    Attributes:
        scan: the definition.
        native: the same through the kernel, if that has it.
        score: for a function whose only derivative is that of its first result, a scalar. From
            the arguments and flags, it returns the results and the arguments' like with gradients.
        pullback: for any other function. From the arguments, flags, the first array of the results
            and the results' like with cotangents, it returns the arguments' like with gradients.
            A cotangent that is known to be zero is None.
        has_tangents: whether `jax.jvp` can go through `native`. A `pullback` implies that.
        may_lose_tangents: tells from the arguments and flags whether the kernel may give up on a
            tangent. It then gives NaN, and the scan is asked.
        scan_score: does as `score` does, by scans. It stands in for reverse-mode autodiff.
        has_curvature: False if the derivatives of `score` are to be those of `scan_score` as it is
            written. That also gives them to its other results.
        has_scalar_result: whether its only derivative is that of its first result, a scalar, though
            it has no `score`. The gradient of its scan then runs in lanes too.
        suits_cpu_lanes: False if each series picks its own rows, which a CPU does slowly in lanes.
    """

    scan: Callable[..., _Result]
    native: Callable[..., _Result] | None = None
    score: Callable[[PyTree, PyTree], tuple[_Result, PyTree]] | None = None
    pullback: Callable[[PyTree, PyTree, Array, PyTree], PyTree] | None = None
    has_tangents: bool = False
    may_lose_tangents: Callable[[PyTree, PyTree], bool] | None = None
    scan_score: Callable[[PyTree, PyTree], tuple[_Result, PyTree]] | None = None
    has_curvature: bool = True
    has_scalar_result: bool = False
    suits_cpu_lanes: bool = True

    def chosen(self, native: bool) -> Callable[..., _Result]:
        """Return the body that a back end runs."""
        return self.native if native and self.native else self.scan


class Function(abc.ABC):
    """A function of arrays. Each kind is a frozen dataclass, so it can key a cache."""

    @abc.abstractmethod
    def __call__(self, operands: Sequence[Array], native: bool) -> list[Array]:
        """Return the results, by the kernel or by the scan."""

    def as_tree(self, operands: Sequence[Array], native: bool) -> PyTree:
        """Return a pytree whose leaves are the results."""
        return self(operands, native)

    @property
    def linear_count(self) -> int:
        """In how many of its last operands it is linear, if it is a derivative along them."""
        return 0

    @property
    def suits_cpu_lanes(self) -> bool:
        """Whether a CPU is to run its scan in lanes, and not under plain vmaps."""
        return True


@dataclasses.dataclass(frozen=True)
class Results(Function):
    """The leaves of a twin's results, from those of its arguments."""

    bodies: Bodies[PyTree]
    structure: jax.tree_util.PyTreeDef

    def __call__(self, operands: Sequence[Array], native: bool) -> list[Array]:
        return jax.tree.leaves(self.as_tree(operands, native))

    def as_tree(self, operands: Sequence[Array], native: bool) -> PyTree:
        return self.bodies.chosen(native)(*self.arguments(operands))

    @property
    def suits_cpu_lanes(self) -> bool:
        return self.bodies.suits_cpu_lanes

    @property
    def leaf_count(self) -> int:
        """How many arrays the twin's arguments hold."""
        return self.structure.num_leaves

    def arguments(self, operands: Sequence[Array | jax.ShapeDtypeStruct]) -> PyTree:
        """Return the twin's arguments, whose leaves are the first operands."""
        return jax.tree.unflatten(self.structure, operands[: self.leaf_count])

    def flags(self, moving: Indices) -> PyTree:
        """Return the arguments' like, with True at some leaves."""
        return jax.tree.unflatten(self.structure, [i in moving for i in range(self.leaf_count)])

    def shapes(self, operands: Sequence[Array]) -> PyTree:
        """Return the results' like, with the shape and type of each."""
        plain = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands]
        return jax.eval_shape(self.bodies.chosen(native=True), *self.arguments(plain))


@dataclasses.dataclass(frozen=True)
class Scored(Function):
    """The results, followed by the gradients of the first in the `scored` leaves."""

    results: Results
    scored: Indices

    def __call__(self, operands: Sequence[Array], native: bool) -> list[Array]:
        results = self.results
        score = results.bodies.score if native else results.bodies.scan_score
        if score:
            values, gradients = score(results.arguments(operands), results.flags(self.scored))
            return jax.tree.leaves(values) + chosen(jax.tree.leaves(gradients), self.scored)

        def first(*leaves: Array) -> tuple[Array, list[Array]]:
            values = results(leaves, native=False)
            return values[0], values

        gradients, values = jax.grad(first, self.scored, has_aux=True)(*operands)
        return [*values, *gradients]


class Linear(Function):
    """A derivative. Its operands are the twin's leaves, and last those in which it is linear."""

    @abc.abstractmethod
    def transposed(self, seeded: Indices) -> Linear:
        """Return the transpose, which takes cotangents of the `seeded` results."""


@dataclasses.dataclass(frozen=True)
class Curvature(Linear):
    """A block of the first result's Hessian, times tangents of the leaves in `columns`."""

    results: Results
    rows: Indices
    columns: Indices

    @property
    def linear_count(self) -> int:
        return len(self.columns)

    def __call__(self, operands: Sequence[Array], native: bool) -> list[Array]:
        def gradients(leaves: Sequence[Array], native: bool) -> list[Array]:
            return Scored(self.results, self.rows)(leaves, native)[-len(self.rows) :]

        return _tangents(gradients, self.results, self.columns, operands, native)

    def transposed(self, seeded: Indices) -> Linear:
        return Curvature(self.results, self.columns, tuple(chosen(self.rows, seeded)))


@dataclasses.dataclass(frozen=True)
class Tangent(Linear):
    """The tangents of the results in `moved`, from those of the leaves in `moving`.

    The operand after the leaves is the first result, which the transpose may want.
    """

    results: Results
    moving: Indices
    moved: Indices

    @property
    def linear_count(self) -> int:
        return len(self.moving)

    def __call__(self, operands: Sequence[Array], native: bool) -> list[Array]:
        def values(leaves: Sequence[Array], native: bool) -> list[Array]:
            return chosen(self.results(leaves, native), self.moved)

        return _tangents(values, self.results, self.moving, operands, native)

    def transposed(self, seeded: Indices) -> Linear:
        return Pullback(self.results, self.moving, tuple(chosen(self.moved, seeded)))


@dataclasses.dataclass(frozen=True)
class Pullback(Linear):
    """The transpose of a `Tangent`."""

    results: Results
    moving: Indices
    moved: Indices

    @property
    def linear_count(self) -> int:
        return len(self.moved)

    def __call__(self, operands: Sequence[Array], native: bool) -> list[Array]:
        results, pullback = self.results, self.results.bodies.pullback
        *leaves, first_result = operands[: -self.linear_count]
        cotangents = list(operands[-self.linear_count :])
        if native and pullback:
            shapes, structure = jax.tree.flatten(results.shapes(leaves))
            nothing = [None] * len(shapes)
            seeds = jax.tree.unflatten(structure, replaced(nothing, self.moved, cotangents))
            flags = results.flags(self.moving)
            gradients = pullback(results.arguments(leaves), flags, first_result, seeds)
            return chosen(jax.tree.leaves(gradients), self.moving)

        def values(own: list[Array]) -> list[Array]:
            return chosen(results(replaced(leaves, self.moving, own), False), self.moved)

        return jax.vjp(values, chosen(leaves, self.moving))[1](cotangents)[0]

    def transposed(self, seeded: Indices) -> Linear:
        return Tangent(self.results, tuple(chosen(self.moving, seeded)), self.moved)


def _tangents(
    function: Callable[[Sequence[Array], bool], list[Array]],
    results: Results,
    moving: Indices,
    operands: Sequence[Array],
    native: bool,
) -> list[Array]:
    """Return the tangents of a function of a twin's leaves. The last operands are the leaves'."""
    leaves, changes = operands[: results.leaf_count], list(operands[-len(moving) :])

    def by(native: bool) -> list[Array]:
        def moved(own: list[Array]) -> list[Array]:
            return function(replaced(leaves, moving, own), native)

        return jax.jvp(moved, (chosen(leaves, moving),), (changes,))[1]

    tangents, may_lose = by(native), results.bodies.may_lose_tangents
    if native and may_lose and may_lose(results.arguments(leaves), results.flags(moving)):
        is_lost = jnp.stack([jnp.isnan(tangent).any() for tangent in tangents]).any()
        return loops.if_needed(is_lost, lambda: by(native=False), tangents)
    return tangents


def chosen(items: Sequence[PyTree], indices: Indices) -> list[PyTree]:
    """Return some items."""
    return [items[i] for i in indices]


def replaced(items: Sequence[PyTree], indices: Indices, new: Sequence[PyTree]) -> list[PyTree]:
    """Return the items with some of them replaced."""
    by_index = dict(zip(indices, new, strict=True))
    return [by_index.get(i, item) for i, item in enumerate(items)]
