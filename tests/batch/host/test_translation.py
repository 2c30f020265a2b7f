"""Plans for NumPy, held to what XLA makes of the same functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from jssm.kalman import lag_polynomials, schur
from jssm.kalman.linalg import solve
from tests.batch.host.differential import by_numpy

PICK = np.array([[0.0, 1, 0], [0, 0, 0], [1, 0, 0], [0, 1, 0]])
UNARY = "abs arctan arcsinh ceil cos exp expm1 floor log log1p sign sin sinh sqrt tan tanh"


def collatz(x, i):
    def step(carry):
        n, total = carry
        return jnp.where(n % 2, 3 * n + 1, n // 2), total + x[0]

    return lax.while_loop(lambda carry: carry[0] > 1, step, (jnp.abs(i[0] * i[1]), x[1]))


# Each takes floats of shape (4, 3), and three whole numbers that may be out of range as indices.
FUNCTIONS = {
    "unary": lambda x, i: [getattr(jnp, name)(x) for name in UNARY.split()],
    "binary": lambda x, i: (x**i, x % 0.7, jnp.arctan2(x, x[0]), abs(x) ** x, x**-3, x**0, x**5),
    "whole": lambda x, i: (lax.div(i, 2), i // 3, i % 3, jnp.log(x).astype(int), ~i ^ (i & 5)),
    "rounding": lambda x, i: (jnp.round(i / 2), lax.round(i / 2), lax.clamp(-0.5, x, 0.5)),
    "special": lambda x, i: (
        jax.vmap(jax.hessian(special.gammaln))(abs(x[0]) + 1),
        special.ndtr(x),
        jnp.copysign(2.0, x),
        jax.nn.sigmoid(x),
        jax.nn.softplus(x),
    ),
    "layout": lambda x, i: (
        jnp.tile(jnp.pad(x[::-1, 1:], 1, constant_values=np.nan), (2, 1))[::2].T,
        lax.pad(x, x[0, 0], [(-1, 2, 1), (1, -1, 0)]),
        jnp.stack([x, 0 * x + i, jnp.ones((4, 3))], 1).ravel("F"),
        jnp.split(x, [1]),
        jnp.unstack(x, axis=1),
        x[:0].sum(0),
        x[:0].max(0, initial=2),
    ),
    "reductions": lambda x, i: (
        [f(x, 0) for f in (jnp.sum, jnp.prod, jnp.min, jnp.argmax, jnp.cumsum, jnp.argsort)],
        (x > 0).any(1),
        (x > 0).sum(),
        lax.cummax(x, 1, reverse=True),
        jnp.nanstd(jnp.log(x)),
    ),
    "products": lambda x, i: (
        x @ x.T,
        PICK @ x.T @ PICK,
        (PICK + PICK[::-1]) @ x.T,
        2 * PICK @ jnp.pad(x, 1)[:3],
        jnp.einsum("ij,kj,k->ji", x, x, x[:, 0]),
        jnp.tile(x, (5, 5)) @ jnp.tile(x, (5, 5)).T,
    ),
    "reading": lambda x, i: (
        x.at[i].get(mode="clip"),
        x.at[i, i[::-1]].get(mode="fill"),
        jnp.take_along_axis(x, i[None] % 4, 0),
        jnp.asarray(PICK)[i % 4],
        jnp.diagonal(x),
        lax.dynamic_slice(x, (i[0], 1), (2, 2)),
    ),
    "writing": lambda x, i: (
        x.at[i].add(x[0], mode="drop"),
        x.at[i[0], 1].set(7.0, mode="drop"),
        jnp.zeros(5).at[np.array([1, 1, 3])].add(x[0]),
        jnp.ones(5).at[np.array([4, 1, 3])].add(x[0]),
        lax.dynamic_update_slice(x, -x[:2, :2], (i[1], i[2])),
        jax.grad(
            lambda x: (x[i % 4] ** 2).sum() + (lag_polynomials.shifted(x[0], 3, 4) ** 3).sum()
        )(x),
    ),
    "loops": lambda x, i: (
        collatz(x, i),
        jax.vmap(collatz, (None, 0))(x, jnp.stack([i, i[::-1]])),
        lax.scan(lambda c, row: (c + row, (c, c[0])), np.zeros(3), x, reverse=True),
        lax.scan(lambda c, row: (c + row, c), x[0], x[:0]),
        lax.switch(i[0], [jnp.sin, jnp.zeros_like, jnp.cos], x),
        jax.hessian(lambda x: lax.scan(jax.checkpoint(lambda c, v: (c * v, c)), 1.0, x)[0])(x[0]),
    ),
    "kernel": lambda x, i: (
        jax.vmap(lambda right: solve(x[:3], right))(x),
        jax.jacrev(lambda ar: schur.arma_autocov(ar, x[1], 6))(jnp.tanh(x[0]) / 4),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_plan_agrees_with_xla_and_no_lane_depends_on_another(name):
    rng = np.random.default_rng(0)
    x, i = rng.normal(size=(70, 4, 3)), rng.integers(-6, 7, (70, 3))
    ours, theirs = by_numpy(FUNCTIONS[name], (x, i)), jax.jit(jax.vmap(FUNCTIONS[name]))(x, i)
    for one, other in zip(ours, jax.tree.leaves(theirs), strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-13)
    for few, many in zip(by_numpy(FUNCTIONS[name], (x[7:10], i[7:10])), ours, strict=True):
        np.testing.assert_array_equal(few, many[7:10])
