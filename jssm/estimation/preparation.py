"""Screening a series, and measuring the units in which a search takes its parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from jssm.estimation import noise_floor
from jssm.estimation.series import Prepared, Series, first_value
from jssm.estimation.status import RUNNING, Status
from jssm.kalman import inlining
from jssm.kalman.linalg import negligible
from jssm.models.inputs import Inputs, Units

if TYPE_CHECKING:
    from jssm.estimation.problem import Problem

# A gap of so many mean gaps is a pause. The mean is then taken again without it, a few times.
_PAUSE, _TRIMMINGS = 6, 4


def prepared(problem: Problem, series: Series) -> Prepared:
    """Return one series as the filter takes it, with its units and its status."""
    model, seen = problem.model, jnp.isfinite(series.y)
    y = jnp.where(seen, series.y, jnp.nan)
    on_state_scale = lax.stop_gradient(model.on_state_scale(y, series.inputs))
    largest = _or_one(jnp.abs(on_state_scale).max(0, where=~jnp.isnan(on_state_scale), initial=0))
    units = inlining.shared(_units)(on_state_scale, series.inputs, largest)
    units = lax.stop_gradient(model.own_units(units, series.inputs, seen))
    if model.family is not None:
        # The steps of an exact line vary by rounding alone. With no scale to concentrate out,
        # a search could not get away from that size.
        is_line = units.scale < negligible(y) * largest
        units = units._replace(scale=jnp.where(is_line, largest, units.scale))
    if model.traits.absorbs_level:
        y -= first_value(y)
    return Prepared(
        series=Series(y, series.length, series.inputs),
        observed=jnp.maximum(seen.sum(), 1).astype(y.dtype),
        units=units,
        resolution=(largest / units.scale).min() * float(jnp.finfo(y.dtype).eps) ** 0.9,
        status=_screened(problem, series, seen),
        fixed=series.fixed,
        penalty=series.penalty,
        floor=noise_floor.of(problem, y, units),
    )


def _screened(problem: Problem, series: Series, seen: Array) -> Array:
    """Return RUNNING, or why a series cannot be fitted. A later reason overrides an earlier one."""
    model, y, count = problem.model, series.y, seen.sum()
    highest = y.max(0, where=seen, initial=-jnp.inf)
    lowest = y.min(0, where=seen, initial=jnp.inf)
    is_constant = (highest <= lowest).all()
    lacks_an_output = model.traits.needs_every_output & ~seen.any(0).all()
    reasons = [
        (is_constant & problem.noise_can_vanish(series.fixed), Status.DEGENERATE),
        (count < model.traits.diffuse_states + problem.size, Status.TOO_SHORT),
        (lacks_an_output, Status.TOO_SHORT),
        (count == 0, Status.EMPTY),
        (model.outside_support(y, series.inputs), problem.outside_status),
        (jnp.isinf(y).any(), Status.INFINITE_DATA),
    ]
    status = jnp.asarray(RUNNING)
    for applies, reason in reasons:
        status = jnp.where(applies, reason, status)
    return status.astype(jnp.int32)


def _or_one(value: Array) -> Array:
    """Return a size that can be divided by: the value if it is positive and finite, or else 1."""
    return jnp.where((value > 0) & jnp.isfinite(value), value, 1)


def _changes_since_last_value(y: Array) -> Array:
    """Return each value less the last one that was observed before it, or else NaN."""
    earlier = jnp.concatenate([jnp.full_like(y[:1], jnp.nan), y[:-1]])
    steps = lax.broadcasted_iota(jnp.int32, y.shape, 0)
    last_seen = lax.cummax(jnp.where(jnp.isnan(earlier), 0, steps))
    return y - jnp.take_along_axis(earlier, last_seen, axis=0, mode="clip")


def typical_step(y: Array) -> Array:
    """Return the standard deviation of each output's changes, or 1 if they have none."""
    changes = _changes_since_last_value(y)
    return _or_one(jnp.std(changes, axis=0, where=~jnp.isnan(changes)))


def _typical_gap(gaps: Array) -> Array:
    """Return the mean gap, leaving out ties and the long pauses between runs of observations."""
    longest = jnp.array(jnp.inf, gaps.dtype)
    for _ in range(_TRIMMINGS):
        mean = gaps.mean(where=(gaps > 0) & (gaps < longest))
        longest = _PAUSE * mean
    return _or_one(mean)


def _units(values: Array, inputs: Inputs, largest: Array) -> Units:
    """Return typical sizes. Only observed steps count, so that NaN at the ends change nothing."""
    y = values / largest  # so that no square overflows
    seen, one = ~jnp.isnan(y).reshape(len(y), -1).all(1), jnp.ones((), y.dtype)

    def root_mean_square(column: Array) -> Array:
        return _or_one(jnp.sqrt((column**2).mean(where=seen)))

    first_time = inputs.time.min(where=seen, initial=jnp.inf)
    last_time = inputs.time.max(where=seen, initial=-jnp.inf)
    gap, error = one, one
    if inputs.gap is not None:
        gap = _typical_gap(inputs.gap)
    if inputs.relative_var is not None:
        error = root_mean_square(jnp.sqrt(inputs.relative_var))
    return Units(
        scale=typical_step(y) * largest,
        level=jnp.nan_to_num(jnp.nanmean(y, axis=0)) * largest,
        gap=gap,
        span=_or_one(last_time - first_time),
        exog={name: root_mean_square(column) for name, column in inputs.exog.items()},
        error=error,
    )
