"""Kim's smoother (1994), which goes backwards over the merged histories of the filter.

A history's probability is that of its later regimes, times the share that the filter gave its
oldest one. That takes later values to say nothing more of a regime than the regimes after it do,
which is exact wherever the filter is.

Kim smooths the states by the step of Rauch, Tung and Striebel. That inverts a covariance which is
singular in any ARMA model, and magnifies the error of the merging. So here the later values send
back their score r and their information N, as in `kalman/backward.py`:

    E(x) = a + P r    Var(x) = P - P (N - S) P

Over the next regimes, r and N are averaged, and S takes the spread of r. Each member of a merged
history has other moments, a + d and P + E, for which the same evidence gives

    A = (I + N E)^-1    r <- A (r - N d)    N <- A N    S <- A S A'

With diffuse states, P has a term in k, and all of these are series in 1 / k (Koopman 1997). Their
first axis holds the terms.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jssm.kalman import loops
from jssm.kalman.linalg import matmul, solve, symmetric
from jssm.kalman.native.twin import Twin
from jssm.kalman.switching import kim, normals
from jssm.kalman.switching.normals import Normal, Pivots
from jssm.kalman.switching.system import RegimeMatrices, SwitchingSystem, over_histories
from jssm.typing import PyTree


class Smoothed(NamedTuple):
    """Each step given all the data, for each history without its oldest regime."""

    probabilities: Array  # (time, histories / regimes)
    states: Normal  # (time, histories / regimes, ...)
    filtered: Array  # (time, histories): the probabilities given the data so far
    loglik: Array


class _Evidence(NamedTuple):
    """What the later values say of a state."""

    score: Array  # r: (terms, states, 1)
    information: Array  # N: (terms, states, states)
    spread: Array  # S: (terms, states, states)

    def through(self, matrix: Array) -> _Evidence:
        """Return what they say of x, if this state is `matrix @ x`. The matrix is a series too."""
        r, N, S = (_times(matrix.mT, x) for x in self)
        return _Evidence(r, _times(N, matrix), _times(S, matrix))


def by_regime(probabilities: Array, regimes: int) -> Array:
    """Add up the probabilities of histories, on a last axis, by their present regime."""
    return probabilities.reshape(*probabilities.shape[:-1], -1, regimes).sum(-2)


@Twin
def smooth(system: SwitchingSystem, y: Array) -> Smoothed:
    """Return the regimes and the states, given `y` of shape `(time, outputs)`."""
    last, records = kim.scan(system, y)
    regimes = system.regimes

    def earlier_regimes(later: Array, shares: Array) -> tuple[Array, tuple[Array, Array]]:
        own = later.reshape(-1, regimes).sum(1)
        return (shares * own).ravel(), (own, later)

    _, found = loops.scan(earlier_regimes, last.probabilities, records.shares, reverse=True)
    probabilities, with_next = found

    def earlier_states(
        later: _Evidence, now: RegimeMatrices, inputs: PyTree
    ) -> tuple[_Evidence, Normal]:
        members, pivots, merged, weights = inputs
        shares = normals.shares_of(weights.reshape(-1, regimes).T).T
        by_next = over_histories(lambda own, x: x.through(own.transition[None]), now, later)
        by_next = jax.tree.map(lambda x: x.reshape(*shares.shape, *x.shape[1:]), by_next)
        evidence = jax.vmap(_averaged)(by_next, shares)
        shared, whole = jax.tree.map(lambda x: jnp.concatenate([x] * regimes), (evidence, merged))
        of_members = jax.vmap(_of_member)(shared, whole, members)
        earlier = over_histories(_with_values, now, of_members, pivots)
        return earlier, jax.vmap(_smoothed)(evidence, merged)

    histories, directions, size = last.states.diffuse.shape
    none = jnp.zeros((histories, 3 if directions else 1, size, size), y.dtype)
    inputs = records.updated, records.pivots, records.merged, with_next
    _, states = system.scan(earlier_states, _Evidence(none[..., :1], none, none), inputs, True)
    return Smoothed(probabilities, states, records.filtered, last.loglik)


def _times(left: Array, right: Array) -> Array:
    """Multiply two series of matrices, as far as the longer one goes."""
    terms = []
    for order in range(max(len(left), len(right))):
        orders = [i for i in range(len(left)) if 0 <= order - i < len(right)]
        terms.append(sum(matmul(left[i], right[order - i]) for i in orders))
    return jnp.stack(terms)


def _averaged(by_next: _Evidence, shares: Array) -> _Evidence:
    r, N, S = (matmul(shares, x.reshape(len(x), -1)).reshape(x.shape[1:]) for x in by_next)
    spreads = jax.vmap(lambda x: _times(x, x.mT))(by_next.score - r)
    return _Evidence(r, N, S + (shares[:, None, None, None] * spreads).sum(0))


def _of_member(evidence: _Evidence, merged: Normal, member: Normal) -> _Evidence:
    r, N, S = evidence
    NE, eye = _times(N, (member.cov - merged.cov)[None]), jnp.eye(N.shape[-1], dtype=N.dtype)
    terms = [solve(eye + NE[0], eye)]
    for order in range(1, len(N)):
        known = sum(matmul(NE[i], terms[order - i]) for i in range(1, order + 1))
        terms.append(-matmul(terms[0], jnp.asarray(known)))
    A, d = jnp.stack(terms), (member.mean - merged.mean)[None, :, None]
    return _Evidence(
        _times(A, r - _times(N, d)), symmetric(_times(A, N)), _times(_times(A, S), A.mT)
    )


def _with_values(now: RegimeMatrices, evidence: _Evidence, pivots: Pivots) -> _Evidence:
    """Add a step's own values, from the last to the first, as elements of the vector [y, x]."""
    (outputs, states), terms = now.design.shape, len(evidence.score)
    eye = jnp.eye(outputs + states, dtype=now.design.dtype)

    def take_back(evidence: _Evidence, inputs: tuple[Array, Pivots]) -> tuple[_Evidence, None]:
        unit, pivot = inputs
        r, N, S = evidence.through(
            jnp.stack([eye, 0 * eye])[:terms] - pivot.gains[:terms, :, None] * unit
        )
        on_element = pivot.precisions[:terms, None, None] * unit[:, None]
        return _Evidence(r + on_element * pivot.error, N + on_element * unit, S), None

    joint = evidence.through(eye[None, outputs:])
    joint, _ = loops.scan(take_back, joint, (eye[:outputs], pivots), reverse=True)
    return joint.through(jnp.vstack([now.design, eye[outputs:, outputs:]])[None])


def _smoothed(evidence: _Evidence, filtered: Normal) -> Normal:
    (mean, P, D), (r, N, S) = filtered, evidence
    if len(D) == 0:
        return Normal(mean + matmul(P, r[0, :, 0]), P - matmul(matmul(P, N[0] - S[0]), P), D)
    # P is k times this series, so the finite terms come one and two places later.
    over_k = jnp.stack([matmul(D.T, D), P])
    cov = P - _times(_times(over_k, N - S), over_k)[2]
    is_seen = matmul(matmul(D, N[1]), D.T)  # projects onto the directions that the data close
    terms = jnp.abs(D).max(0) + matmul(jnp.abs(is_seen), jnp.abs(D))
    left_open = normals.cleaned(D - matmul(is_seen, D), terms)
    return Normal(mean + _times(over_k, r)[1, :, 0], cov, left_open)
