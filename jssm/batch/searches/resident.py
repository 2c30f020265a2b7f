"""Searches whose data and state stay on the devices from their first step to their last."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jssm.batch.searches import rounds
from jssm.estimation.estimator import Estimator, Search
from jssm.estimation.status import RUNNING
from jssm.kalman.timeline import index_tree
from jssm.typing import PyTree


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
    running = searches.status == RUNNING
    total, starts = running.size, running.shape[1]
    places = jnp.flatnonzero(running, size=min(width, total), fill_value=total)
    # Spare places in the chunk repeat its first search, so that they cannot prolong the round.
    owners, own_starts = jnp.divmod(jnp.where(places < total, places, places[0] % total), starts)
    advanced = jax.vmap(functools.partial(rounds.advance, estimator))(
        index_tree(data, owners), index_tree(searches, (owners, own_starts))
    )

    def put_back(of_all: Array, of_chunk: Array) -> Array:
        return of_all.at[jnp.divmod(places, starts)].set(of_chunk, mode="drop")

    searches = jax.tree.map(put_back, searches, advanced)
    return searches, (searches.status == RUNNING).any(1).sum(dtype=jnp.int32)
