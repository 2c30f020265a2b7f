"""Building the steps of a model that reads other steps: from the whole series, never padded."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.errors import InputError
from jssm.kalman import loops
from jssm.models.inputs import Inputs
from jssm.typing import Tree


def built_from_whole(build: Callable[[Inputs], Tree], inputs: Inputs) -> Tree:
    """Return `build` of the whole series to which some steps belong.

    In a pool of several lengths it is traced for each of them, and must give the same shapes.
    """
    if inputs.whole is None:
        return build(inputs)
    series, length, lengths = inputs.whole.inputs, inputs.whole.length, inputs.whole.lengths

    def of_length(steps: int) -> Tree:
        return build(jax.tree.map(lambda x: x[:steps], series))

    branches = [functools.partial(of_length, steps) for steps in lengths]
    if len(branches) == 1:
        return branches[0]()
    if len({jax.tree.structure(jax.eval_shape(branch)) for branch in branches[:2]}) > 1:
        raise InputError(
            "This nonlinear model makes new functions from a whole series of regressors, so "
            "pooled series must have one length. Define the functions outside build."
        )
    return loops.switch((length > np.array(lengths[:-1])).sum(), branches)


def at_steps(arrays: Mapping[str, Array], time: Array) -> dict[str, Any]:
    """Return the steps `time`, counted from 1, of arrays that begin at a series' first step."""
    # Past their end lie only steps of padding, which must be finite.
    index = time.astype(int) - 1
    return {name: jnp.take(x, index, axis=0, mode="clip") for name, x in arrays.items()}


def check_cover(owner: str, arrays: Mapping[str, Array], steps: int) -> None:
    """Refuse arrays that end before the series does."""
    for name, array in arrays.items():
        if len(array) < steps:
            raise InputError(
                f"{owner} gives {name} for {len(array)} steps, but the series has {steps}."
            )
