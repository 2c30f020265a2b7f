"""The likelihood of a stationary state at uneven times, which needs no Q.

The state's own covariance S is the same at all times. So the filter can carry D = S - P, the part
that the data have explained, and no noise enters between two steps. With c = S z,

    g = c - D z    F = z' g + h    v = w[t] - z' a
    a <- T (a + g v / F)    D <- T (D + g g' / F) T'

F is a difference, and loses digits where it is far smaller than z' S z.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import loops
from jssm.kalman.forward import Terms
from jssm.kalman.likelihood import Likelihood
from jssm.kalman.linalg import matmul, symmetric
from jssm.kalman.native.calls import Sizes, Spec, call
from jssm.kalman.native.twin import Twin
from jssm.kalman.schur import less_regression
from jssm.typing import PyTree


class Process(NamedTuple):
    """A stationary state of mean zero, and its one output."""

    transition: Array  # T: (time, states, states)
    cross_cov: Array  # c: (states,), the covariance of the state with the output
    design: Array  # z: (states,), which has no derivative
    noise: Array  # h: a number, or (time,)


def likelihood(process: Process, columns: Array, known: Terms, scale: Array) -> Likelihood:
    """Do as `schur.likelihood` does. The first of the `columns` is NaN at a missing step."""
    design, known, scale = lax.stop_gradient((process.design, known, scale))
    return _twin(process._replace(design=design), columns, known, scale)


def _scan(process: Process, columns: Array, known: Terms, scale: Array) -> Likelihood:
    z, seen = process.design, ~jnp.isnan(columns[:, 0])
    # Unit variance keeps derivatives, which square F, inside the range of float32.
    unit = lax.stop_gradient(matmul(z, process.cross_cov) + process.noise.max())
    c, noise = process.cross_cov / unit, jnp.broadcast_to(process.noise / unit, seen.shape)

    def step(
        carry: tuple[Array, Array], inputs: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (means, D), (T, h, row, is_seen) = carry, inputs
        g = c - matmul(D, z)
        F, v = (
            jnp.where(is_seen, matmul(z, g) + h, 1),
            jnp.where(is_seen, row - matmul(means, z), 0),
        )
        gain = jnp.where(is_seen, g / F, 0)
        means, D = means + jnp.outer(v, gain), D + jnp.outer(g, gain)
        return (matmul(means, T.T), symmetric(matmul(matmul(T, D), T.T))), (F, v)

    first = jnp.zeros((columns.shape[1], len(z)), z.dtype), jnp.zeros((len(z), len(z)), z.dtype)
    rows = jnp.where(seen[:, None], columns, 0) * lax.rsqrt(unit)
    F, v = loops.scan(step, first, (process.transition, noise, rows, seen))[1]
    known = known._replace(log_det=known.log_det + seen.sum() * jnp.log(unit))
    return Likelihood.of(less_regression(F, v, known), scale)


def _native(arguments: PyTree, wanted: PyTree = None) -> tuple[Likelihood, PyTree]:
    process, columns, known, scale = arguments
    given = [*zip(process, (2, 1, 1, 0), strict=True), (columns, 1)]
    given += [(known.observed - known.diffuse, 0), (scale, 0)]
    name, results = "stationary_filter", [Spec((4,))]
    if wanted:
        name = "stationary_filter_score"
        results += [
            Spec.like(process.transition, 2, wanted[0].transition),
            Spec.like(process.cross_cov, 1),
            Spec.like(process.noise, 0),
            Spec.like(columns, 1, wanted[1]),
        ]
    sizes = Sizes(len(columns), len(process.design), columns=columns.shape[1])
    terms, *slopes = call(name, sizes, given, results)
    total = known._replace(log_det=known.log_det + terms[2], squares=terms[3])
    if not wanted:
        return Likelihood.of(total, scale), None
    transition, cross_cov, noise, on_columns = slopes
    on_process = Process(transition, cross_cov, jnp.zeros_like(process.design), noise)
    of_others = jax.tree.map(jnp.zeros_like, (known, scale))
    return Likelihood.of(total, scale), (on_process, on_columns, *of_others)


_twin = Twin(_scan, lambda *arguments: _native(arguments)[0], _native)
