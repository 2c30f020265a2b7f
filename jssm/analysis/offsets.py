"""Taking a high level off a series, so that it costs no digits."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jssm.estimation.series import first_value
from jssm.models.model import Model


def offset_of(model: Model, y: Array) -> Array:
    """Return the first value of each output of `(time, outputs)` if the model allows, and else 0.

    A model allows it if it has a diffuse level. One with no level or mean allows it for a constant
    series, which it then continues.
    """
    first = first_value(y)
    if model.traits.absorbs_level:
        return first
    if model.noise_can_vanish and not model.traits.has_mean:
        is_constant = ((y == first) | jnp.isnan(y)).all()
        return jnp.where(is_constant, first, 0)
    return jnp.zeros_like(first)
