"""Steps of an optax optimiser on numbers that all series share, each step on a sample of them.

Those numbers are few, so the optimiser runs on the host, whichever devices evaluate them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jssm.batch import transfers
from jssm.typing import PyTree

if TYPE_CHECKING:
    import optax


class Evaluation(NamedTuple):
    """What some series say of a position."""

    losses: np.ndarray  # of each series of the batch: inf if it failed, NaN if it was not asked
    gradient: PyTree  # over those that did not fail


# Evaluates a position on some rows of the batch.
Objective = Callable[[PyTree, np.ndarray], Evaluation]


def descend(
    objective: Objective,
    optimizer: optax.GradientTransformation,
    position: PyTree,
    samples: Iterable[np.ndarray],
    may_search_lines: bool = True,
) -> Iterator[tuple[PyTree, Evaluation]]:
    """Yield a position and its evaluation for each sample of rows, with a step between each two.

    A line search must call the objective with plain numbers, so an optimiser that may have one
    runs with `jit` off, which is slower.
    """
    import optax  # slow to import

    optimizer = optax.with_extra_args_support(optimizer)
    with transfers.on_host():
        state, last = optimizer.init(position), None
    for rows in samples:
        if last is not None and _is_finite(last.evaluation.gradient):
            losses, gradient = last.evaluation
            mean_loss = _mean_loss_near(objective, last)
            with transfers.on_host(), jax.disable_jit(may_search_lines):
                updates, state = optimizer.update(
                    gradient,
                    state,
                    position,
                    value=mean_losses(losses[None])[0],
                    grad=gradient,
                    value_fn=mean_loss,
                )
                position = jax.device_get(optax.apply_updates(position, updates))
        last = _Visit(rows, objective(position, rows))
        yield position, last.evaluation


def samples(
    count: int, size: int, steps: int, generator: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield `size` of `count` rows, drawn at random, for the start and for each step."""
    for _ in range(steps + 1):
        yield np.sort(generator.choice(count, size, replace=False))


def mean_losses(table: np.ndarray) -> np.ndarray:
    """Return the mean loss of each position, from a table of `(positions, series)`.

    A failure counts as that series' worst loss at any position, so it can never lower a mean.
    """
    failed = np.isinf(table)
    worst = np.fmax.reduce(np.where(failed, np.nan, table))
    table = np.where(failed, worst, table)
    count = (~np.isnan(table)).sum(1)
    return np.where(count > 0, np.nansum(table, 1) / np.maximum(count, 1), np.inf)


class _Visit(NamedTuple):
    rows: np.ndarray
    evaluation: Evaluation


def _is_finite(tree: PyTree) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def _mean_loss_near(objective: Objective, visit: _Visit) -> Callable[[PyTree], PyTree]:
    """Return the mean loss of the series that a visit scored, as a line search wants it."""
    current = visit.evaluation.losses
    device, guard = jax.default_device.value, transfers.Guard.current()

    def value_and_gradient(position: PyTree) -> tuple[PyTree, PyTree]:
        # The optimiser runs under settings of its own, and the objective under the caller's.
        with jax.disable_jit(False), jax.default_device(device), guard.applied():
            losses, gradient = objective(jax.device_get(position), visit.rows)
        losses = np.where(np.isinf(current), np.nan, losses)
        return jnp.asarray(mean_losses(np.array([current, losses]))[1]), gradient

    @jax.custom_jvp
    def loss(position: PyTree) -> PyTree:
        return value_and_gradient(position)[0]

    @loss.defjvp
    def loss_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        value, gradient = value_and_gradient(*primals)
        slopes = jax.tree.map(jnp.vdot, gradient, *tangents)
        return value, sum(jax.tree.leaves(slopes))

    return loss
