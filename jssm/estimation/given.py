"""The arguments `start` and `fixed`: values that a user gives for some of the parameters."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.models.model import Model
from jssm.models.parameters.constraints import Constraint, Variance
from jssm.typing import ArrayLike

_NUDGE = 1e-6  # relative; it moves a value off the edge of its range


def for_one(
    argument: str, model: Model, values: Mapping[str, ArrayLike] | None
) -> dict[str, Any] | None:
    """Return checked values, which may be traced, or None if there are none."""
    return {
        name: _checked(argument, label, constraint, array)
        for name, label, constraint, array in _entries(argument, model, values)
    } or None


def for_each(
    argument: str, model: Model, values: Mapping[str, ArrayLike] | None, count: int
) -> dict[str, np.ndarray] | None:
    """Return values that are shared by `count` series, or given for each, with a series axis."""
    arrays = {}
    for name, label, constraint, given in _entries(argument, model, values):
        array, shape = np.asarray(given, float), constraint.shape
        if array.shape == (count, *shape):
            # NaN is what a failed fit leaves, and concerns only its own series.
            for row in np.flatnonzero(np.isfinite(array).reshape(count, -1).all(1)):
                if (fault := constraint.fault(array[row])) and not _may_start(
                    argument, constraint, array[row]
                ):
                    raise InputError(f"{label} {fault}, got {array[row]} for series {row}.")
        elif array.shape == shape or (array.ndim == 0 and _takes_a_number(constraint)):
            array = _checked(argument, label, constraint, array)
        else:
            raise InputError(
                f"{label} has the shape {array.shape}, but there are {count:,} series. Give one "
                f"value of shape {shape} for all, or one for each in their order: "
                f"{(count, *shape)}." + " NaN starts a new series afresh." * (argument == "start")
            )
        arrays[name] = np.broadcast_to(array, (count, *shape))
    return arrays or None


def refuse_idle(
    model: Model,
    fixed: Collection[str] | None,
    start: Collection[str] | None,
    priors: Collection[str] | None,
) -> None:
    """Refuse a start or a prior that can have no effect, since its parameters are held fixed.

    Beside free ones, a start may name fixed parameters, as an earlier fit's `params` do.
    """
    free = [name for name in model.param_names if name not in (fixed or ())]
    if start and free and not set(start) & set(free):
        raise InputError(
            f"start names only {list(start)}, which are held fixed. The free parameters are {free}."
        )
    if both := [name for name in fixed or () if name in (priors or ())]:
        raise InputError(f"priors names {both[0]!r}, which is held fixed.")


def _entries(
    argument: str, model: Model, values: Mapping[str, ArrayLike] | None
) -> list[tuple[str, str, Constraint, Any]]:
    """Return each value's name, how an error refers to it, its constraint, and its array."""
    if not isinstance(values, Mapping | None):
        raise InputTypeError(
            f"{argument} must be a dict from names to values, as fit.params is; got a "
            f"{type(values).__name__}."
        )
    entries = []
    for name, value in (values or {}).items():
        label = f"{argument}[{name!r}]"
        try:
            constraint = model.parameter(name).constraint
        except InputError as error:
            raise InputError(f"{argument} does not suit the model. {error}") from None
        entries.append((name, label, constraint, checks.real_array(label, value)))
    return entries


def _takes_a_number(constraint: Constraint) -> bool:
    return bool(np.prod(constraint.shape) == 1) or isinstance(constraint, Variance)


def _checked(argument: str, label: str, constraint: Constraint, array: Any) -> Any:
    if array.ndim == 0 and _takes_a_number(constraint):
        array = array + np.zeros(constraint.shape, array.dtype)
    known = array.shape == constraint.shape and not checks.is_traced(array)
    if known and _may_start(argument, constraint, np.asarray(array, float)):
        return array
    return constraint.check(label, array)


def _may_start(argument: str, constraint: Constraint, value: np.ndarray) -> bool:
    """Tell whether a start is what a fit may leave: not finite, or in its range or on the edge."""
    if argument != "start":
        return False
    near = value, value * (1 - _NUDGE), np.nextafter(value, np.inf)
    return not np.isfinite(value).all() or not all(map(constraint.fault, near))
