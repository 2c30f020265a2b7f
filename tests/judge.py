"""The judge: every state, noise and observation as one joint Gaussian, in dense NumPy.

It has no recursion of the Kalman kind. It also takes complex numbers, for exact derivatives.
"""

from typing import NamedTuple

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import jssm

RANKS = {
    "transition": 2,
    "design": 2,
    "selection": 2,
    "state_cov": 2,
    "obs_cov": 2,
    "state_intercept": 1,
    "obs_intercept": 1,
}


class Judge:
    """Each variable is a matrix that multiplies [1, diffuse states, all noises]."""

    def __init__(self, system, y):
        y = np.asarray(y).reshape(len(y), -1)
        (n, p), m = y.shape, system.transition.shape[-1]
        r = system.state_cov.shape[-1]
        absent = {
            "selection": np.eye(m),
            "state_intercept": np.zeros(m),
            "obs_intercept": np.zeros(p),
        }
        arrays = []
        for name, rank in RANKS.items():
            value = getattr(system, name)
            value = absent[name] if value is None else np.asarray(value)
            arrays.append(np.broadcast_to(value, (n, *value.shape[-rank:])))
        T, Z, R, Q, H, c, d = arrays
        mean, cov, diffuse = _first_state(system.initial, T[0], c[0], R[0] @ Q[0] @ R[0].T)

        self.y, self.k = y, int(diffuse.sum())
        self.noise_cov = block_diag(cov, *Q, *H)
        unit = np.eye(1 + self.k + len(self.noise_cov))
        one, flat, first, w, e = np.split(unit, np.cumsum([1, self.k, m, n * r]))
        self.state_noise, self.obs_noise = w.reshape(n, r, -1), e.reshape(n, p, -1)
        self.states = [mean[:, None] * one + np.eye(m)[:, diffuse] @ flat + first]
        self.outputs = []
        for t in range(n):
            x = self.states[t]
            self.outputs.append(d[t][:, None] * one + Z[t] @ x + self.obs_noise[t])
            self.states.append(c[t][:, None] * one + T[t] @ x + R[t] @ self.state_noise[t])

    def _evidence(self, steps):
        values = self.y[:steps].ravel()
        seen = ~np.isnan(values)
        rows = np.concatenate(self.outputs)[: len(values)][seen]
        flat, noise = rows[:, 1 : 1 + self.k], rows[:, 1 + self.k :]
        # Bordering the covariance is generalised least squares, even if it is singular.
        bordered = np.block(
            [[noise @ self.noise_cov @ noise.T, flat], [flat.T, np.zeros((self.k,) * 2)]]
        )
        return bordered, np.append(values[seen] - rows[:, 0], np.zeros(self.k)), noise

    def loglik(self):
        bordered, error, noise = self._evidence(None)
        sign, size = np.linalg.slogdet(bordered)
        log_det = size + np.log(sign * (-1) ** self.k)
        return (
            -(len(noise) * np.log(2 * np.pi) + log_det + error @ np.linalg.solve(bordered, error))
            / 2
        )

    def given(self, variable, steps=None):
        """Return the mean and covariance of a variable given the first `steps` observations."""
        bordered, error, noise = self._evidence(steps)
        own = variable[:, 1 + self.k :]
        cross = np.hstack([own @ self.noise_cov @ noise.T, variable[:, 1 : 1 + self.k]])
        weights = np.linalg.solve(bordered, cross.T).T
        return variable[:, 0] + weights @ error, own @ self.noise_cov @ own.T - weights @ cross.T

    def each(self, variables, steps=lambda t: None, first=0):
        pairs = [self.given(v, steps(t)) for t, v in enumerate(variables) if t >= first]
        return tuple(map(np.array, zip(*pairs, strict=True)))


def _first_state(initial, T, c, W):
    m = len(T)
    if initial is None:
        return np.zeros(m), np.zeros((m, m)), np.ones(m, bool)
    diffuse, stationary = (
        np.broadcast_to(np.real(0 if mask is None else mask) > 0, m)
        for mask in (initial.diffuse, initial.stationary)
    )
    mean = np.zeros(m) if initial.mean is None else np.asarray(initial.mean)
    cov = np.zeros((m, m)) if initial.cov is None else np.asarray(initial.cov)
    block = np.outer(stationary, stationary)
    T = T * block
    mean = np.where(stationary, np.linalg.solve(np.eye(m) - T, c), mean)
    own = np.linalg.solve(np.eye(m * m) - np.kron(T, T), (W * block).ravel()).reshape(m, m)
    return mean, cov * np.outer(~stationary, ~stationary) + own, diffuse


class Case(NamedTuple):
    system: jssm.System
    y: np.ndarray


def random_case(seed, start="mixed", singular=False, steps=9, states=3, outputs=2, varying=True):
    """Return a system in which every matrix differs at every step, and data with gaps.

    All kinds of start have one pytree structure, so that they share their compiled programs.
    """
    rng = np.random.default_rng(seed)
    time, shocks = (steps,) * varying, max(states - 1, 1)

    def cov(size, lead=(), short=0):
        factor = np.eye(size) + 0.4 * rng.normal(size=(*lead, size, size))
        return factor[..., short:] @ factor[..., short:].mT

    transition = np.linalg.qr(rng.normal(size=(*time, states, states)))[0] * rng.uniform(
        0.7, 0.95, states
    )
    index = np.arange(states)
    diffuse = {
        "known": index < 0,
        "stationary": index < 0,
        "diffuse": index >= 0,
        "mixed": index == 0,
    }
    stationary = {"stationary": index >= 0, "mixed": index == 1}.get(start, index < 0)
    system = jssm.System(
        transition=transition,
        design=rng.normal(size=(*time, outputs, states)),
        selection=rng.normal(size=(*time, states, shocks)),
        state_cov=cov(shocks, time, singular),
        obs_cov=cov(outputs, time, singular),
        state_intercept=rng.normal(size=(*time, states)),
        obs_intercept=rng.normal(size=(*time, outputs)),
        initial=jssm.Initial(20 + rng.normal(size=states), cov(states), diffuse[start], stationary),
    )
    y = 3 * rng.normal(size=(steps, outputs))
    y[rng.integers(0, 2), rng.integers(outputs)] = y[5] = y[rng.integers(6, steps), 0] = np.nan
    return Case(system, y)


def random_direction(tree, seed):
    """Return a change in every array, symmetric in covariances and zero in masks."""
    rng = np.random.default_rng(seed)

    def draw(path, leaf):
        name, change = jax.tree_util.keystr(path), rng.normal(size=leaf.shape).astype(leaf.dtype)
        if name.endswith("cov"):
            return change + change.mT
        return change * (not name.endswith(("diffuse", "stationary")))

    return jax.tree.map_with_path(draw, tree)


def derivative(function, tree, direction):
    """Return the exact derivative of a NumPy function along `direction`, by a complex step."""
    return np.imag(function(jax.tree.map(lambda x, dx: x + 1e-30j * dx, tree, direction))) * 1e30


def dot(left, right):
    return sum((a * b).sum() for a, b in zip(*map(jax.tree.leaves, (left, right)), strict=True))


def assert_close(actual, expected, tolerance=1e-8, scale=0):
    """Compare pytrees of arrays, each relative to its largest expected entry.

    `scale` is the size of the terms of a result that should cancel to zero.
    """
    for a, b in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        assert np.shape(a) == np.shape(b)
        size = np.abs(b, where=np.isfinite(b), out=np.zeros(np.shape(b))).max(initial=scale)
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * size)


CASES = st.builds(
    random_case,
    st.integers(0, 10_000),
    st.sampled_from(["known", "diffuse", "mixed"]),
    st.booleans(),
)


def dense_smooth(system, y):
    judge = Judge(system, y)
    states, m = judge.states[:-1], system.transition.shape[-1]
    pairs = judge.each([np.vstack(pair) for pair in zip(states[1:], states, strict=False)])[1]
    return *judge.each(states), pairs[:, :m, m:], judge.loglik()


def hold_to_the_judge(function, dense):
    """Compare every output, and the gradient of a random combination of them all."""
    alone = jax.jit(function)

    @jax.jit
    def run(system, y, weights):
        def combined(system):
            found = function(system, y)
            return sum(
                (w * x).sum() for w, x in zip(weights, jax.tree.leaves(found), strict=True)
            ), found

        return jax.grad(combined, has_aux=True)(system)

    @given(CASES)
    def check(case):
        system, y = case
        expected, direction = dense(system, y), random_direction(system, 0)
        weights = random_direction(jax.tree.leaves(expected), 1)
        gradient, found = run(system, y, weights)
        assert_close((found, alone(system, y)), (expected, expected))
        assert_close(
            dot(gradient, direction),
            derivative(lambda s: dot(weights, dense(s, y)), system, direction),
        )

    check()
