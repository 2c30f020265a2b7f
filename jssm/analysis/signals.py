"""From a smoothed state to the parts that add up to an observation."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jssm.kalman.linalg import diagonal, negligible, whiten
from jssm.kalman.switching.system import RegimeMatrices
from jssm.kalman.timeline import Matrices
from jssm.models.model import Model

Moments = tuple[Array, Array]  # a mean and a standard deviation, usually (time, outputs)


def signal_at_step(
    now: Matrices | RegimeMatrices, arrays: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Return the mean and variance of a signal at one step, from those of the smoothed state.

    Given the state x, the observed part of the whole noise is known: it is y - d - Z x. The
    signal's own noise is a regression on that, with the coefficients `share`.
    """
    design, intercept, obs_cov, state_mean, state_cov, y = arrays
    whitener, _, _ = whiten(now.obs_cov, ~jnp.isnan(y), negligible(y) * diagonal(now.obs_cov))
    share = obs_cov @ whitener.T @ whitener
    design = design - share @ now.design
    mean = intercept + design @ state_mean + share @ jnp.nan_to_num(y - now.obs_intercept)
    return mean, diagonal(design @ state_cov @ design.T + obs_cov - share @ obs_cov)


def with_offset(model: Model, parts: dict[str, Moments], offset: Array) -> dict[str, Moments]:
    """Put an offset of the data back into the level, or into the first part if there is none."""
    levels = [part.name for part in model.components if part.has_level]
    level = next(iter(levels or [part.name for part in model.components] or ["signal"]))
    mean, std = parts[level]
    return parts | {level: (mean + offset, std)}
