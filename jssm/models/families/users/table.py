"""The distribution of y at one signal, tabulated from its log-density.

The nodes lie about the density's peak, on the scale of the support's link:

    place = peak + width sinh(sinh(t)),    with t on an even grid,

and reach as far as the density matters. The trapezoid rule in t is then accurate for narrow
densities and for heavy tails alike. Counts take whole nodes, and all of them if they are few.

The nodes have no derivatives. Those of a table come from the density at its nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm.models.families.family import AnyArray
from jssm.models.families.users import searches
from jssm.models.families.users.supports import Support
from jssm.models.model import Params

LogDensity = Callable[[Params, Array, Array], Array]  # of the parameters, y and the signal

TOLERANCE = 0.01  # A density must integrate to 1 within this.
# Standard normal values, at which to tabulate a normal signal for the moments of y. They reach far,
# since a moment may grow with the signal.
SIGNAL_NODES = np.linspace(-9, 9, 37)
_NODES = 257
# How far the log-density lies under its peak at one width from it, and at the last nodes.
_DROP_AT_WIDTH, _DROP_AT_END = 0.5, 50.0
# A moment counts as infinite if its sum still gains this share at the last nodes.
_DIVERGENT_SHARE = 1e-3
_LEAST_STEPS = 100  # between neighbouring floats, in the width of a density that they resolve


class Table(NamedTuple):
    """A distribution. Its arrays may have leading axes, and may be NumPy's."""

    total: AnyArray  # what the density integrates to; all else is divided by it
    mean: AnyArray  # This or the variance is infinite if its integral has no end.
    variance: AnyArray
    zero_chance: AnyArray  # of a count of zero; the rest of the table is given that y is not that
    places: AnyArray  # They rise. A count k covers the places from log(k) to log(k + 1).
    cells: AnyArray  # the chances before the first place, between the places, and after the last

    @property
    def is_sound(self) -> AnyArray:
        """Whether the density integrates to 1."""
        return abs(self.total - 1) < TOLERANCE


class _Extent(NamedTuple):
    """Where a density lies, on the scale of the link."""

    peak: Array
    width: Array
    ends: Array  # the lowest and the highest place that matter

    def grid(self) -> tuple[Array, Array]:
        """Return the places of the nodes, and d place / d index at each."""
        low, high = jnp.arcsinh(jnp.arcsinh((self.ends - self.peak) / self.width))
        step = (high - low) / (_NODES - 1)
        t = low + step * jnp.arange(_NODES, dtype=step.dtype)
        places = self.peak + self.width * jnp.sinh(jnp.sinh(t))
        return places, step * self.width * jnp.cosh(jnp.sinh(t)) * jnp.cosh(t)


def tabulate(log_density: LogDensity, support: Support, params: Params, signal: Array) -> Table:
    """Return the table of a density at one signal."""
    held_params, held_signal = lax.stop_gradient((params, signal))

    def of_place(place: Array) -> Array:
        y = support.inverse_link(place)
        return log_density(held_params, y, held_signal) + support.log_slope(y)

    extent = _extent(of_place, support, held_signal)
    peak_value = support.inverse_link(extent.peak)

    def logs_at(y: Array) -> Array:
        """An impossible value is replaced, so that it gives no NaN in a derivative."""
        is_possible = log_density(held_params, y, held_signal) > -jnp.inf
        logs = log_density(params, jnp.where(is_possible, y, peak_value), signal)
        return jnp.where(is_possible, logs, -jnp.inf)

    rule = _sum if support.is_discrete else _integrate
    values, masses, places, cells = rule(logs_at, support, extent)
    total = masses.sum()
    chances = masses / _or_one(total)
    mean = (chances * values).sum()
    deviations = values - mean
    variance = (chances * deviations**2).sum()

    if not support.is_discrete:
        # A density that is narrower than floats resolve, as after an exact fit, is a point.
        step = jnp.abs(support.inverse_link(extent.peak + extent.width) - peak_value)
        is_point = step < _LEAST_STEPS * jnp.finfo(step.dtype).eps * jnp.abs(peak_value)
        total = jnp.where(is_point & (total > 0) & jnp.isfinite(total), 1, total)

    is_last = np.zeros(len(values), bool)  # Only an infinite end can cut an integral short.
    is_last[[0, -1]] = np.isinf(support.ends)
    return Table(
        total=total,
        mean=jnp.where(_diverges(chances * jnp.abs(deviations), is_last), jnp.inf, mean),
        variance=jnp.where(_diverges(chances * deviations**2, is_last), jnp.inf, variance),
        zero_chance=chances[0] if support.is_discrete else jnp.zeros_like(total),
        places=places,
        cells=cells / _or_one(cells.sum()),
    )


def _or_one(total: Array) -> Array:
    """Return a sum that can be divided by, in a derivative too."""
    return jnp.where(total > math.sqrt(jnp.finfo(total.dtype).tiny), total, 1)


def _diverges(terms: Array, is_last: AnyArray) -> Array:
    """Tell whether a sum of positive terms is still growing where it was cut off."""
    return terms.sum(where=is_last) > _DIVERGENT_SHARE * terms.sum()


def _extent(of_place: Callable[[Array], Array], support: Support, signal: Array) -> _Extent:
    """Find the peak of a place's log-density, and how far it reaches to either side."""
    info = jnp.finfo(signal.dtype)
    lowest, highest = support.limits(info)

    def within_limits(place: Array) -> Array:
        """Past a limit the height falls, so that a search comes back."""
        inside = jnp.clip(place, lowest, highest)
        return of_place(inside) - jnp.abs(place - inside)

    peak, height = searches.climb(within_limits, signal.clip(lowest, highest), least_gain=0)
    peak = peak.clip(lowest, highest)
    nearest, farthest = jnp.log(jnp.array([math.sqrt(info.tiny), highest - lowest], peak.dtype))

    def reach(side: Array, drop: Array) -> Array:
        def is_past(log_distance: Array) -> Array:
            return ~(within_limits(peak + side * jnp.exp(log_distance)) > height - drop)

        return side * jnp.exp(searches.bisect(is_past, nearest, farthest, halvings=14))

    sides = jnp.array([-1, 1, -1, 1], peak.dtype)
    drops = jnp.array([_DROP_AT_WIDTH] * 2 + [_DROP_AT_END] * 2, peak.dtype)
    offsets = jax.vmap(reach)(sides, drops)
    ends = jnp.clip(peak + offsets[2:], lowest, highest)
    return _Extent(peak, (offsets[1] - offsets[0]) / 2, ends)


def _integrate(
    log_density: Callable[[Array], Array], support: Support, extent: _Extent
) -> tuple[Array, Array, Array, Array]:
    """Return the nodes and their masses, then a table's places and the masses in its cells."""
    places, spacing = extent.grid()
    values = support.inverse_link(places)
    logs = log_density(values) + support.log_slope(values)
    heights = jnp.exp(logs) * spacing

    def beyond(last: int, inner: int) -> Array:
        """Return the mass that lies nearer to a finite end of the support than floats can.

        A density that goes as a power of the distance from that end is exponential in the place.
        """
        if math.isinf(support.ends[last]):
            return jnp.zeros_like(logs[:1])
        has_tail = (logs[inner] > logs[last]) & (logs[last] > -jnp.inf)
        fall = jnp.where(has_tail, logs[inner] - logs[last], 1)
        length = jnp.abs(places[inner] - places[last]) / fall
        return jnp.where(has_tail, jnp.exp(logs[last]) * length, 0)[None]

    below, above = beyond(0, 1), beyond(-1, -2)
    masses = jnp.concatenate([below + heights[0] / 2, heights[1:-1], above + heights[-1] / 2])
    # Each cell takes the integral of the cubic through four nodes.
    padded = jnp.concatenate([heights[:1], heights, heights[-1:]])
    between = (13 * (padded[1:-2] + padded[2:-1]) - padded[:-3] - padded[3:]) / 24
    return values, masses, places, jnp.concatenate([below, jnp.maximum(between, 0), above])


def _sum(
    log_density: Callable[[Array], Array], support: Support, extent: _Extent
) -> tuple[Array, Array, Array, Array]:
    """Do as `_integrate` does, for counts. The first node is zero, which the cells leave out."""
    spread = support.inverse_link(extent.grid()[0])
    index = jnp.arange(_NODES, dtype=spread.dtype)
    are_few = spread[-1] - spread[0] < _NODES - 1
    counts = index + jnp.where(are_few, spread[0], lax.cummax(spread - index))  # all different
    values = jnp.pad(counts, (1, 0))
    chances = jnp.exp(log_density(values))

    # Between two nodes, the chances of the counts that were left out are taken as linear.
    heights, left_out = chances[1:], jnp.pad(jnp.diff(counts) - 1, 1)
    masses = heights * (1 + (left_out[:-1] + left_out[1:]) / 2)
    up_to_node = heights + left_out[:-1] * (heights + chances[:-1]) / 2
    places = jnp.log(jnp.concatenate([counts[:1], counts + 1]))
    return values, jnp.concatenate([chances[:1], masses]), places, jnp.pad(up_to_node, 1)


def moments_over_signal(tables: Table, support: Support) -> tuple[Array, Array]:
    """Return the mean and the variance of y, from its tables at the `SIGNAL_NODES`.

    Both are NaN if the density does not integrate to 1 at the signals that matter.
    """
    weights = jnp.asarray(normal_weights(SIGNAL_NODES), tables.total.dtype)

    def average(terms: Array) -> Array:
        """Leave out the far signals at which floats give out, unless the sum depends on them."""
        is_used = tables.is_sound & jnp.isfinite(terms)
        beside = jnp.pad(is_used, 1)
        is_last = is_used & ~(beside[:-2] & beside[2:])
        weighted, used = weights * jnp.where(is_used, terms, 0), weights.sum(where=is_used)
        is_infinite = _diverges(jnp.abs(weighted), is_last) | (used < 1 - TOLERANCE)
        return jnp.where(is_infinite, jnp.inf, weighted.sum() / _or_one(used))

    mean = average(tables.mean)
    has_mean = jnp.isfinite(mean)
    deviations = jnp.where(has_mean & jnp.isfinite(tables.mean), tables.mean - mean, 0)
    variance = jnp.where(has_mean, average(tables.variance + deviations**2), jnp.inf)
    if support.ends[0] < 0:  # An infinite mean could have either sign.
        mean = jnp.where(has_mean, mean, jnp.nan)
    is_sound = weights.sum(where=tables.is_sound) > 1 - TOLERANCE
    return jnp.where(is_sound, mean, jnp.nan), jnp.where(is_sound, variance, jnp.nan)


def normal_weights(nodes: np.ndarray) -> np.ndarray:
    """Return the weights of an even grid, in an average over a standard normal."""
    density = np.exp(-(nodes**2) / 2)
    return density / density.sum()


def invert(table: Table, support: Support, uniform: Array) -> Array:
    """Return the value that a uniform variate stands for; NaN if the table is not sound."""
    of_rest = (uniform - table.zero_chance) / _or_one(1 - table.zero_chance)
    value = support.inverse_link(jnp.interp(of_rest, jnp.cumsum(table.cells[:-1]), table.places))
    if support.is_discrete:
        value = lax.stop_gradient(jnp.where(of_rest < 0, 0, value))
    return jnp.where(table.is_sound, value, jnp.nan)
