"""The arguments `start` and `fixed`: values that a user gives for some of the parameters."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.models.model import Model
from jssm.models.parameters.constraints import Constraint
from jssm.typing import ArrayLike

_NUDGE = 1e-6  # relative; it moves a value off the edge of its range


class _Given(NamedTuple):
    """The value that `start` or `fixed` gives for one parameter."""

    argument: str  # "start" or "fixed"
    name: str
    constraint: Constraint
    array: Any  # a NumPy array, or a JAX array that may be traced


def for_one(
    argument: str, model: Model, values: Mapping[str, ArrayLike] | None
) -> dict[str, Any] | None:
    """Return one series' checked values, which may be traced, or None if there are none."""
    checked = {given.name: _checked(given) for given in _read(argument, model, values)}
    return checked or None


def for_each(
    argument: str, model: Model, values: Mapping[str, ArrayLike] | None, count: int
) -> dict[str, np.ndarray] | None:
    """Return checked values with a first axis of `count` series, or None if there are none.

    The user may give one value for all series, or one for each.
    """
    checked = {given.name: _for_batch(given, count) for given in _read(argument, model, values)}
    return checked or None


def refuse_idle(
    model: Model,
    fixed: Collection[str] | None,
    start: Collection[str] | None,
    priors: Collection[str] | None,
) -> None:
    """Refuse a start or a prior that can have no effect, since its parameters are held fixed.

    A start that names some free parameter may name fixed ones too, as an earlier fit's `params` do.
    """
    free = [name for name in model.param_names if name not in (fixed or ())]
    if start and free and not set(start) & set(free):
        raise InputError(
            f"start names only {list(start)}, which are held fixed. The free parameters are {free}."
        )
    if both := [name for name in fixed or () if name in (priors or ())]:
        raise InputError(f"priors names {both[0]!r}, which is held fixed.")


def _read(argument: str, model: Model, values: Mapping[str, ArrayLike] | None) -> list[_Given]:
    """Return the entries of an argument, refusing unknown names and values that are no numbers."""
    if not isinstance(values, Mapping | None):
        raise InputTypeError(
            f"{argument} must be a dict from names to values, as fit.params is; got a "
            f"{type(values).__name__}."
        )
    entries = []
    for name, value in (values or {}).items():
        try:
            constraint = model.parameter(name).constraint
        except InputError as error:
            raise InputError(f"{argument} does not suit the model. {error}") from None
        array = checks.real_array(_label(argument, name), value)
        entries.append(_Given(argument, name, constraint, array))
    return entries


def _label(argument: str, name: str) -> str:
    """Return how an error refers to a value, such as "start['level.var']"."""
    return f"{argument}[{name!r}]"


def _for_batch(given: _Given, count: int) -> np.ndarray:
    given = given._replace(array=np.asarray(given.array, float))
    shape = given.constraint.shape
    batch_shape = (count, *shape)
    if given.array.shape == batch_shape:
        _check_each_series(given)
        return np.broadcast_to(given.array, batch_shape)
    if given.array.shape == shape or _is_one_number_for_all_entries(given):
        return np.broadcast_to(_checked(given), batch_shape)
    message = (
        f"{_label(given.argument, given.name)} has the shape {given.array.shape}, but there are "
        f"{count:,} series. Give one value of shape {shape} for all, or one for each in their "
        f"order: {batch_shape}."
    )
    if given.argument == "start":
        message += " NaN starts a new series afresh."
    raise InputError(message)


def _check_each_series(given: _Given) -> None:
    """Check a value for each series. NaN passes, since a failed fit leaves it."""
    is_finite = np.isfinite(given.array).reshape(len(given.array), -1).all(axis=1)
    for series in np.flatnonzero(is_finite):
        value = given.array[series]
        fault = given.constraint.fault(value)
        if fault and not _is_tolerated(given, value):
            label = _label(given.argument, given.name)
            raise InputError(f"{label} {fault}, got {value} for series {series}.")


def _is_one_number_for_all_entries(given: _Given) -> bool:
    """Tell whether a scalar was given for variances, or for a parameter of one entry."""
    return given.array.ndim == 0 and given.constraint.takes_a_number


def _checked(given: _Given) -> Any:
    """Return one series' value in the shape of its parameter."""
    array, constraint = given.array, given.constraint
    if _is_one_number_for_all_entries(given):
        array = array + np.zeros(constraint.shape, array.dtype)
    can_be_judged = array.shape == constraint.shape and not checks.is_traced(array)
    if can_be_judged and _is_tolerated(given, np.asarray(array, float)):
        return array
    return constraint.check(_label(given.argument, given.name), array)


def _is_tolerated(given: _Given, value: np.ndarray) -> bool:
    """Tell whether a value is let through whatever its constraint says.

    That holds for any start that an earlier fit may have left: one that is not finite, or lies in
    its range or on the edge of it. It never holds for a fixed value.
    """
    if given.argument != "start":
        return False
    if not np.isfinite(value).all():
        return True
    nearby = value, value * (1 - _NUDGE), np.nextafter(value, np.inf)
    return any(not given.constraint.fault(candidate) for candidate in nearby)
