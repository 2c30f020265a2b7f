"""Cutting a batch of series into chunks of one shape, and putting their results together."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import jax
import numpy as np

from jssm import moved
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree, Tree


def split(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Cut `rows` into pieces of at most `size`."""
    return [rows[i : i + size] for i in range(0, len(rows), size)]


def filled(rows: np.ndarray, fewest: int) -> np.ndarray:
    """Return `rows`, repeated as far as it takes to make a chunk of `fewest`."""
    return np.resize(rows, max(len(rows), fewest))


def count_of(tree: PyTree) -> int:
    """Return the length of the first axis, which all arrays of a pytree share."""
    return len(jax.tree.leaves(tree)[0])


def call_all(function: Callable[..., PyTree], arguments: PyTree, width: int, fewest: int) -> PyTree:
    """Apply a vmapped function to all series, in chunks of from `fewest` to `width` of them."""
    parts = []
    for rows in split(np.arange(count_of(arguments)), width):
        results = function(*index_tree(arguments, filled(rows, fewest)))
        parts.append(index_tree(results, slice(len(rows))))
    return joined(parts)


def joined(parts: Iterable[Tree]) -> Tree:
    """Return the results of some parts of a batch, one after another."""
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def put(tree: PyTree, index: np.ndarray | tuple[np.ndarray, ...], values: PyTree) -> None:
    """Assign to every array of a pytree along its first axis."""
    for target, source in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        target[index] = source


def stored(results: Tree | None, count: int, rows: np.ndarray, part: Tree) -> Tree:
    """Put some series' results among those of all `count`, which the first call allocates."""
    if results is None:
        results = index_tree(part, np.zeros(count, int))
    put(results, rows, part)
    return results


__getattr__ = moved.finder_of_classes(__name__)
