"""Arrays whose last axis holds the lanes. A `Shape` is that of the axes before it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

Shape = tuple[int, ...]


def lanes_of(arrays: Sequence[np.ndarray]) -> int:
    """Return how many lanes a result of these arrays has."""
    return max([x.shape[-1] for x in arrays], default=1)


def broadcast_copy(array: np.ndarray, shape: Shape, lanes: int) -> np.ndarray:
    """Return a new array of that shape, with those lanes, from one that broadcasts to it."""
    result = np.empty((*shape, lanes), array.dtype)
    result[...] = array
    return result
