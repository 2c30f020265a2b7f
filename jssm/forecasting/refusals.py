"""The options that a forecaster does not take although another does, each with the reason.

The command shares these reasons, so this module imports nothing that is slow.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from jssm.errors import InputTypeError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

OWN_MODEL = "A model of your own"  # the name of the forecaster that is neither automatic one

_GIVE_A_MODEL = "For that, give a model of your own."
_AUTOMATIC = {
    **dict.fromkeys(
        ("fixed", "start", "priors", "penalty", "pooled", "batch_size", "shrink"),
        f"each series gets its own model, so the parameters are not known before. {_GIVE_A_MODEL}",
    ),
    **dict.fromkeys(
        ("method", "optimizer", "max_iterations"),
        f"it compares models at their maxima, and finds those by its own search. {_GIVE_A_MODEL}",
    ),
    "seed": "it draws nothing at random, so the same data always give the same result.",
}
_REASONS = {
    "auto": {
        **_AUTOMATIC,
        "transform": f"it tries models with and without logs, and weighs both. {_GIVE_A_MODEL}",
        "relative_var": f"its ARIMA models have no observation noise to scale. {_GIVE_A_MODEL}",
    },
    "auto_arima": {
        **_AUTOMATIC,
        "transform": "it searches among models of the values as they are. Give it transformed "
        "values, and then give the model that it chose as a model of your own, with the transform.",
        "relative_var": f"an ARIMA model has no observation noise to scale. {_GIVE_A_MODEL}",
        "times": "ARIMA needs even steps. For uneven times, use auto.",
    },
    OWN_MODEL: {
        "holidays": 'it names its regressors itself. Add Regression("holidays in US") to it, with '
        "the code of your country.",
        "nonnegative": "its forecasts are never cut off at zero. To keep them positive, fit it in "
        "logs, or add a family such as Poisson.",
    },
}


def reason(forecaster: str, option: str) -> str | None:
    """Return why "auto", "auto_arima" or `OWN_MODEL` does not take an option, if that is known."""
    return _REASONS[forecaster].get(option)


def without_refused(forecaster: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Refuse the options that a forecaster cannot use, and return the others.

    None stands for an option that was not given, and is never refused.
    """
    others = {}
    for name, value in options.items():
        why = reason(forecaster, name)
        if why is None:
            others[name] = value
        elif value is not None:
            raise InputTypeError(f"{forecaster} takes no {name}: {why}")
    return others


def explained(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make `auto` or `auto_arima` say why it lacks an option, which Python's own error does not."""

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        taken = without_refused(function.__name__, options)
        return function(*arguments, **taken)

    return checked
