"""Running one function through the translator and through XLA, on the same edge values."""

import os

import jax
import numpy as np
from jax import lax

from jssm.batch.host.translation import translate

LONG = os.environ.get("JSSM_LONG_TESTS") == "1"
LANES = 5


def edge_values(dtype):
    """Subnormal floats are left out: XLA takes them for zero on a CPU, but not on a GPU."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind in "iu":
        low, high, bits = np.iinfo(dtype).min, np.iinfo(dtype).max, 8 * dtype.itemsize
        values = {0, 1, 2, 3, 7, bits - 1, bits, high - 1, high, low, low + 1, -1, -2, -7}
        return np.array(sorted(x for x in values if x >= low), dtype)
    limits = np.finfo(dtype)
    sizes = [0, limits.tiny, 1e-10, 0.25, 0.5, 1, 1.5, 2, 2.5, 3, 7.3, 30, 127.5, 128, 256, 1000]
    sizes += [2.0**31, 2.0**32, 2.0**63, 2.0**64, limits.max, np.inf]
    return np.array([*sizes, *-np.array(sizes), np.nan], dtype)


def small_values(rng, dtype, shape):
    """Values whose sums and products are exact in any order; among floats, a few are not finite."""
    dtype = np.dtype(dtype)
    if dtype.kind != "f":
        return rng.choice(edge_values(dtype), shape)
    usual, odd = rng.integers(-6, 7, shape) / 2, rng.choice([np.nan, np.inf, -np.inf], shape)
    return np.where(rng.random(shape) < 0.04, odd, usual).astype(dtype)


def by_numpy(function, arguments):
    """Return the results for each lane. The arguments have the lanes first."""
    plan = translate(jax.make_jaxpr(function)(*(x[0] for x in arguments)))
    with np.errstate(all="ignore"):
        results = plan(*(np.moveaxis(x, 0, -1).copy() for x in arguments))
    lanes = max(map(len, arguments))
    return [np.moveaxis(np.broadcast_to(x, (*x.shape[:-1], lanes)), -1, 0) for x in results]


def by_xla(function, arguments, vectorised):
    """The same, under vmap or one lane after another. An argument of one lane is shared."""
    lanes = max(map(len, arguments))
    whole = [np.broadcast_to(x, (lanes, *x.shape[1:])) for x in arguments]
    over = jax.vmap(function) if vectorised else lambda *x: lax.map(lambda one: function(*one), x)
    return jax.tree.leaves(jax.jit(over)(*whole))


def assert_same(ours, theirs, roundings=0, label=""):
    """Floats may differ by so many roundings, at their own size or at 1; all else is equal."""
    for number, (one, other) in enumerate(zip(ours, map(np.asarray, theirs), strict=True)):
        where = f"result {number} of {label}"
        assert (one.shape, one.dtype) == (other.shape, other.dtype), where
        if one.dtype.kind == "f":
            error = roundings * np.finfo(one.dtype).eps
            least = max(error, np.finfo(one.dtype).tiny)
            np.testing.assert_allclose(one, other, rtol=error, atol=least, err_msg=where)
        else:
            np.testing.assert_array_equal(one, other, err_msg=where)


def primitives_in(jaxpr):
    """Return the names of all primitives in a jaxpr, at any depth."""
    names = set()
    for equation in jaxpr.eqns:
        names.add(equation.primitive.name)
        for value in jax.tree.leaves(equation.params):
            if hasattr(value, "eqns"):
                names |= primitives_in(value)
    return names
