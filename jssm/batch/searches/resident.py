"""Searches whose data and state stay on the devices from their first step to their last.

Each device holds its own share of a block's series, and refills its chunk from that share. The host
sends the series once, reads one count from each device after a round, and fetches the estimates.

A block needs three programs: one begins all its searches, one is the round, and one finishes each
series' best search. A large chunk on an accelerator adds a narrower round, for the last searches.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.batch import chunks, devices, shortage, transfers
from jssm.batch.programs import program
from jssm.batch.searches import rounds
from jssm.estimation.estimator import Estimator, Search
from jssm.estimation.series import Series
from jssm.estimation.status import RUNNING, Status
from jssm.kalman import loops
from jssm.kalman.timeline import index_tree, where_tree
from jssm.typing import PyTree, Tree

# The last searches get a chunk that is this many times narrower, if the covariances of a whole one
# hold so many floats. In a smaller chunk, a kernel's launch costs more than its arithmetic.
_TAIL_FACTOR, _LARGE_CHUNK_FLOATS = 16, 2**20


class Layout(NamedTuple):
    """What each device holds. Blocks of one layout share their programs, however full they are.

    Attributes:
        width: how many searches a round takes, and how many series begin or finish at once.
        places: how many series there is room for. It is a multiple of the width.
    """

    width: int
    places: int

    @property
    def capacity(self) -> int:
        """How many series all devices have room for."""
        return self.places * len(devices.local())


class ResidentStages:
    """The `rounds.Stages` of some series, which must not be more than the layout's capacity."""

    _is_taken: PyTree  # which places hold a series
    _data: PyTree
    _searches: Search  # with the axes (places, starts)
    _unfinished: np.ndarray  # how many series each device has yet to finish

    def __init__(self, estimator: Estimator, layout: Layout, series: Series) -> None:
        self.count = len(series.y)
        self._estimator, self._layout, self._series = estimator, layout, series
        # The series are dealt in turn, so that every device gets its share of the long ones.
        turn, device = np.divmod(np.arange(self.count), len(devices.local()))
        self._place_of_series = device * layout.places + turn

    def init(self) -> int:
        # A spare place gets a copy of the first series, which is never searched.
        rows, is_taken = np.zeros(self._layout.capacity, int), np.zeros(self._layout.capacity, bool)
        rows[self._place_of_series], is_taken[self._place_of_series] = np.arange(self.count), True
        series, self._is_taken = transfers.sharded((index_tree(self._series, rows), is_taken))
        self._data, self._searches, unfinished = _init(
            self._estimator, self._layout.width, series, self._is_taken
        )
        return self._counted(unfinished)

    def advance(self) -> int:
        width = self._layout.width
        narrow = _tail_width(self._estimator, width)
        if self._unfinished.max() <= narrow:
            width = narrow
        self._searches, unfinished = _advance(self._estimator, width, self._data, self._searches)
        return self._counted(unfinished)

    def finish(self) -> rounds.Finished:
        results = _finish(
            self._estimator, self._layout.width, self._data, self._searches, self._is_taken
        )
        return index_tree(transfers.fetched(results), self._place_of_series)

    def _counted(self, unfinished: Array) -> int:
        self._unfinished = transfers.fetched(unfinished)
        return int(self._unfinished.sum())


def first_calls(estimator: Estimator, layout: Layout, series: Series) -> list[Callable[[], object]]:
    """Return a call for each of the programs of such series that compiles it, if they are new."""
    if _init.is_known(estimator, layout.width, *_input_shapes(layout, series)):
        return []
    return _compilations(estimator, layout, series)


def require_room(estimator: Estimator, layout: Layout, series: Series) -> None:
    """Do as `shortage.require_room` does, for the programs of such series."""
    if devices.are_accelerators():
        for compilation in _compilations(estimator, layout, series):
            shortage.require_room(compilation())


def _compilations(
    estimator: Estimator, layout: Layout, series: Series
) -> list[Callable[[], PyTree]]:
    """Return calls that give the three compiled programs. The round, which needs most, is first."""
    series, is_taken = _input_shapes(layout, series)
    *state, _ = _init.trace(estimator, layout.width, series, is_taken).out_info
    data, searches = transfers.as_if_sharded(state, layout.capacity)
    return [
        functools.partial(_advance.compile, estimator, layout.width, data, searches),
        functools.partial(_init.compile, estimator, layout.width, series, is_taken),
        functools.partial(_finish.compile, estimator, layout.width, data, searches, is_taken),
    ]


def _input_shapes(layout: Layout, series: Series) -> tuple[Series, PyTree]:
    return transfers.as_if_sharded((series, np.ones(1, bool)), layout.capacity)


def _tail_width(estimator: Estimator, width: int) -> int:
    """Return the width of the rounds in which few searches are left."""
    traits = estimator.problem.model.traits
    is_large = width * (traits.states + traits.outputs) ** 2 >= _LARGE_CHUNK_FLOATS
    if is_large and devices.are_accelerators():
        return devices.width_within(width / _TAIL_FACTOR)
    return width


# The three programs. Within each, a device sees only its own places.


@program(static=2)
def _init(
    estimator: Estimator, width: int, series: Series, is_taken: Array
) -> tuple[PyTree, Search, Array]:
    @devices.on_each
    def begin(series: Series, is_taken: Array) -> tuple[PyTree, Search, Array]:
        init = functools.partial(rounds.init_padded, estimator)
        data, searches = _by_chunks(init, width, is_taken, series)
        status = jnp.where(is_taken[:, None], searches.status, jnp.int32(Status.EMPTY))
        searches = searches._replace(status=status)
        return data, searches, _count_unfinished(searches)[None]

    return begin(series, is_taken)


@program(static=2, donated=(1,))
def _advance(
    estimator: Estimator, width: int, data: PyTree, searches: Search
) -> tuple[Search, Array]:
    @devices.on_each
    def advance(data: PyTree, searches: Search) -> tuple[Search, Array]:
        searches, unfinished = one_round(estimator, width, data, searches)
        return searches, unfinished[None]

    return advance(data, searches)


@program(static=2)
def _finish(
    estimator: Estimator, width: int, data: PyTree, searches: Search, is_taken: Array
) -> rounds.Finished:
    finish = functools.partial(rounds.finish_series, estimator)
    return devices.on_each(functools.partial(_by_chunks, finish, width))(is_taken, data, searches)


def one_round(
    estimator: Estimator, width: int, data: PyTree, searches: Search
) -> tuple[Search, Array]:
    """Take the first `width` running searches of one device through a round.

    Args:
        data, searches: what `jax.vmap(estimator.init)` returns. The data have a first axis of
            series, and the searches have the axes `(series, starts)`.

    Returns:
        All the searches, and the number of series that have one still running.
    """
    count, starts = searches.status.shape
    width = min(width, count * starts)
    flat = jax.tree.map(lambda x: x.reshape(count * starts, *x.shape[2:]), searches)
    running = flat.status == RUNNING
    # Where in the chunk each search goes. One that has ended, or must wait, gets a place beyond it.
    place = jnp.where(running, running.cumsum(dtype=jnp.int32) - 1, width)
    # Spare places repeat the first running search, so that they cannot prolong the round.
    chosen = jnp.full(width, running.argmax()).at[place].set(jnp.arange(len(place)), mode="drop")
    advanced = jax.vmap(functools.partial(rounds.advance, estimator))(
        _rows(data, chosen // starts), _rows(flat, chosen)
    )
    flat = jax.vmap(where_tree)(place < width, _rows(advanced, place), flat)
    searches = jax.tree.map(lambda x: x.reshape(count, starts, *x.shape[1:]), flat)
    return searches, _count_unfinished(searches)


def _rows(tree: Tree, rows: Array) -> Tree:
    """Take rows of each array. It compiles to less than indexing, which allows negative rows."""
    return jax.tree.map(lambda x: jnp.take(x, rows, axis=0, mode="clip"), tree)


def _count_unfinished(searches: Search) -> Array:
    return (searches.status == RUNNING).any(1).sum(dtype=jnp.int32)


def _by_chunks(
    function: Callable[..., PyTree], width: int, is_taken: Array, *arrays: PyTree
) -> PyTree:
    """Map a function over the places, `width` at a time. Those that are taken come first."""
    places = chunks.count_of(arrays)
    if places == width:
        return jax.vmap(function)(*arrays)
    of_chunk = jax.jit(jax.vmap(function))  # Its shapes and its results then share one trace.

    def chunk_at(first: Array | int) -> PyTree:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, width), arrays)

    def take_chunk(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        first, results = carry
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return first + width, jax.tree.map(put, results, of_chunk(*chunk_at(first)))

    shapes = of_chunk.eval_shape(*chunk_at(0))
    zeros = jax.tree.map(lambda x: jnp.zeros((places, *x.shape[1:]), x.dtype), shapes)
    taken = is_taken.sum(dtype=jnp.uint32)
    return loops.while_loop(lambda carry: carry[0] < taken, take_chunk, (jnp.uint32(0), zeros))[1]
