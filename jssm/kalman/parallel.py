"""The filter by associative scans, whose depth is logarithmic in the length.

About any reference covariance P0, one step of the Riccati recursion is exactly

    P0 + X  ->  f(P0) + L X (I + J X)^-1 L'

with the L and J = Z' F^-1 Z of P0. Maps of this form compose into maps of this form (Sarkka and
Garcia-Fernandez 2021). A reference that is positive definite makes them exist when H is singular.
Given the covariances, the means and the smoother are affine recursions, which compose too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import diffuse, forward, gain, loops
from jssm.kalman.forward import AugmentedState, ForwardPass, Learning
from jssm.kalman.linalg import diagonal, negligible, precise, solve, symmetric, triangle
from jssm.kalman.start import reference_variances, start
from jssm.kalman.system import Initial
from jssm.kalman.timeline import (
    Matrices,
    Start,
    each_step,
    index_tree,
    prepend,
    scan_steps,
)
from jssm.typing import Tree

_Inputs = TypeVar("_Inputs")
_Rows = TypeVar("_Rows", Array, None)
_Squares = TypeVar("_Squares", Array, None)


def run(initial: Initial | Start | None, matrices: Matrices, y: Array) -> ForwardPass:
    """Filter `y`."""
    if len(y) == 0:
        return forward.run(initial, matrices, y)
    first = start(initial, matrices)
    y = y.astype(first.mean.dtype)
    covs = _covariances(first.cov, matrices, ~jnp.isnan(y), first.state_weights)

    def from_zero(now: Matrices, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        moved, record = forward.step(
            AugmentedState(jnp.zeros_like(first.mean), inputs[0]),
            now,
            inputs[1],
            first.state_weights,
        )
        return gain.closed_loop(record.gain, now)[0], moved.mean

    closed_loops, offsets = each_step(from_zero, matrices, (covs[:-1], y))
    offsets = offsets.at[0].add(first.mean @ closed_loops[0].T)
    states = AugmentedState(prepend(first.mean, accumulate(closed_loops, offsets, None)[0]), covs)

    def record(now: Matrices, inputs: tuple[AugmentedState, Array]) -> forward.StepRecord:
        return forward.step(inputs[0], now, inputs[1], first.state_weights)[1]

    records = each_step(record, matrices, (index_tree(states, slice(-1)), y))
    return forward.complete_pass(first, records, index_tree(states, -1), matrices, y)


def accumulate(
    closed_loops: Array, rows: _Rows, squares: _Squares, reverse: bool = False
) -> tuple[_Rows, _Squares]:
    """Run r <- r L' + rows[t] and N <- L N L' + squares[t] from zero. Either may be None."""

    def compose(early: tuple[Array, ...], late: tuple[Array, ...]) -> tuple[Array | None, ...]:
        L = late[0]
        r = None if rows is None else early[1] @ L.mT + late[1]
        return L @ early[0], r, None if squares is None else L @ early[2] @ L.mT + late[2]

    return lax.associative_scan(compose, (closed_loops, rows, squares), reverse=reverse)[1:]


def _steps(
    covs: Array, matrices: Matrices, observed: Array, state_weights: Array
) -> tuple[Array, ...]:
    """Return f(P), L and G Z for each step's own P."""

    def step(now: Matrices, inputs: tuple[Array, Array]) -> tuple[Array, ...]:
        cov, step_gain = gain.step(inputs[0], now, inputs[1], state_weights)
        return cov, *gain.closed_loop(step_gain, now)

    return each_step(step, matrices, (covs, observed))


@jax.custom_jvp
def _covariances(first: Array, matrices: Matrices, observed: Array, state_weights: Array) -> Array:
    """Return the predicted covariances, that of the step after the last included."""
    later = matrices.noise_cov + jnp.diag(reference_variances(matrices))
    reference = prepend(first, jnp.broadcast_to(later, (len(observed), *first.shape)))
    moved, closed_loops, designs = _steps(reference[:-1], matrices, observed, state_weights)
    maps = closed_loops, moved - reference[1:], designs.mT @ designs
    covs = prepend(first, reference[1:] + lax.associative_scan(jax.vmap(_compose), maps)[1])

    # An output with no noise at all can make the maps singular. The plain scan then takes over.
    moved = _steps(covs[:-1], matrices, observed, state_weights)[0]
    spread = jnp.sqrt(jnp.abs(diagonal(moved)))
    spread += jnp.where(spread.any(1, keepdims=True), 0.01 * spread.max(0), 0)
    size = spread[:, None] * spread[..., None]
    consistent = (jnp.abs(moved - covs[1:]) <= 100 * negligible(covs) * size).all()

    def step(cov: Array, now: Matrices, observed: Array) -> tuple[Array, Array]:
        return (gain.step(cov, now, observed, state_weights)[0],) * 2

    return loops.if_needed(
        ~consistent, lambda: prepend(first, scan_steps(step, first, matrices, observed)[1]), covs
    )


@_covariances.defjvp
@precise
def _covariances_jvp(
    primals: tuple[Array, Matrices, Array, Array], tangents: tuple[Array, Matrices, Array, Array]
) -> tuple[Array, Array]:
    """Differentiate the recursion itself: dP[t+1] = L dP[t] L' + the step's own change."""
    _, matrices, observed, state_weights = primals
    covs = _covariances(*primals)
    (_, closed_loops, _), (own, _, _) = jax.jvp(
        lambda matrices: _steps(covs[:-1], matrices, observed, state_weights),
        (matrices,),
        (tangents[1],),
    )
    changes = accumulate(prepend(closed_loops[0], closed_loops), None, prepend(tangents[0], own))[1]
    return covs, changes


def _compose(early: tuple[Array, ...], late: tuple[Array, ...]) -> tuple[Array, ...]:
    """Compose maps X -> C + L X (I + J X)^-1 L', each given as (L, C, J)."""
    (L1, C1, J1), (L2, C2, J2) = early, late
    L, C = jnp.split(solve(jnp.eye(len(L1), dtype=L1.dtype) + C1 @ J2, jnp.hstack([L1, C1])), 2, 1)
    return L2 @ L, symmetric(L2 @ C @ L2.T) + C2, symmetric(L1.T @ J2 @ L) + J1


def along_posterior(
    visit: Callable[[Matrices, Learning, _Inputs], Tree],
    forward_pass: ForwardPass,
    matrices: Matrices,
    inputs: _Inputs,
) -> Tree:
    """Do as `forward.along_posterior` does, from QR factors of all the rows up to each."""
    steps, outputs, width = forward_pass.whitened.rows.shape
    if width == 1 or steps == 0:
        return forward.along_posterior(visit, forward_pass, matrices, inputs)
    rows = forward_pass.whitened.rows.reshape(steps * outputs, 1, width)
    merge = jax.vmap(lambda early, late: triangle(jnp.vstack([early, late])))
    factors = lax.associative_scan(
        merge, jnp.pad(lax.stop_gradient(rows), ((0, 0), (0, width - 1), (0, 0)))
    )
    scales = jnp.repeat(jnp.sqrt(jnp.cumsum(forward_pass.whitened.scale, axis=0)), outputs, axis=0)
    after, row_terms = jax.vmap(diffuse.solve)(factors, scales, jnp.cumsum(rows.mT @ rows, axis=0))
    # Those are the sums of the terms so far.
    log_det, square, closed = (jnp.diff(x, prepend=0).reshape(steps, outputs) for x in row_terms)
    after = index_tree(after, slice(outputs - 1, None, outputs))
    before = index_tree(prepend(diffuse.flat(width - 1, rows), after), slice(-1))
    learning = Learning(before, after, diffuse.RowTerms(log_det, square, closed > 0))
    return each_step(lambda now, own: visit(now, *own), matrices, (learning, inputs))
