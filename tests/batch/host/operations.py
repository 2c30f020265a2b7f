"""For each primitive on arrays, a way to draw one use of it on a given array.

Each takes a generator, the array, and `like(shape, dtype)`, which gives a further array. Indices
are often out of range, and axes are often empty.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MODES = ["clip", "fill", "promise_in_bounds"]


def some_axes(rng, x):
    return tuple(int(axis) for axis in np.flatnonzero(rng.random(x.ndim) < 0.5))


def sizes(rng, count, least=0):
    chances = np.array([0.08 * (least == 0), 0.22, 0.35, 0.35])
    return tuple(rng.choice(4, count, p=chances / chances.sum()).tolist())


def with_axis(rng, x):
    """Return the array with one axis at least, and one of its axes."""
    x = x if x.ndim else x[None]
    return x, int(rng.integers(x.ndim))


def indices(rng, like, shape):
    return like(shape, rng.choice(["int32", "int64"]), index=True)


def broadcast(rng, x, like):
    place, shape = rng.integers(x.ndim + 1), [3 if n == 1 else n for n in x.shape]
    shape.insert(place, *sizes(rng, 1))
    return lax.broadcast_in_dim(x, shape, [axis for axis in range(len(shape)) if axis != place])


def concatenate(rng, x, like):
    x, axis = with_axis(rng, x)
    other = like((*x.shape[:axis], *sizes(rng, 1), *x.shape[axis + 1 :]), x.dtype)
    return lax.concatenate([x, other, x], axis)


def product(rng, x, like):
    roles = rng.integers(3, size=x.ndim)  # summed, batch or free
    summed, batch = (rng.permutation(np.flatnonzero(roles == role)).tolist() for role in (0, 1))
    free = sizes(rng, rng.integers(2)) if rng.random() < 0.8 else (600,)
    shape = [*(x.shape[axis] for axis in summed + batch), *free]
    order = rng.permutation(len(shape))
    places = np.argsort(order).tolist()
    numbers = (summed, places[: len(summed)]), (batch, places[len(summed) :][: len(batch)])
    return lax.dot_general(x, like(tuple(shape[i] for i in order), x.dtype), numbers)


def pad(rng, x, like):
    config = []
    for length in x.shape:
        low, high, gap = *rng.integers(-2, 3, 2).tolist(), int(rng.integers(3))
        span = length + gap * max(length - 1, 0)
        config.append((low, max(high, -span - low), gap))
    return lax.pad(x, like((), x.dtype), config)


def reshape(rng, x, like):
    order = tuple(rng.permutation(x.ndim).tolist()) if rng.random() < 0.5 else None
    return lax.reshape(x, (1, *x.shape[::-1]) if rng.random() < 0.5 else (x.size,), order)


def strided(rng, x, like):
    ends = [sorted(rng.integers(n + 1, size=2).tolist()) if n > 2 else (0, n) for n in x.shape]
    return lax.slice(x, [a for a, _ in ends], [b for _, b in ends], sizes(rng, x.ndim, 1))


def sort(rng, x, like):
    x, axis = with_axis(rng, x)
    others = like(x.shape, "float32"), like(x.shape, "int32")
    return lax.sort((x, *others), axis, num_keys=int(rng.integers(1, 4)))


def split(rng, x, like):
    x, axis = with_axis(rng, x)
    first = int(rng.integers(x.shape[axis] + 1))
    return lax.split(x, (first, x.shape[axis] - first), axis)


def place_of(function):
    def draw(rng, x, like):
        x, axis = with_axis(rng, x if x.size else like((3,), x.dtype))
        return function(x, axis, np.dtype(rng.choice(["int32", "int64"])))

    return draw


def accumulation(function):
    return lambda rng, x, like: function(*with_axis(rng, x), reverse=bool(rng.integers(2)))


def reduction(function):
    return lambda rng, x, like: function(x, some_axes(rng, x))


def window_of(rng, x):
    return tuple(int(rng.integers(min(n, rng.integers(8)) > 0, n + 1)) for n in x.shape)


def starts_of(rng, x, like):
    return list(indices(rng, like, (x.ndim,)))


def dynamic_slice(rng, x, like):
    x = with_axis(rng, x)[0]
    starts = starts_of(rng, x, like)
    return lax.dynamic_slice(x, starts, window_of(rng, x), allow_negative_indices=False)


def dynamic_update_slice(rng, x, like):
    x = with_axis(rng, x)[0]
    update, starts = like(window_of(rng, x), x.dtype), starts_of(rng, x, like)
    return lax.dynamic_update_slice(x, update, starts, allow_negative_indices=False)


def indexing(rng, x, like, rows):
    """Return an operand, indices, a window's sizes, the result's shape, and dimension numbers."""
    x = x if x.size and x.ndim else like(sizes(rng, 2, 1), x.dtype)
    roles = rng.choice(["window", "dropped", "batch"], x.ndim, p=[0.5, 0.35, 0.15])
    roles[rng.integers(x.ndim)] = rng.choice(["window", "dropped"])
    spanned, dropped, batch = (
        tuple(np.flatnonzero(roles == role).tolist()) for role in ("window", "dropped", "batch")
    )
    candidates = rng.permutation(spanned + dropped).tolist()
    indexed = tuple(candidates[: rng.integers(1, len(candidates) + 1)])
    window = [int(rng.integers(1, n + 1)) if i in spanned else 1 for i, n in enumerate(x.shape)]
    outer = [*rows, *(x.shape[axis] for axis in batch)]
    rank = len(outer) + len(spanned)
    window_axes = tuple(sorted(rng.choice(rank, len(spanned), replace=False).tolist()))
    shape = list(outer)
    for axis, own in zip(window_axes, spanned, strict=True):
        shape.insert(axis, window[own])
    numbers = window_axes, dropped, indexed, batch, tuple(range(len(rows), len(outer)))
    return x, indices(rng, like, (*outer, len(indexed))), window, tuple(shape), numbers


def gather(rng, x, like):
    x, where, window, _, numbers = indexing(rng, x, like, sizes(rng, rng.integers(3)))
    options = {"mode": rng.choice(MODES), "fill_value": [None, x.dtype.type(1).item()][x.size % 2]}
    return lax.gather(x, where, lax.GatherDimensionNumbers(*numbers), window, **options)


def scatter(function, several_rows=True):
    def draw(rng, x, like):
        rows = sizes(rng, rng.integers(3)) if several_rows else (1,) * rng.integers(2)
        x, where, _, shape, numbers = indexing(rng, x, like, rows)
        numbers = lax.ScatterDimensionNumbers(*numbers)
        return function(x, where, like(shape, x.dtype), numbers, mode=rng.choice(MODES))

    return draw


def iota(rng, x, like):
    x, axis = with_axis(rng, x)
    return lax.broadcasted_iota(x.dtype, x.shape, axis)


def overwritten(rng, x, like):
    return lax.dynamic_update_slice(lax.empty(x.shape, x.dtype), x, [0] * x.ndim)


ON_ARRAYS = {
    "argmax": place_of(lax.argmax),
    "argmin": place_of(lax.argmin),
    "broadcast_in_dim": broadcast,
    "concatenate": concatenate,
    **{f"cum{x}": accumulation(getattr(lax, f"cum{x}")) for x in ("max", "min", "prod", "sum")},
    "dot_general": product,
    "dynamic_slice": dynamic_slice,
    "dynamic_update_slice": dynamic_update_slice,
    "empty": overwritten,
    "gather": gather,
    "iota": iota,
    "pad": pad,
    **{
        f"reduce_{name}": reduction(getattr(lax, f"reduce_{name}"))
        for name in ("and", "max", "min", "or", "prod", "sum")
    },
    "reshape": reshape,
    "rev": lambda rng, x, like: lax.rev(x[None], (0, *(1 + axis for axis in some_axes(rng, x)))),
    "scatter": scatter(lax.scatter, several_rows=False),
    "scatter-add": scatter(lax.scatter_add),
    "scatter-mul": scatter(lax.scatter_mul),
    "slice": strided,
    "sort": sort,
    "split": split,
    "squeeze": lambda rng, x, like: lax.squeeze(x[None, ..., None], (0, x.ndim + 1)),
    "stack": lambda rng, x, like: jnp.stack([x, like(x.shape, x.dtype)], rng.integers(x.ndim + 1)),
    "tile": lambda rng, x, like: lax.tile(x[None], sizes(rng, x.ndim + 1)),
    "transpose": lambda rng, x, like: jnp.moveaxis(
        lax.transpose(x[None], (0, *(1 + rng.permutation(x.ndim)))), 0, -1
    ),
    "unstack": lambda rng, x, like: jnp.unstack(jnp.stack([x, x], -1), axis=-1),
}


class Supply:
    """Gives a drawn function its further arrays: from its arguments, or as constants."""

    def __init__(self, rng, arguments, constant):
        self._rng, self._arguments, self._constant = rng, arguments, constant

    def __call__(self, shape, dtype, index=False):
        rng, dtype = self._rng, np.dtype(dtype)
        if rng.random() < 0.3:
            return jnp.asarray(self._constant(rng, dtype, shape, index))
        source = self._arguments["index" if index else dtype.name]
        if rng.random() < 0.2:  # The translator puts off a broadcast.
            return jax.lax.broadcast(source[rng.integers(len(source))].astype(dtype), shape)
        return source[rng.integers(len(source), size=shape)].astype(dtype)

    def drawing_from(self, rng):
        return Supply(rng, self._arguments, self._constant)
