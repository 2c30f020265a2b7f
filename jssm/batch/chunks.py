"""Cutting a batch of series into chunks of one shape, and putting their results together."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np

from jssm.batch import devices
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree, Tree


class Task(NamedTuple):
    """Series of one padded length, to be run in chunks of one width."""

    rows: np.ndarray
    length: int
    width: int


def tasks(buckets: Iterable[tuple[int, np.ndarray]], numbers: Callable[[int], int]) -> list[Task]:
    """Cut groups of series into single chunks, given the floats that a padded length needs."""
    widths = [(length, rows, devices.width(len(rows), numbers(length))) for length, rows in buckets]
    return [Task(part, n, width) for n, rows, width in widths for part in split(rows, width)]


def put(tree: PyTree, index: np.ndarray | tuple[np.ndarray, ...], values: PyTree) -> None:
    """Assign to every array of a pytree along its first axis."""
    for target, source in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        target[index] = source


def stored(results: Tree | None, count: int, rows: np.ndarray, part: Tree) -> Tree:
    """Put some series' results among those of all `count`, which the first call allocates."""
    results = index_tree(part, np.zeros(count, int)) if results is None else results
    put(results, rows, part)
    return results


def call_all(function: Callable[..., PyTree], arguments: PyTree, width: int, fewest: int) -> PyTree:
    """Apply a vmapped function to all items, in chunks. Items are repeated to make `fewest`."""

    def call(index: np.ndarray) -> PyTree:
        result = function(*index_tree(arguments, np.resize(index, max(len(index), fewest))))
        return jax.tree.map(lambda x: np.asarray(x)[: len(index)], result)

    parts = map(call, split(np.arange(len(jax.tree.leaves(arguments)[0])), width))
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


def split(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Cut `rows` into pieces of at most `size`."""
    return [rows[i : i + size] for i in range(0, len(rows), size)]
