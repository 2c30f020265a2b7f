"""The gradient of the log-likelihood in the arrays of a system, by one backward pass.

It is the disturbance smoother. Let w = G v be a step's whitened innovations, and r and N be as in
`backward.py`. The carry is r, and B = r' r - N, which is twice the gradient in the next P:

    u = w - r K'        E = w' r - K B        S = w' u - K E' - I        Y = E T + S G Z / 2
    r <- r T + u G Z    B <- T' B T + Z' G' Y + Y' G Z

    d(R Q R') = B / 2    dc = r    dT = B T P+ + r' a+
    dH = G' S G / 2      dd = u G  dZ = G' ((E T + S G Z) P + u' a)

Here a and P are the predicted moments, and a+ and P+ the filtered ones. Each mean is a function
`[1, b] @ mean` of the diffuse part, over whose posterior the products are averaged. So every mean
is first multiplied by a matrix C with C' C = E([1, b]' [1, b]). Its first row is then its
expectation, and the plain product of two means is the expected one.

Only the gradients in T and Z need the moments, and only in the columns that can move.

The same pass can sum the smoothed moments that EM needs. With r and B those before the step,

    E(x | y) = a + r P        E(x' x | y) = a' (a + r P) + P (r' a + B P + I)
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jssm.kalman import diffuse, forward, loops
from jssm.kalman.forward import AugmentedState, ForwardPass
from jssm.kalman.gain import Gain
from jssm.kalman.lanes.stages import at_once
from jssm.kalman.linalg import matmul, symmetric
from jssm.kalman.movable import Movable, entries, placed
from jssm.kalman.start import start
from jssm.kalman.timeline import Matrices, Observed, is_affordable, scan_steps

Gradients = dict[str, Array]  # by the name of the array


class _Adjoint(NamedTuple):
    """What the later steps pass back."""

    r: Array  # (1 + diffuse, states)
    B: Array  # (states, states)
    sums: Gradients  # in the arrays that are the same at every step


class _Step(NamedTuple):
    """What the backward pass reads of a step."""

    gain: Gain
    errors: Array  # C w: (1 + diffuse, outputs)
    predicted: AugmentedState  # in the columns that can move, and without C
    weight: Array | None


class _Span(NamedTuple):
    """Some steps of a long series."""

    varying: dict[str, Array]
    y: Array
    errors: Array
    weights: Array | None


def run(
    data: Observed,
    scale: Array,
    wanted: Collection[str],
    movable: Movable,
    weights: Array | None = None,
) -> tuple[ForwardPass, Gradients]:
    """Return the forward pass, and the gradients in the arrays of `Started` that are named.

    `scale` and `weights` are as in `likelihood.likelihood`. With weights, all columns must be
    movable, and the gradients are joined by the fields of `StateSums`.
    """
    forward_pass, matrices = _forward(data, movable), data.matrices
    first, records, rows = forward_pass.start, forward_pass.records, forward_pass.whitened.rows
    root = second_moment_root(forward_pass, scale)
    errors = forward.in_basis(root, rows.mT)
    varying, zeros = summed_apart(matrices, wanted, weights)

    def step(after: _Adjoint, now: Matrices, own: _Step) -> tuple[_Adjoint, Gradients]:
        r, B, found = _step(after, now, own, root, movable)
        sums = {name: total + found[name] for name, total in after.sums.items()}
        return at_once(_Adjoint(r, B, sums)), {name: found[name] for name in varying}

    last = _Adjoint(
        r=jnp.zeros_like(first.mean),
        B=jnp.zeros_like(first.cov),
        sums={name: entries(x, *movable.flags(name)) for name, x in zeros.items()},
    )
    steps = _Step(records.gain, errors, records.predicted, weights)
    needs_moments = weights is not None or not {"transition", "design"}.isdisjoint(wanted)
    if needs_moments and not is_affordable(sum(x.size for x in steps.predicted)):
        (r, B, sums), by_step = _back_in_spans(step, last, data, steps, movable)
    else:
        (r, B, sums), by_step = scan_steps(step, last, matrices, steps, reverse=True)
    found = {name: placed(x, *movable.flags(name)) for name, x in (sums | by_step).items()}
    return forward_pass, found | {"first_mean": matmul(root.T, r), "first_cov": B / 2}


def _forward(data: Observed, movable: Movable) -> ForwardPass:
    def movable_columns(state: AugmentedState) -> AugmentedState:
        return AugmentedState._make(entries(x, movable.columns) for x in state)

    return forward.run(*data, keep=movable_columns)


def _back_in_spans(
    step: Callable[[_Adjoint, Matrices, _Step], tuple[_Adjoint, Gradients]],
    last: _Adjoint,
    data: Observed,
    steps: _Step,
    movable: Movable,
) -> tuple[_Adjoint, Gradients]:
    """Scan backwards with the moments of only sqrt(time) steps at once, which are found again."""
    first, length = start(data.initial, data.matrices), len(data.y)
    width = math.isqrt(length)

    def in_spans(array: Array, filling: float = 0) -> Array:
        """Cut the time axis. The steps that fill the last span see nothing, and add nothing."""
        padding = [(0, -length % width)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, constant_values=filling).reshape(-1, width, *array.shape[1:])

    def filtered(state: AugmentedState, span: _Span) -> ForwardPass:
        own_first = first._replace(mean=state.mean, cov=state.cov)
        matrices = data.matrices.with_arrays(span.varying)
        return _forward(Observed(own_first, matrices, span.y), movable)

    def on(state: AugmentedState, span: _Span) -> tuple[AugmentedState, AugmentedState]:
        return filtered(state, span).end, state

    def back(after: _Adjoint, inputs: tuple[AugmentedState, _Span]) -> tuple[_Adjoint, Gradients]:
        state, span = inputs
        records = filtered(state, span).records
        own_steps = _Step(records.gain, span.errors, records.predicted, span.weights)
        matrices = data.matrices.with_arrays(span.varying)
        return scan_steps(step, after, matrices, own_steps, reverse=True)

    varying, weights = jax.tree.map(in_spans, (data.matrices.varying(), steps.weight))
    spans = _Span(varying, in_spans(data.y, jnp.nan), in_spans(steps.errors), weights)
    _, states = loops.scan(on, AugmentedState(first.mean, first.cov), spans)
    adjoint, by_step = loops.scan(back, last, (states, spans), reverse=True)
    return adjoint, {name: x.reshape(-1, *x.shape[2:])[:length] for name, x in by_step.items()}


def _step(
    after: _Adjoint, now: Matrices, own: _Step, root: Array, movable: Movable
) -> tuple[Array, Array, Gradients]:
    """Return r and B before a step, and the gradients in its arrays."""
    (r, B, _), T, Z, w = after, now.T, now.Z, own.errors
    G, K = own.gain.whitener, own.gain.gain
    u, E = w - matmul(r, K.T), matmul(w.T, r) - matmul(K, B)
    u, E, on_y, BT = at_once((u, E, matmul(u, G), B @ T))
    S = matmul(w.T, u) - matmul(K, E.T) - jnp.eye(len(G), dtype=G.dtype)
    on_F = matmul(G.T, matmul(S, G)) / 2
    Y = matmul(G.T, E) @ T + on_F @ Z

    mean, cov = own.predicted
    mean, M = matmul(root, mean), entries(own.gain.own, movable.columns)
    filtered_mean, filtered_cov = mean + matmul(w, M), cov - matmul(own.gain.own.T, M)
    B_rows, r_rows = entries(B, movable.rows, None), entries(r, movable.rows).T
    found = {
        "transition": matmul(B_rows, T @ filtered_cov) + matmul(r_rows, filtered_mean),
        "design": matmul(Y + on_F @ Z, cov) + matmul(on_y.T, mean),
        "noise_cov": entries(B, movable.noisy, movable.noisy) / 2,
        "obs_cov": on_F,
        "state_intercept": r[0] * root[0, 0],
        "obs_intercept": on_y[0] * root[0, 0],
        "y": -on_y[0] * root[0, 0],
    }
    B = symmetric(T.T @ BT + 2 * matmul(now.design.T, Y))
    r = r @ T + matmul(on_y, now.design)
    if own.weight is not None:
        smoothed, spread = mean + matmul(r, cov), matmul(r.T, mean) + matmul(B, cov)
        products = matmul(mean.T, smoothed) + matmul(cov, spread) + cov
        found |= weighted(own.weight, smoothed[0], products)
    return r, B, found


def weighted(weight: Array, mean: Array, products: Array) -> Gradients:
    """Return what one step adds to the fields of `StateSums`."""
    return {"states": jnp.outer(weight, mean), "products": weight[:, None, None] * products}


def summed_apart(
    matrices: Matrices, wanted: Collection[str], weights: Array | None
) -> tuple[set[str], Gradients]:
    """Return the names of the gradients that each step has, and zeros for those that are summed."""
    varying = {*wanted} & {"y", *matrices.varying()}
    constant = {*wanted} & {*Matrices._fields} - varying
    zeros = {name: jnp.zeros_like(getattr(matrices, name)) for name in constant}
    if weights is not None:
        square = jnp.zeros(matrices.transition.shape[-2:], weights.dtype)
        zeros |= weighted(jnp.zeros(weights.shape[1], weights.dtype), square[0], square)
    return varying, zeros


def second_moment_root(forward_pass: ForwardPass, scale: Array) -> Array:
    """Return C. If every covariance is multiplied by `scale`, means count less by its root."""
    posterior, scale = forward_pass.posterior, forward_pass.terms.scale_or_best(scale)
    weights = jnp.append(lax.rsqrt(scale), ~posterior.open)
    return weights[:, None] * diffuse.change_of_basis(posterior)
