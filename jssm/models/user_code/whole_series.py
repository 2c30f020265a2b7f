"""Building the steps of a model that reads other steps: from the whole series, never padded."""

from __future__ import annotations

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

    Series that are pooled share one program, though their lengths may differ. `build` is then
    traced for each of those lengths, and its results must have the same shapes for all of them.
    """
    if inputs.whole is None:
        return build(inputs)
    series, length, lengths = inputs.whole.inputs, inputs.whole.length, inputs.whole.lengths

    def of_length(steps: int) -> Tree:
        return build(jax.tree.map(lambda x: x[:steps], series))

    branches = [functools.partial(of_length, steps) for steps in lengths]
    if len(branches) == 1:
        return branches[0]()
    # A system's functions are part of its tree structure, so new ones make two structures differ.
    structures = {jax.tree.structure(jax.eval_shape(branch)) for branch in branches[:2]}
    if len(structures) > 1:
        raise InputError(
            "This nonlinear model makes new functions from a whole series of regressors, so "
            "pooled series must have one length. Define the functions outside build."
        )
    place_among_lengths = (length > np.array(lengths[:-1])).sum()
    return loops.switch(place_among_lengths, branches)


def at_steps(arrays: Mapping[str, Array], time: Array) -> dict[str, Any]:
    """Return the steps `time`, counted from 1, of arrays that begin at a series' first step."""
    # Only padding lies past an array's end. It has to be finite, so it repeats the last step.
    index = time.astype(int) - 1
    return {name: jnp.take(x, index, axis=0, mode="clip") for name, x in arrays.items()}


def check_cover(owner: str, arrays: Mapping[str, Array], steps: int) -> None:
    """Refuse arrays that end before the series does."""
    for name, array in arrays.items():
        if len(array) < steps:
            raise InputError(
                f"{owner} gives {name} for {len(array)} steps, but the series has {steps}."
            )
