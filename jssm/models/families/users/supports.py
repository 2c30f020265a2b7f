"""The sets of values that a user's family can declare.

Each has a link, which maps it onto the real line. Searches and integrals run on that line, and a
`place` is a point of it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.models.families.family import AnyArray, library_of


class Support(NamedTuple):
    """A set of values, with its link."""

    wording: str  # as in "y must hold ..."
    # These three take the arrays of NumPy or of JAX.
    outside: Callable[[AnyArray], AnyArray]
    link: Callable[[AnyArray], AnyArray]
    inverse_link: Callable[[AnyArray], AnyArray]
    log_slope: Callable[[Array], Array]  # the log of d value / d place, given the value
    # The least and the greatest place whose values a float type resolves, given its `finfo`.
    limits: Callable[[np.finfo], tuple[float, float]]
    ends: tuple[float, float]
    is_discrete: bool = False


def _log(x: AnyArray) -> AnyArray:
    return library_of(x).log(x)


def _exp(x: AnyArray) -> AnyArray:
    return library_of(x).exp(x)


def _log_range(info: np.finfo) -> float:
    """Return the log of the largest number that can be squared with room to spare."""
    return 0.4 * math.log(info.max)


SUPPORTS = {
    "real": Support(
        wording="finite values",
        outside=lambda y: y > math.inf,
        link=lambda y: y,
        inverse_link=lambda place: place,
        log_slope=jnp.zeros_like,
        limits=lambda info: (-math.exp(_log_range(info)), math.exp(_log_range(info))),
        ends=(-math.inf, math.inf),
    ),
    "positive": Support(
        wording="positive values",
        outside=lambda y: y <= 0,
        link=_log,
        inverse_link=_exp,
        log_slope=jnp.log,
        limits=lambda info: (-_log_range(info), _log_range(info)),
        ends=(0, math.inf),
    ),
    "unit": Support(
        wording="values strictly between 0 and 1",
        outside=lambda y: (y <= 0) | (y >= 1),
        link=lambda y: _log(y / (1 - y)),
        inverse_link=lambda place: 1 / (1 + _exp(-place)),
        log_slope=lambda y: jnp.log(y) + jnp.log1p(-y),
        limits=lambda info: (-_log_range(info), -0.75 * math.log(info.eps)),
        ends=(0, 1),
    ),
    # The places stand for the counts from 1 on. Zero is always summed on its own.
    "counts": Support(
        wording="counts",
        outside=lambda y: (y < 0) | (y != y.round()),
        link=lambda y: _log(y + 0.5),
        inverse_link=lambda place: library_of(place).floor(_exp(place)),
        log_slope=jnp.log,
        limits=lambda info: (math.log(1.5), -math.log(info.eps)),
        ends=(0, math.inf),
        is_discrete=True,
    ),
}
