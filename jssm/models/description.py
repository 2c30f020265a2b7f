"""Models as plain data, for saved fits."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jssm.errors import InputTypeError
from jssm.models.components.arima import ARIMA
from jssm.models.components.component import Component, Sum
from jssm.models.components.cycle import Cycle
from jssm.models.components.ets import ETS
from jssm.models.components.noise import Noise
from jssm.models.components.regression import Intervention, Regression
from jssm.models.components.seasonal import Seasonal
from jssm.models.components.trend import Level, Trend
from jssm.models.custom import Custom
from jssm.models.families.binomial import Binomial
from jssm.models.families.gamma import Gamma
from jssm.models.families.generalised import Generalised
from jssm.models.families.negative_binomial import NegativeBinomial
from jssm.models.families.poisson import Poisson
from jssm.models.families.student import StudentT
from jssm.models.multivariate.correlated_components import Multivariate
from jssm.models.multivariate.dynamic_factor import DynamicFactor
from jssm.models.multivariate.linear_gaussian import LinearGaussian
from jssm.models.multivariate.varma import VAR, VARMA
from jssm.models.term import Term

TERMS: list[type[Term]] = [
    ARIMA,
    Binomial,
    Cycle,
    ETS,
    Gamma,
    Intervention,
    Level,
    NegativeBinomial,
    Noise,
    Poisson,
    Regression,
    Seasonal,
    StudentT,
    Trend,
]
_MODELS: list[type] = [Generalised, DynamicFactor, LinearGaussian, Multivariate, Sum, VAR, VARMA]
_CLASSES: dict[str, type] = {cls.__name__: cls for cls in (*TERMS, *_MODELS)}
_CLASSES["Counts"] = Generalised  # its name in the format's versions 1 and 2


class ModelNeededError(InputTypeError):
    """A file can be read only with its own model at hand."""


def describe(value: object) -> Any:
    """Return a model as data that JSON can hold. One that is code leaves only its text."""
    if isinstance(value, np.ndarray | np.generic):
        return np.where(np.isnan(value), None, value).tolist()  # type: ignore[call-overload]
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, LinearGaussian):
        fields = (
            value.patterns
            | value.masks
            | {"inputs": value.inputs, "prior_before": value.prior_before}
        )
        return {"class": "LinearGaussian", **{name: describe(x) for name, x in fields.items()}}
    if dataclasses.is_dataclass(value) and type(value) in _CLASSES.values():
        fields = {
            field.name: describe(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
        return {"class": type(value).__name__, **fields}
    if isinstance(value, Component):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}  # type: ignore[arg-type]
        if all(isinstance(x, str | int | float) for x in jax.tree.leaves(fields)):
            path = [type(value).__module__, type(value).__qualname__]
            return {"class": "Component", "type": path, "fields": list(map(list, fields.items()))}
    if isinstance(value, Custom) or dataclasses.is_dataclass(value):
        return {"class": "Custom", "text": repr(value)}
    return value


def _subclasses(cls: type[Component]) -> list[type[Component]]:
    return [heir for child in cls.__subclasses__() for heir in (child, *_subclasses(child))]


def _component_class(module: str, name: str) -> type[Component]:
    """Find a user's class among those that are defined already. Nothing is imported."""
    named = [cls for cls in _subclasses(Component) if cls.__qualname__ == name]  # type: ignore[type-abstract]
    # A script's own classes are in "__main__" when it runs, and elsewhere when it is imported.
    if not (known := [cls for cls in named if cls.__module__ == module] or named):
        raise ModelNeededError(
            f"A file holds no code, so import the component {module}.{name} before loading it."
        )
    return known[-1]


def rebuild(data: Any) -> Any:
    """Invert `describe`."""
    if isinstance(data, list):
        return tuple(map(rebuild, data))
    if not isinstance(data, dict):
        return data
    fields = {name: rebuild(value) for name, value in data.items() if name != "class"}
    if data["class"] == "Custom":
        raise ModelNeededError(
            f"A file holds no code, so pass the model {data['text']} as load(path, model=...)."
        )
    if data["class"] == "Component":
        return _component_class(*fields["type"])(**dict(fields["fields"]))
    return _CLASSES[data["class"]](*fields.pop("names", ()), **fields)
