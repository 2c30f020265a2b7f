"""Where the searches of a switching model start: a rough fit of one regime, pulled apart."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm.kalman import engine
from jssm.models.inputs import Inputs, Units
from jssm.models.model import Model, StartValues
from jssm.models.parameters.constraints import Constraint
from jssm.models.parameters.param import Bounded
from jssm.models.parameters.starts import latin_hypercube, regress
from jssm.models.switching import effects


class _Kind(NamedTuple):
    """A kind of regimes that a likelihood often has a peak for."""

    # The place of the last regime: from about -1, low, to about 1, high. The others lie around 0 if
    # it is rare, and else are spread evenly to the opposite place.
    last: float
    leaving: float  # the chance of leaving the last regime in a step
    is_rare: bool
    # If true, the regimes' levels take up the series' slow movement: they lie as far apart as its
    # values do, and the rest of the model is weakened. Otherwise they lie about one step apart.
    is_wide: bool


# In the order of how often each adds a better peak, on simulated series and on M3's growth rates.
_KINDS = (
    _Kind(1, 0.06, is_rare=False, is_wide=True),
    _Kind(1, 0.6, is_rare=False, is_wide=False),
    _Kind(-1.5, 0.85, is_rare=True, is_wide=True),
    _Kind(1.5, 0.3, is_rare=True, is_wide=True),
    _Kind(2, 0.6, is_rare=False, is_wide=False),
    _Kind(1.5, 0.85, is_rare=True, is_wide=False),
    _Kind(-3, 0.85, is_rare=True, is_wide=False),
    _Kind(-3, 0.3, is_rare=True, is_wide=True),
    _Kind(1, 0.06, is_rare=False, is_wide=False),
    _Kind(1.5, 0.85, is_rare=True, is_wide=True),
    _Kind(-1.5, 0.85, is_rare=True, is_wide=False),
    _Kind(1, 0.6, is_rare=False, is_wide=True),
)
_ENTERING_RARE = 0.04  # the chance of leaving a usual regime, beside a rare one
_WEAKENING = 0.7
_NUDGE = 0.02  # off zero, which is a saddle if every other value is missing
_MOST_STARTS = 32


class _Design(NamedTuple):
    """How one start pulls the regimes apart."""

    places: np.ndarray  # (parameters that switch, regimes)
    leaving: np.ndarray  # (regimes,)
    is_wide: bool


def starts(
    model: Model,
    regimes: int,
    switching: Sequence[str],
    y: Array,
    inputs: Inputs,
    units: Units,
) -> list[tuple[StartValues, np.ndarray]]:
    """Return, for each start, the free numbers of the model's parameters and of the chain."""
    common, residuals = _one_regime(model, y, inputs, units)
    if model.traits.absorbs_level:
        residuals = jnp.diff(residuals, axis=0)
    spread = jnp.nan_to_num(jnp.nanstd(residuals / units.scale, axis=0))
    coefficients = effects.parameter_names(model).values()
    levels = [x for x in common if x in coefficients or x.endswith((".mean", "obs_intercept"))]
    weakened = [name for name in common if name not in levels]
    found = []
    for design in _designs(regimes, len(switching)):
        own = dict(common)
        for name in weakened if design.is_wide else ():
            is_variance = model.parameter(name).constraint.is_variance
            own[name] = _WEAKENING * common[name] + (0 if is_variance else _NUDGE)
        start: StartValues = dict(own)
        for name, places in zip(switching, design.places, strict=True):
            distance = (
                (spread if design.is_wide else jnp.ones_like(spread)) if name in levels else None
            )
            start[name] = _apart(model.parameter(name).constraint, own[name], places, distance)
        found.append((start, _angles(design.leaving)))
    return found


def _designs(regimes: int, parameters: int) -> list[_Design]:
    """Return eight designs, and more for each further parameter and each further regime."""
    is_last, even = np.arange(regimes) == regimes - 1, np.linspace(-1, 1, regimes)
    count = min(4 + 4 * parameters, _MOST_STARTS // 2)
    # The first parameter follows the kind. Each other one rises toward the last regime, or falls.
    directions = np.where(latin_hypercube(count, parameters) < 0.4, 1, -1)
    designs = []
    for kind, own_directions in zip(itertools.cycle(_KINDS), directions, strict=False):
        places, leaving = kind.last * even, np.full(regimes, kind.leaving)
        if kind.is_rare:
            places = np.where(is_last, kind.last, 0.8 * (even - even[:-1].mean()) - kind.last / 8)
            leaving = np.where(is_last, kind.leaving, _ENTERING_RARE)
        others = own_directions[1:, None] * (1.5 * is_last if kind.is_rare else even)
        designs.append(_Design(np.vstack([places, others]), leaving, kind.is_wide))
    scattered = latin_hypercube(
        min(6 * (regimes - 2), _MOST_STARTS - count), (parameters + 1) * regimes
    )
    for i, (*shares, stays) in enumerate(
        scattered.reshape(len(scattered), parameters + 1, regimes)
    ):
        designs.append(_Design(3 * np.array(shares) - 1.5, 0.03 + 0.5 * stays**2, i % 3 < 2))
    return designs


def _angles(leaving: np.ndarray) -> np.ndarray:
    """Return the free numbers of a `Transition` that goes to all other regimes alike."""
    each = leaving[:, None] / (len(leaving) - 1)
    return np.arcsin(np.sqrt(each / (1 - each * np.arange(len(leaving) - 1)))).ravel()


def _apart(constraint: Constraint, free: Array, places: np.ndarray, spread: Array | None) -> Array:
    """Return the free numbers of all regimes. `spread` is that of the data, if it is a level."""
    places = places[:, None].astype(free.dtype)
    is_root = isinstance(constraint, Bounded) and constraint.only_bound is not None
    if constraint.is_variance or is_root:
        return (free * np.exp(0.4 * places)).ravel()
    if spread is not None:
        return (free + 0.8 * places * (spread if spread.size == free.size else 1)).ravel()
    # Any other parameter moves only toward zero and a little beyond, where it cannot explode.
    share = (places.max() - places) / np.ptp(places)
    step = jnp.where(free < 0, -0.9, 0.9) if free.size == 1 else 0.7 * free + 0.1 / free.size
    return (free - share * step).ravel()


def _one_regime(
    model: Model, y: Array, inputs: Inputs, units: Units
) -> tuple[dict[str, Array], Array]:
    """Return the free numbers of a rough fit without regimes, and y less any effects."""
    parameters = model.parameters()
    coefficients, residuals = _least_squares(model, y, inputs)
    usual = model.starts(residuals, inputs, units)[0]
    free = {
        name: jnp.broadcast_to(jnp.asarray(usual[name], y.dtype), constraint.size)
        for name, (constraint, fixed) in parameters.items()
        if fixed is None
    }
    mean = effects.mean_name(model)
    values = dict(coefficients)
    if coefficients and mean is not None:
        values[mean] = jnp.nan_to_num(jnp.nanmean(residuals))
    for name, value in effects.moved_to_centres(model, values, units, sign=1).items():
        free[name] = parameters[name].constraint.unconstrain(value, units)
    if not model.scalable:
        return free, residuals

    params = {
        name: constraint.constrain(free[name], units)
        if fixed is None
        else jnp.asarray(fixed, y.dtype)
        for name, (constraint, fixed) in parameters.items()
    }
    system = model.build(params | values, inputs)
    scale = engine.likelihood(engine.Observed.of(system, y), 0.0).scale
    factor = jnp.sqrt(jnp.where((scale > 0) & (scale < jnp.inf), scale, 1))
    for name in free:
        if parameters[name].constraint.is_variance:
            free[name] *= factor
    return free, residuals


def _least_squares(model: Model, y: Array, inputs: Inputs) -> tuple[dict[str, Array], Array]:
    """Return the regressors' effects by the names of their parameters, and y less those."""
    names = effects.parameter_names(model).values()
    if not names:
        return {}, y
    regressors = jnp.column_stack(effects.columns(model, inputs))
    table = jnp.where(jnp.isfinite(y)[:, None], jnp.column_stack([y, regressors]), jnp.nan)
    if model.traits.absorbs_level:
        table = jnp.diff(table, axis=0)
    elif effects.mean_name(model) is not None:
        table -= table[jnp.argmax(jnp.isfinite(y))]  # A constant then leaves exact zeros.
        table -= jnp.nanmean(table, axis=0)
    sizes = jnp.sqrt(jnp.nanmean(table**2, axis=0))
    sizes = jnp.where(sizes > 0, sizes, 1)
    table /= sizes
    coefficients = regress(table[:, 0], table[:, 1:]) * sizes[0] / sizes[1:]
    return dict(zip(names, coefficients, strict=True)), y - regressors @ coefficients
