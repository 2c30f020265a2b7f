"""Running a recursion on a system with many outputs, by way of one that has few at each step.

The outputs are made independent, by one factorisation of H, and then collapsed. That is inexact if
some are nearly free of noise, if they leave a state all but unseen, or if H has covariances and a
step has only some of its values. The recursion then takes the outputs in turns, or as they are.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.kalman import loops
from jssm.kalman.forward import Terms
from jssm.kalman.linalg import collinear_share, diagonal, negligible, whiten_outside_scans
from jssm.kalman.many_outputs import collapse, turns
from jssm.kalman.movable import entries, placed
from jssm.kalman.native import library
from jssm.kalman.sparsity import Sparsity
from jssm.kalman.start import start
from jssm.kalman.substitution import is_differentiated, moving_zero
from jssm.kalman.timeline import Matrices, Observed, noiseless_outputs
from jssm.typing import Tree


class Reduced(NamedTuple):
    """A system and data that say of the states all that the given ones do.

    Attributes:
        seen: where its values are not NaN.
        turns: how many of its steps make one of the given system. The state moves at the last.
        rest: what the given likelihood has beyond its own.
        collinear: True if some output is all but fixed by others, which its own steps may not show.
        errors: if the outputs were collapsed, a function from the smoothed states to the given
            outputs' smoothing errors.
    """

    data: Observed
    seen: Array
    turns: int
    rest: Terms
    collinear: Array
    errors: Callable[[Array], Array] | None = None

    @property
    def last_turns(self) -> slice:
        """Its steps that end those of the given system."""
        return slice(self.turns - 1, None, self.turns)


class _Independent(NamedTuple):
    """Outputs with independent noises and no intercept: G (y - d), where G H G' is diagonal."""

    y: Array
    design: Array  # in the columns of the loaded states
    variances: Array
    log_det: Array  # of G^-1 G^-T, summed over the steps that are observed
    whitener: Array | None  # G, or None for the identity
    takes_any_gaps: Array  # whether G is the identity. If not, a step must be whole or empty.
    is_exact: Array


def has_many_outputs(data: Observed) -> bool:
    """Tell whether `by_fewer_outputs` takes a system."""
    return data.matrices.obs_variances is not None and len(data.y) > 0


def by_fewer_outputs(
    recursion: Callable[[Reduced], Tree], data: Observed, seen: Array | None = None
) -> Tree:
    """Return a recursion's results, which must be the same for any `Reduced` form of the data.

    `seen` is as `observed` in `forward.run`.
    """
    data = data._replace(initial=start(data.initial, data.matrices))
    seen = ~jnp.isnan(data.y) if seen is None else seen
    outputs = _independent(data, seen)

    def by_collapse(has_one_information: bool) -> tuple[Tree, Array]:
        collapsed, is_exact = _collapsed(data, seen, outputs, has_one_information)
        return recursion(collapsed), is_exact

    if outputs.design.ndim == 2 and outputs.variances.ndim == 1:
        result, is_exact = loops.unless_needed(
            outputs.takes_any_gaps & ~_has_whole_steps(seen),
            functools.partial(by_collapse, has_one_information=True),
            functools.partial(by_collapse, has_one_information=False),
        )
    else:
        result, is_exact = by_collapse(has_one_information=False)
    # The fallback's gradient does its work again. Any history would be filled with zeros, even when
    # the fallback does not run.
    fallback = jax.checkpoint(lambda: recursion(_uncollapsed(data, seen)))
    return loops.unless_needed(~(outputs.is_exact & is_exact), lambda: result, fallback)


def _loaded(matrices: Matrices) -> np.ndarray:
    """Return which states the outputs may load on."""
    assert matrices.sparsity.many_outputs is not None
    return np.array(matrices.sparsity.many_outputs.loaded)


def _has_whole_steps(seen: Array) -> Array:
    """Tell whether each step has all its values or none."""
    return (seen == seen[:, :1]).all()


def _collapsed(
    data: Observed, seen: Array, outputs: _Independent, has_one_information: bool
) -> tuple[Reduced, Array]:
    """Return the collapsed system, and whether it is exact. It is finite even if it is not."""
    matrices, dtype, loaded = data.matrices, data.y.dtype, _loaded(data.matrices)
    state_noise = entries(matrices.noise_cov, loaded, loaded)
    is_noiseless = _is_noiseless(outputs.design, outputs.variances, state_noise)
    variances = jnp.where(is_noiseless, 1, outputs.variances)
    few = collapse.collapse(outputs.y, outputs.design, variances, seen, has_one_information)

    def errors(states: Array) -> Array:
        signal = collapse.times(entries(states, loaded), outputs.design.mT)
        own = jnp.where(seen, (outputs.y - signal) / variances, 0)
        return own if outputs.whitener is None else own @ outputs.whitener

    size = few.y.shape[1]
    few_matrices = matrices._replace(
        design=placed(few.design, loaded) if size < len(loaded) else few.design,
        obs_cov=jnp.eye(size, dtype=dtype),
        obs_intercept=jnp.zeros(size, dtype),
        noiseless=jnp.zeros(size, bool),
        sparsity=Sparsity(matrices.sparsity.transition),
        obs_variances=None,
        obs_covariances=None,
    )
    rest = jax.tree.map(jnp.sum, few.rest)
    rest = rest._replace(log_det=rest.log_det + outputs.log_det)
    # A NaN that comes of infinite data must not pass for a gap.
    few_y = jnp.where(jnp.isnan(few.y) & few.seen, jnp.inf, few.y)
    few_data = Observed(data.initial, few_matrices, few_y)
    is_exact = few.is_accurate.all() & ~(is_noiseless & seen).any()
    return Reduced(few_data, few.seen, 1, rest, jnp.array(False), errors), is_exact


def _independent(data: Observed, seen: Array) -> _Independent:
    """Return the outputs as they are if H is diagonal, and else whitened."""
    matrices, dtype = data.matrices, data.y.dtype
    variances, covariances = matrices.obs_variances, matrices.obs_covariances
    assert variances is not None
    y = jnp.where(seen, data.y - matrices.obs_intercept, 0)
    design, yes = entries(matrices.design, _loaded(matrices)), jnp.array(True)
    as_given = _Independent(y, design, variances, jnp.zeros((), dtype), None, yes, yes)
    if covariances is None:
        return as_given
    # A covariance of zero that is differentiated is still a covariance.
    is_diagonal = ~covariances.any() & ~is_differentiated(covariances)
    if variances.ndim > 1:
        return as_given._replace(is_exact=is_diagonal)

    def whitened() -> _Independent:
        everything, floor = jnp.ones(len(variances), bool), negligible(variances) * variances
        G, log_det, used = whiten_outside_scans(matrices.obs_cov, everything, floor)
        is_sound = used & (diagonal(G) ** 2 * variances * collinear_share(G) < 1)
        # The gradient in d is then summed over the steps before G is applied, and not after.
        d = matrices.obs_intercept
        centred = jnp.where(seen, data.y - lax.stop_gradient(d), 0)
        return as_given._replace(
            y=centred @ G.T - moving_zero.bind(d) @ G.T,
            design=G @ design,
            variances=jnp.ones_like(variances),
            log_det=log_det * seen[:, 0].sum(dtype=dtype),
            whitener=G,
            is_exact=is_sound.all() & _has_whole_steps(seen),
        )

    def unchanged() -> _Independent:
        return as_given._replace(whitener=jnp.eye(len(variances), dtype=dtype))

    outputs = loops.unless_needed(~is_diagonal, unchanged, whitened)
    return outputs._replace(takes_any_gaps=is_diagonal)


def _signal_variances(design: Array, state_noise: Array) -> Array:
    """Return the variance that one step's state noise gives each output."""
    return lax.stop_gradient(((design @ state_noise) * design).sum(-1))


def _is_noiseless(design: Array, variances: Array, state_noise: Array) -> Array:
    """Tell which outputs have next to no noise, beside that of the states."""
    return variances <= collinear_share(variances) * _signal_variances(design, state_noise)


def _uncollapsed(data: Observed, seen: Array) -> Reduced:
    """Return the system in the best form that is always exact."""
    matrices, zero = data.matrices, jnp.zeros((), data.y.dtype)
    variances, covariances = matrices.obs_variances, matrices.obs_covariances
    assert variances is not None
    nothing = Terms(zero, zero, zero, zero)
    # The native kernel itself takes one output at a time, but it wants the whole of H.
    if covariances is not None or (library.current() == "native" and variances.ndim == 1):
        # H is formed here, so that it takes no time unless it is used.
        obs_cov = variances[..., None] * jnp.eye(variances.shape[-1], dtype=zero.dtype)
        obs_cov += 0 if covariances is None else covariances
        noiseless = variances == 0 if covariances is None else noiseless_outputs(obs_cov)
        whole = matrices._replace(obs_cov=obs_cov, noiseless=noiseless)
        return Reduced(data._replace(matrices=whole), seen, 1, nothing, jnp.array(False))
    count = turns.count(matrices)
    in_turns = Observed(
        data.initial,
        turns.matrices_in_turns(matrices, len(data.y), count),
        turns.cut(data.y, count, jnp.nan),
    )
    return Reduced(in_turns, turns.cut(seen, count), count, nothing, _repeats(matrices, seen))


def _repeats(matrices: Matrices, seen: Array) -> Array:
    """Tell whether, at some step, the outputs without noise are linearly dependent."""
    assert matrices.obs_variances is not None
    design, variances, state_noise = lax.stop_gradient(
        (matrices.design, matrices.obs_variances, matrices.noise_cov)
    )
    is_exact = seen & _is_noiseless(design, variances, state_noise)
    signal = _signal_variances(design, state_noise)
    weights = jnp.where(is_exact, 1 / jnp.where(signal > 0, signal, 1), 0)
    return (collapse.rank(collapse.information(design, weights)) < is_exact.sum(1)).any()
