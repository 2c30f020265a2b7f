"""Reading the argument `what_switches`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from jssm.errors import InputError, InputTypeError
from jssm.models.model import Model
from jssm.models.switching import effects


def resolved(model: Model, given: object) -> tuple[str, ...]:
    """Return the full names of the parameters of a regime's model that a user has named."""
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(x, str) for x in names):
        raise InputTypeError(
            f"what_switches must name parameters, as ['noise.var'] does; got {given!r:.60}."
        )
    if not names:
        raise InputError(f"what_switches is empty. Name some of {list(model.param_names)}.")
    found = tuple(dict.fromkeys(full for name in names for full in _meant_by(model, name)))
    if "var.effects" in found:
        raise InputError(
            "var.effects cannot switch, since a VAR's state takes up an input one step late. Let "
            "var.mean, var.ar or var.cov switch, or fit each output with a Regression."
        )
    return found


def _meant_by(model: Model, name: str) -> list[str]:
    free = list(model.param_names)
    if name in free:
        return [name]
    if name in effects.parameter_names(model):
        return [effects.parameter_names(model)[name]]
    if of_component := [full for full in free if full.startswith(f"{name}.")]:
        return of_component
    if name in model.parameters():
        raise InputError(
            f"what_switches names {name!r}, which the model holds fixed. Leave it free there, and "
            "give each regime's value in the fit's fixed=."
        )
    hint = " A mean comes with ARIMA((0, 0, 0), constant=True)." if "mean" in name else ""
    raise InputError(f"what_switches names {name!r}, but the free parameters are {free}.{hint}")


def with_indicators(
    model: Model, switching: Sequence[str], indicators: Mapping[str, Sequence[str]]
) -> list[str]:
    """Return the names that switch, with each category's replaced by those of its indicators."""
    levels = {
        full: [full.removesuffix(name) + level for level in indicators[name]]
        for name, full in effects.parameter_names(model).items()
        if name in indicators
    }
    return [name for full in switching for name in levels.get(full, [full])]
