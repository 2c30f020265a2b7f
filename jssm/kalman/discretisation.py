"""The exact step of a linear stochastic differential equation, dx = F x dt + dW, Var(dW) = S dt.

    T(h) = exp(F h)        Q(h) = the integral of T(s) S T(s)' from 0 to h

Each gap is halved until |F| h is small. There Taylor's series give T and Q, with each entry
accurate to its own size. The halvings are then undone:

    Q(2h) = Q(h) + T(h) Q(h) T(h)'        T(2h) = T(h) T(h)

Nothing is inverted, so F may be singular. Unlike Van Loan's method, this never forms exp(-F h),
which overflows over a long gap.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm import checks
from jssm.errors import InputError
from jssm.kalman import loops
from jssm.kalman.linalg import symmetric
from jssm.kalman.native.calls import Argument, Sizes, Spec, call
from jssm.kalman.native.twin import Twin
from jssm.kalman.system import checked_array
from jssm.kalman.timeline import float_type, kernel
from jssm.typing import ArrayLike, PyTree

# The series have so many terms, and are used up to this value of |F| h.
_TERMS, _REACH = 20, 0.5
# The doublings go in rounds, and a round that no gap needs is skipped.
_MOST_DOUBLINGS, _DOUBLINGS_IN_ROUND = 96, 6
# Many gaps are taken in chunks of about so many matrix entries, which bounds a gradient's memory.
_CHUNK_ENTRIES = 2**14
# With more states than this, a product of matrices is quicker than a sum of products.
_FEW_STATES = 8


class Step(NamedTuple):
    """The T and Q of a step, each `(states, states)` after the axes of the gaps."""

    transition: Array
    state_cov: Array


def discretise(drift: ArrayLike, diffusion_cov: ArrayLike, dt: ArrayLike | None) -> Step:
    """Return the exact step of the linear SDE dx = drift x dt + dW, over each gap `dt`.

    It has derivatives of every order in all three arguments. The drift may be singular or stiff.

    Args:
        drift: `(states, states)`.
        diffusion_cov: the covariance of dW per unit of time, `(states, states)`. It may be
            singular.
        dt: a gap, or an array of them such as `(time,)`. None stands for 1, since `inputs.gap` is
            None on even steps. A gap of 0 gives the identity and no noise. One of `inf` gives the
            stationary covariance, or NaN if the drift is not stable.

    Returns:
        `transition` and `state_cov`, each `(states, states)` after the axes of `dt`.

    Example:
        >>> position_and_speed, pushes = [[0, 1], [0, 0]], [[0, 0], [0, 3]]
        >>> transition, state_cov = jssm.discretise(position_and_speed, pushes, 2.0)
        >>> transition.round(3).tolist(), state_cov.round(3).tolist()
        ([[1.0, 2.0], [0.0, 1.0]], [[8.0, 6.0], [6.0, 6.0]])
    """
    drift = checked_array("drift", drift)
    diffusion_cov = checked_array("diffusion_cov", diffusion_cov)
    gaps = checks.real_array("dt", 1 if dt is None else dt)
    if drift.ndim != 2 or drift.shape[0] != drift.shape[1] or drift.size == 0:
        raise InputError(
            f"drift must have shape (states, states), got {drift.shape}. Use jax.vmap for many."
        )
    if diffusion_cov.shape != drift.shape:
        raise InputError(
            f"diffusion_cov must have the shape of drift, {drift.shape}; got {diffusion_cov.shape}."
        )
    if not checks.is_traced(gaps) and not (np.asarray(gaps) >= 0).all():
        raise InputError(f"dt must be zero or positive, got {np.asarray(gaps).min()}.")
    # A gap that is given as a Python number takes the precision of the matrices.
    dtype = float_type(drift, diffusion_cov, () if isinstance(dt, int | float | None) else gaps)
    return _discretise(*(jnp.asarray(x, dtype) for x in (drift, diffusion_cov, gaps)))


@kernel()
def _discretise(drift: Array, diffusion_cov: Array, dt: Array) -> Step:
    sizes = lax.stop_gradient(jnp.abs(drift))
    norm = jnp.maximum(sizes.sum(0).max(), sizes.sum(1).max())
    norm = jnp.where(norm > 0, norm, 1)
    # From here on, time is counted in units in which |F| is 1.
    series = _taylor_series(drift / norm, symmetric(diffusion_cov) / norm)
    gaps = dt.reshape(-1) * norm
    # Of a program for all lengths, `is_stepwise` must see that no gap's step reads another gap.
    is_plain = jax.export.is_symbolic_dim(gaps.shape[0]) or gaps.size == 0
    found = _scan(series, gaps) if is_plain else _twin(series, gaps)
    return Step._make(x.reshape(*dt.shape, *drift.shape) for x in found)


def _taylor_series(drift: Array, diffusion_cov: Array) -> Step:
    """Return the coefficients of h, h^2 and so on in T and in Q, along a first axis."""

    def next_term(term: Step, order: Array) -> tuple[Step, Step]:
        moved = drift @ term.state_cov
        return Step(drift @ term.transition / order, (moved + moved.T) / order), term

    orders = jnp.arange(2, _TERMS + 2, dtype=drift.dtype)
    return loops.scan(next_term, Step(drift, diffusion_cov), orders)[1]


def _scan(series: Step, gaps: Array) -> Step:
    """Return the steps over some gaps, which are in units of 1 / |F|."""

    def steps_over(gaps: Array) -> Step:
        return Step._make(jnp.moveaxis(x, -1, 0) for x in _steps_of_chunk(series, gaps))

    count, shape = gaps.shape[0], series.transition.shape[1:]
    width = max(_CHUNK_ENTRIES // math.prod(shape), 1)
    if jax.export.is_symbolic_dim(count) or count <= 2 * width:
        return steps_over(gaps)
    chunks = jnp.pad(gaps, (0, -count % width)).reshape(-1, width)
    found = loops.each(jax.checkpoint(steps_over), chunks)
    return Step._make(x.reshape(-1, *shape)[:count] for x in found)


def _call(name: str, series: Step, gaps: Array, results: list[Spec], *more: Array) -> list[Array]:
    """Run a kernel of native/results/discretisation.h. `more` are matrices for each gap."""
    sizes = Sizes(len(gaps), series.transition.shape[1], columns=_TERMS, shocks=_MOST_DOUBLINGS)
    given: list[Argument] = [(x, 3) for x in series] + [(gaps, 0), (np.array(_REACH), 0)]
    return call(name, sizes, given + [(x, 2) for x in more], results)


def _native(series: Step, gaps: Array) -> Step:
    matrices = Spec(series.transition.shape[1:], len(gaps))
    return Step(*_call("discretise", series, gaps, [matrices, matrices]))


def _pull_back(arguments: PyTree, wanted: PyTree, transition: Array, seeds: PyTree) -> PyTree:
    series, gaps = arguments
    cotangents = [jnp.zeros_like(transition) if x is None else x for x in seeds]
    results = [Spec(x.shape) for x in series] + [Spec((), len(gaps), wanted[1])]
    *on_series, on_gaps = _call("discretise_gradient", series, gaps, results, *cotangents)
    return Step(*on_series), on_gaps


_twin = Twin(_scan, _native, pullback=_pull_back)


class _Doubled(NamedTuple):
    """A step that is being doubled."""

    transition: Array
    state_cov: Array
    # The diagonal of T - I. It keeps the digits of a slow state, whose T is within rounding of 1
    # over the short steps that a fast state needs.
    change: Array


def _steps_of_chunk(series: Step, gaps: Array) -> Step:
    """Do as `_scan` does, with the gaps on the last axis of the results."""
    needed = jnp.ceil(jnp.log2(jnp.maximum(lax.stop_gradient(gaps) / _REACH, 1)))
    is_endless, needed = needed > _MOST_DOUBLINGS, jnp.minimum(needed, _MOST_DOUBLINGS)
    short = jnp.where(is_endless, _REACH, gaps / 2**needed)

    powers = [short]
    while len(powers) < _TERMS:
        powers.append(powers[-1] * short)
    change, state_cov = (jnp.tensordot(x, jnp.stack(powers), (0, 0)) for x in series)
    eye = np.eye(len(change), dtype=bool)[..., None]
    step = _Doubled(change + eye, state_cov, _diagonal(change))

    def doubled_if_needed(step: _Doubled, done: Array) -> tuple[_Doubled, None]:
        pairs = zip(_doubled(step), step, strict=True)
        return _Doubled._make(jnp.where(done < needed, new, old) for new, old in pairs), None

    @jax.checkpoint
    def one_round(step: _Doubled, counts: Array) -> _Doubled:
        return loops.scan(doubled_if_needed, step, counts)[0]

    def round_if_needed(step: _Doubled, counts: Array) -> tuple[_Doubled, None]:
        is_needed = loops.any_along(counts[0] < needed)
        return loops.unless_needed(is_needed, lambda: step, lambda: one_round(step, counts)), None

    counts = jnp.arange(_MOST_DOUBLINGS, dtype=gaps.dtype).reshape(-1, _DOUBLINGS_IN_ROUND)
    transition, state_cov, _ = loops.scan(round_if_needed, step, counts)[0]
    # Beyond the last doubling, the result stands only if the first state is forgotten by then.
    is_lost = (is_endless & (transition != 0).any((0, 1))) | (gaps < 0)
    return Step._make(jnp.where(is_lost, jnp.nan, x) for x in (transition, state_cov))


def _doubled(step: _Doubled) -> _Doubled:
    T, Q, change = step
    eye = np.eye(len(T), dtype=bool)[..., None]
    spread = _product(_product(T, Q), T.swapaxes(0, 1))
    square, others = _product(T, T), jnp.where(eye, 0, T)
    change = change * (2 + change) + (others * others.swapaxes(0, 1)).sum(1)
    # Near 1 a diagonal entry is known best by its change, and else by itself.
    is_near_one = jnp.abs(change) < 0.5
    return _Doubled(
        transition=jnp.where(eye & is_near_one, 1 + change, square),
        state_cov=Q + (spread + spread.swapaxes(0, 1)) / 2,
        change=jnp.where(is_near_one, change, _diagonal(square) - 1),
    )


def _product(left: Array, right: Array) -> Array:
    if len(left) > _FEW_STATES:
        return jnp.einsum("ikt,kjt->ijt", left, right)
    return sum((left[:, k, None] * right[k] for k in range(1, len(left))), left[:, :1] * right[0])


def _diagonal(matrices: Array) -> Array:
    return jnp.stack([matrices[i, i] for i in range(len(matrices))])
