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
from jssm.kalman.native.calls import Argument, Sizes, Spec, call
from jssm.kalman.native.twin import Twin
from jssm.kalman.schur import less_regression
from jssm.typing import PyTree


class RealPoles(NamedTuple):
    """Each step's T in closed form, which the filter works out as it goes.

    With x = rates[i] gaps[t], row i of T is exp(-x) times a polynomial in x.
    """

    rates: Array  # (states,), which are positive
    coefficients: Array  # (powers, states, states), from the power 0; they have no derivative
    gaps: Array  # (time,)

    def transition(self, gap: Array) -> Array:
        """Return the T of one gap."""
        x, polynomial = (self.rates * gap)[:, None], self.coefficients[-1]
        for coefficient in self.coefficients[-2::-1]:
            polynomial = coefficient + x * polynomial
        return jnp.exp(-x) * polynomial


class Process(NamedTuple):
    """A stationary state of mean zero, and its one output."""

    transition: Array | RealPoles  # T: (time, states, states)
    cross_cov: Array  # c: (states,), the covariance of the state with the output
    design: Array  # z: (states,), which has no derivative
    noise: Array  # h: a number, or (time,)


def likelihood(process: Process, columns: Array, known: Terms, scale: Array) -> Likelihood:
    """Do as `schur.likelihood` does. The first of the `columns` is NaN at a missing step."""
    design, known, scale = lax.stop_gradient((process.design, known, scale))
    if isinstance(poles := process.transition, RealPoles):
        poles = poles._replace(coefficients=lax.stop_gradient(poles.coefficients))
        process = process._replace(transition=poles)
    return _twin(process._replace(design=design), columns, known, scale)


def _scan(process: Process, columns: Array, known: Terms, scale: Array) -> Likelihood:
    z, transition, seen = process.design, process.transition, ~jnp.isnan(columns[:, 0])
    # Unit variance keeps derivatives, which square F, inside the range of float32.
    unit = lax.stop_gradient(matmul(z, process.cross_cov) + process.noise.max())
    c, noise = process.cross_cov / unit, jnp.broadcast_to(process.noise / unit, seen.shape)

    def step(
        carry: tuple[Array, Array], inputs: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (means, D), (of_step, h, row, is_seen) = carry, inputs
        T = transition.transition(of_step) if isinstance(transition, RealPoles) else of_step
        g = c - matmul(D, z)
        F = jnp.where(is_seen, matmul(z, g) + h, 1)
        v = jnp.where(is_seen, row - matmul(means, z), 0)
        gain = jnp.where(is_seen, g / F, 0)
        means, D = means + jnp.outer(v, gain), D + jnp.outer(g, gain)
        return (matmul(means, T.T), symmetric(matmul(matmul(T, D), T.T))), (F, v)

    first = jnp.zeros((columns.shape[1], len(z)), z.dtype), jnp.zeros((len(z), len(z)), z.dtype)
    rows = jnp.where(seen[:, None], columns, 0) * lax.rsqrt(unit)
    of_steps = transition.gaps if isinstance(transition, RealPoles) else transition
    F, v = loops.scan(step, first, (of_steps, noise, rows, seen))[1]
    known = known._replace(log_det=known.log_det + seen.sum() * jnp.log(unit))
    return Likelihood.of(less_regression(F, v, known), scale)


def _native(arguments: PyTree, wanted: PyTree = None) -> tuple[Likelihood, PyTree]:
    (transition, cross_cov, design, noise), columns, known, scale = arguments
    has_poles = isinstance(transition, RealPoles)
    given: list[Argument] = [(cross_cov, 1), (design, 1), (noise, 0), (columns, 1)]
    given += [(known.observed - known.diffuse, 0), (scale, 0)]
    given += zip(transition, (1, 3, 0), strict=True) if has_poles else [(transition, 2)]
    name, results = "stationary_filter", [Spec((4,))]
    if wanted:
        name, in_transition = "stationary_filter_score", wanted[0].transition
        results += [Spec.like(cross_cov, 1), Spec.like(noise, 0), Spec.like(columns, 1, wanted[1])]
        if has_poles:
            results += [Spec(design.shape), Spec.like(transition.gaps, 0, in_transition.gaps)]
        else:
            results += [Spec.like(transition, 2, in_transition)]
    powers = len(transition.coefficients) if has_poles else 0
    sizes = Sizes(len(columns), len(design), columns=columns.shape[1], shocks=powers)
    terms, *slopes = call(name, sizes, given, results)
    total = known._replace(log_det=known.log_det + terms[2], squares=terms[3])
    if not wanted:
        return Likelihood.of(total, scale), None

    on_cross_cov, on_noise, on_columns, *on_steps = slopes
    on_transition: Array | RealPoles = on_steps[0]
    if has_poles:
        on_transition = RealPoles(on_steps[0], jnp.zeros_like(transition.coefficients), on_steps[1])
    on_process = Process(on_transition, on_cross_cov, jnp.zeros_like(design), on_noise)
    of_others = jax.tree.map(jnp.zeros_like, (known, scale))
    return Likelihood.of(total, scale), (on_process, on_columns, *of_others)


_twin = Twin(_scan, lambda *arguments: _native(arguments)[0], _native)
