"""The filter by associative scans, whose depth is logarithmic in the length.

About any reference covariance P0, one step of the Riccati recursion is exactly

    P0 + X  ->  f(P0) + L X (I + J X)^-1 L'

with the L and J = Z' F^-1 Z of P0. Maps of this form compose into maps of this form (Sarkka and
Garcia-Fernandez 2021). A reference that is positive definite makes them exist when H is singular.
Given the covariances, the means and the smoother are affine recursions, which compose too.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import diffuse, forward, gain
from jssm.kalman.forward import Pass, State
from jssm.kalman.linalg import diagonal, negligible, precise, solve, symmetric, triangle
from jssm.kalman.start import reference_variances, start
from jssm.kalman.system import Initial
from jssm.kalman.timeline import Matrices, each_step, if_needed, pick, prepend, walk


def run(initial: Initial | None, matrices: Matrices, y: Array) -> Pass:
    """Filter `y`."""
    if len(y) == 0:
        return forward.run(initial, matrices, y)
    first = start(initial, matrices)
    y = y.astype(first.mean.dtype)
    covs = _covariances(first.cov, matrices, ~jnp.isnan(y), first.reach)

    def from_zero(now: Matrices, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        moved, record = forward.step(
            State(jnp.zeros_like(first.mean), inputs[0]), now, inputs[1], first.reach
        )
        return gain.closed_loop(record.gain, now)[0], moved.mean

    loops, offsets = each_step(from_zero, matrices, (covs[:-1], y))
    offsets = offsets.at[0].add(first.mean @ loops[0].T)
    states = State(prepend(first.mean, accumulate(loops, offsets, None)[0]), covs)

    def record(now: Matrices, inputs: tuple[State, Array]) -> forward.Record:
        return forward.step(inputs[0], now, inputs[1], first.reach)[1]

    records = each_step(record, matrices, (pick(states, slice(-1)), y))
    return forward.conclude(first, records, pick(states, -1), matrices, y)


def accumulate(loops: Array, rows: Any, squares: Any, reverse: bool = False) -> tuple[Any, Any]:
    """Run r <- r L' + rows[t] and N <- L N L' + squares[t] from zero. Either may be None."""

    def compose(early: Any, late: Any) -> Any:
        L = late[0]
        r = None if rows is None else early[1] @ L.mT + late[1]
        return L @ early[0], r, None if squares is None else L @ early[2] @ L.mT + late[2]

    return lax.associative_scan(compose, (loops, rows, squares), reverse=reverse)[1:]


def _steps(covs: Array, matrices: Matrices, observed: Array, reach: Array) -> tuple[Array, ...]:
    """Return f(P), L and G Z for each step's own P."""

    def step(now: Matrices, inputs: tuple[Array, Array]) -> tuple[Array, ...]:
        cov, found = gain.step(inputs[0], now, inputs[1], reach)
        return cov, *gain.closed_loop(found, now)

    return each_step(step, matrices, (covs, observed))


@jax.custom_jvp
def _covariances(first: Array, matrices: Matrices, observed: Array, reach: Array) -> Array:
    """Return the predicted covariances, that of the step after the last included."""
    later = matrices.noise_cov + jnp.diag(reference_variances(matrices))
    reference = prepend(first, jnp.broadcast_to(later, (len(observed), *first.shape)))
    moved, loops, designs = _steps(reference[:-1], matrices, observed, reach)
    maps = loops, moved - reference[1:], designs.mT @ designs
    covs = prepend(first, reference[1:] + lax.associative_scan(jax.vmap(_compose), maps)[1])

    # An output with no noise at all can make the maps singular. The plain scan then takes over.
    moved = _steps(covs[:-1], matrices, observed, reach)[0]
    spread = jnp.sqrt(jnp.abs(diagonal(moved)))
    spread += jnp.where(spread.any(1, keepdims=True), 0.01 * spread.max(0), 0)
    size = spread[:, None] * spread[..., None]
    consistent = (jnp.abs(moved - covs[1:]) <= 100 * negligible(covs) * size).all()

    def step(cov: Array, now: Matrices, observed: Array) -> tuple[Array, Array]:
        return (gain.step(cov, now, observed, reach)[0],) * 2

    return if_needed(
        ~consistent, lambda: prepend(first, walk(step, first, matrices, observed)[1]), covs
    )


@_covariances.defjvp
@precise
def _covariances_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Differentiate the recursion itself: dP[t+1] = L dP[t] L' + the step's own change."""
    _, matrices, observed, reach = primals
    covs = _covariances(*primals)
    (_, loops, _), (own, _, _) = jax.jvp(
        lambda matrices: _steps(covs[:-1], matrices, observed, reach), (matrices,), (tangents[1],)
    )
    changes = accumulate(prepend(loops[0], loops), None, prepend(tangents[0], own))[1]
    return covs, changes


def _compose(early: tuple[Array, ...], late: tuple[Array, ...]) -> tuple[Array, ...]:
    """Compose maps X -> C + L X (I + J X)^-1 L', each given as (L, C, J)."""
    (L1, C1, J1), (L2, C2, J2) = early, late
    L, C = jnp.split(solve(jnp.eye(len(L1), dtype=L1.dtype) + C1 @ J2, jnp.hstack([L1, C1])), 2, 1)
    return L2 @ L, symmetric(L2 @ C @ L2.T) + C2, symmetric(L1.T @ J2 @ L) + J1


def posterior_path(done: Pass) -> tuple[diffuse.Posterior, Array]:
    """Return what `forward.posterior_path` does, from QR factors of all the rows up to each."""
    steps, outputs, width = done.evidence.rows.shape
    if width == 1 or steps == 0:
        return forward.posterior_path(done)
    rows = done.evidence.rows.reshape(steps * outputs, 1, width)
    merge = jax.vmap(lambda early, late: triangle(jnp.vstack([early, late])))
    factors = lax.associative_scan(
        merge, jnp.pad(lax.stop_gradient(rows), ((0, 0), (0, width - 1), (0, 0)))
    )
    scales = jnp.repeat(jnp.sqrt(jnp.cumsum(done.evidence.scale, axis=0)), outputs, axis=0)
    after, surprise = jax.vmap(diffuse.solve)(factors, scales, jnp.cumsum(rows.mT @ rows, axis=0))
    closed = jnp.diff(surprise.diffuse, prepend=0) > 0
    return pick(after, slice(outputs - 1, None, outputs)), closed.reshape(steps, outputs)
