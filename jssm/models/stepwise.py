"""Finding out whether a user's function builds each step from that step's regressors alone."""

import itertools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from jssm.typing import PyTree

_CUTS = (0, 23, 46, 69, 92)


def is_stepwise(build: Callable[[dict[str, Array]], PyTree], names: Sequence[str]) -> bool:
    """Tell whether `build` gives the same steps in one piece as in several.

    The trial values are fractions, whole numbers, and signed numbers of all sizes, so that some
    pass any threshold and some lie in the domain of any function.
    """
    rng, build = np.random.default_rng(0), jax.jit(build)
    columns = {
        name: np.r_[
            rng.uniform(0.1, 0.9, 30), rng.permutation(32), np.sinh(8 * rng.normal(size=30))
        ]
        for name in names
    }

    def arrays(steps: slice) -> list[np.ndarray]:
        system = build({name: column[steps] for name, column in columns.items()})
        return [np.asarray(array) for array in jax.tree.leaves(system)]

    def agrees(part: np.ndarray, whole: np.ndarray, steps: slice) -> bool:
        expected = whole if part.shape == whole.shape else whole[steps]
        return np.allclose(part, expected, rtol=1e-5, atol=0, equal_nan=True)

    try:
        everything = arrays(slice(None))
        return all(
            agrees(part, whole, steps)
            for steps in itertools.starmap(slice, itertools.pairwise(_CUTS))
            for part, whole in zip(arrays(steps), everything, strict=True)
        )
    except (TypeError, ValueError, IndexError):  # It needs regressors of some other length.
        return False
