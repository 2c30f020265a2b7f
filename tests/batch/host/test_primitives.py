"""Every primitive that the translator takes, in every type that it takes, against XLA.

`JSSM_LONG_TESTS=1` draws many more uses and programs.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import primitives

from jssm.batch.host import support
from jssm.batch.host.support import SUPPORTED
from jssm.kalman.lanes.stages import at_once
from jssm.kalman.linalg import solve
from jssm.kalman.loops import unless_needed
from jssm.kalman.substitution import (
    is_differentiated,
    moving_from_second_order,
    with_derivatives_of,
)
from tests.batch.host import operations
from tests.batch.host.differential import (
    LANES,
    LONG,
    assert_same,
    by_numpy,
    by_xla,
    edge_values,
    primitives_in,
    small_values,
)
from tests.batch.host.operations import ON_ARRAYS, Supply


def ordered(types):
    return sorted(types, key=str)


def casts(x, y):
    return [lax.convert_element_type(x, dtype) for dtype in ordered(support.ALL)]


def bitcasts(x, y):
    types = [dtype for dtype in ordered(support.NUMBERS) if dtype.itemsize == x.dtype.itemsize]
    # Read back as whole numbers, since the bits may be those of a subnormal float.
    whole = np.dtype(f"uint{8 * x.dtype.itemsize}")
    return [lax.bitcast_convert_type(lax.bitcast_convert_type(x, one), whole) for one in types]


def selections(x, y):
    which = jnp.arange(-1, len(x) - 1, dtype="int32")[:, None] + jnp.zeros(x.shape, "int32")
    return (
        lax.select(x > y, x, y),
        lax.select_n(which, x, y, x[::-1]),
        lax.select_n(np.int32(7), x, y),
    )


UNARY = """abs acos acosh asin asinh atan atanh ceil cos cosh cospi digamma erf erfc exp expm1
    floor is_finite lgamma log log1p logistic neg not one_minus_square rsqrt sign sin sinh sinpi
    sqrt square tan tanh"""
BINARY = """add add_any and atan2 div eq ge gt le lt max min mul ne or polygamma rem
    shift_right_arithmetic sub xor"""
JAX = {x.name: x for x in (*vars(lax).values(), *vars(primitives).values()) if hasattr(x, "bind")}
FUNCTIONS = {name: getattr(lax, name, None) or JAX[name].bind for name in JAX.keys() & SUPPORTED}
FUNCTIONS["mul"] = lax.mul
# Each takes two arrays that together hold all pairs of edge values.
ELEMENTWISE = {
    **{name: lambda x, y, name=name: FUNCTIONS[name](x) for name in UNARY.split()},
    **{name: lambda x, y, name=name: FUNCTIONS[name](x, y) for name in BINARY.split()},
    "bitcast_convert_type": bitcasts,
    "clamp": lambda x, y: [lax.clamp(x, y, x[::-1]), lax.clamp(x[2, 0], y, x[-3, 0])],
    "convert_element_type": casts,
    "integer_pow": lambda x, y: [
        lax.integer_pow(x, n) for n in (0, 1, 2, 3, 6, -1, -4) if n >= 0 or x.dtype.kind == "f"
    ],
    "polynomial": lambda x, y: [lax.polynomial(x, [y]), lax.polynomial(x, [y, x[4, 0], y])],
    "pow": lambda x, y: [lax.pow(x, y), lax.pow(x, jnp.clip(y, -9, 9).astype("int32"))],
    "round": lambda x, y: [lax.round(x, method) for method in lax.RoundingMethod],
    "select_n": selections,
}
# The functions that XLA and NumPy approximate, each in its own way.
ROUNDINGS = 64


def on_this_jax(names):
    return [name for name in names if name in JAX or name == "empty"]


@pytest.mark.parametrize("name", on_this_jax(ELEMENTWISE))
def test_an_elementwise_primitive_on_all_pairs_of_edge_values(name):
    pairs = [
        np.meshgrid(*[edge_values(x)] * 2, indexing="ij") for x in ordered(SUPPORTED[name].types)
    ]
    arguments = [np.stack([x, x[::-1]]) for pair in pairs for x in pair]

    def function(*arrays):
        return list(map(ELEMENTWISE[name], arrays[::2], arrays[1::2]))

    assert name in primitives_in(jax.make_jaxpr(function)(*(x[0] for x in arguments)))
    assert_same(by_numpy(function, arguments), by_xla(function, arguments, True), ROUNDINGS)


def values(rng, dtype, shape, index):
    if not index:
        return small_values(rng, dtype, shape)
    wild = rng.choice([-(2**31), 2**31 - 1, 2**40, -1, 9], shape)
    return np.where(rng.random(shape) < 0.15, wild, rng.integers(3, size=shape)).astype(dtype)


def compare(draw, seed, label):
    """Hold `draw(rng, like)` to XLA. The seed picks its use of vmap, and the shared arguments."""
    rng, inner = np.random.default_rng(seed), (2,) * (seed % 3 == 2)
    kinds = {dtype.name: dtype for dtype in ordered(support.ALL)} | {"index": np.dtype("int64")}
    arguments = [
        values(rng, dtype, (1 if rng.random() < 0.25 else LANES, *inner, 12), kind == "index")
        for kind, dtype in kinds.items()
    ]

    def function(*arrays):
        rng = np.random.default_rng(seed)
        return draw(rng, Supply(rng, dict(zip(kinds, arrays, strict=True)), values))

    function = jax.vmap(function) if inner else function
    assert_same(by_numpy(function, arguments), by_xla(function, arguments, seed % 2), 0, label)
    return primitives_in(jax.make_jaxpr(function)(*(x[0] for x in arguments)))


def fresh(rng, like, dtype):
    return like(operations.sizes(rng, rng.integers(4)), dtype)


@pytest.mark.parametrize("name", on_this_jax(ON_ARRAYS))
def test_a_primitive_on_arrays_of_random_shapes(name):
    types, seen = ordered(SUPPORTED[name].types), set()

    def draw(share, rng, like):
        return [ON_ARRAYS[name](rng, fresh(rng, like, dtype), like) for dtype in share]

    first = 100 * sorted(ON_ARRAYS).index(name)
    for turn in range(30 if LONG else 3):
        share = types if LONG else types[turn::3]
        seen |= compare(functools.partial(draw, share), first + turn, f"seed {first + turn}")
    assert name in seen


def like_it(rng, x, like):
    """Return an array of the same shape and type, by exact operations."""
    other, number = like(x.shape, x.dtype), x.dtype != bool
    choices = [lax.max, lax.min, lambda a, b: jnp.where(a < b, b, jnp.flip(a))]
    choices += [lax.add, lax.sub] * number
    choices += [lax.div, lax.rem, lax.mul, lax.bitwise_xor] * (x.dtype.kind in "iu")
    # XLA's compiler can crash if it works out a division by zero among constants. If it knows the
    # numerator to be zero, it gives 0 / 0 another value than its own run time does.
    return choices[rng.integers(len(choices))](*lax.optimization_barrier((x, other)))


def again(rng):
    """Return a maker of equal generators, for a body that JAX may trace more than once."""
    return functools.partial(np.random.default_rng, rng.integers(2**32))


def body_of(rng, x, like, depth):
    """Return a random function from arrays like `x` to the same."""
    generator = again(rng)

    def body(x):
        own = generator()
        supply = like.drawing_from(own)
        moved = like_it(own, x, supply)
        return CONTROL[own.choice(list(CONTROL))](own, moved, supply, 0)[0] if depth else moved

    return body


def scan(rng, x, like, depth=1):
    body, rows = body_of(rng, x, like, depth), like((*operations.sizes(rng, 1), *x.shape), x.dtype)
    step = lambda carry, row: (lax.max(body(carry), row), (carry, row[None]))  # noqa: E731
    return jax.tree.leaves(lax.scan(step, x, rows, reverse=bool(rng.integers(2))))


def while_loop(rng, x, like, depth=1):
    body, trips = body_of(rng, x, like, depth), like((), "int64", index=True) % 4
    step = lambda carry: (body(carry[0]), carry[1] + 1)  # noqa: E731
    return lax.while_loop(lambda carry: carry[1] < trips, step, (x, 0))


def switch(rng, x, like, depth=1):
    branches = [body_of(rng, x, like, depth), jnp.zeros_like, body_of(rng, x, like, 0)]
    return [lax.switch(like((), "int32", index=True), branches, x)]


def call(rng, x, like, depth=1):
    wrap = [jax.jit, jax.checkpoint][rng.integers(2)]
    return [wrap(body_of(rng, x, like, depth))(x)]


CONTROL = {"scan": scan, "while": while_loop, "cond": switch, "call": call}


def program(rng, like):
    """Chain some operations, each on an earlier result, and return all results."""
    types = ordered(support.ALL) + 4 * ordered(support.FLOATS)
    results = [fresh(rng, like, types[rng.integers(len(types))])]
    for _ in range(8):
        x = results[-1 if rng.random() < 0.7 else rng.integers(len(results))]
        x = x if x.size < 200 and x.ndim < 5 else x.ravel()[:5]
        # Products of products would round, and so depend on their order.
        names = [name for name in ON_ARRAYS if x.dtype in SUPPORTED[name].types]
        names = [
            name for name in names if x.dtype.kind != "f" or not name.endswith(("prod", "mul"))
        ]
        choices = [ON_ARRAYS[name] for name in names] + 2 * list(CONTROL.values()) + 4 * [like_it]
        choices += 2 * [lambda rng, x, _: x.astype(types[rng.integers(len(types))])]
        results += jax.tree.leaves(choices[rng.integers(len(choices))](rng, x, like))
    return results


@pytest.mark.parametrize("seed", range(1500 if LONG else 24))
def test_a_random_program(seed):
    assert compare(program, seed, "the program")


@jax.custom_jvp
def doubled(x):
    return 2 * x


@jax.custom_vjp
def tripled(x):
    return 3 * x


doubled.defjvps(lambda change, *_: 5 * change)
tripled.defvjp(lambda x: (3 * x, None), lambda _, change: (7 * change,))


def passing_on(x):
    square = jnp.eye(3) + x[:3, None] * x[None, :3]
    return (
        jnp.copy(x),
        jax.jit(jnp.sin)(x),
        checkpoint_name(x, "kept"),
        lax.optimization_barrier(x),
        lax.stop_gradient(x),
        at_once(x),
        with_derivatives_of(x, 2 * x),
        is_differentiated(x),
        moving_from_second_order(x),
        unless_needed(x[0] > 0, lambda: x + x, lambda: 2 * x),
        lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        jax.checkpoint(jnp.sin)(x),
        lax.scan(lambda total, one: (total + one, total), 0.0, x),
        lax.while_loop(lambda y: y < 9, lambda y: 2 * y, 1 + x[0] ** 2),
        [(f(x), jax.grad(lambda x, f=f: f(x).sum())(x)) for f in (doubled, tripled)],
        jax.jacrev(solve)(square, x[1:]),
    )


def test_the_primitives_that_pass_their_arguments_on_and_that_none_is_untested():
    x = np.random.default_rng(0).normal(size=(LANES, 4))
    assert_same(by_numpy(passing_on, [x]), by_xla(passing_on, [x], False), ROUNDINGS)
    seen = primitives_in(jax.make_jaxpr(passing_on)(x[0])) | {"jssm_kernel"}  # within the twin
    untested = SUPPORTED.keys() - seen - ELEMENTWISE.keys() - ON_ARRAYS.keys()
    assert not untested
