"""Models as plain data, for saved fits.

A description is a dict whose entry "class" says what the other entries are:

    a built-in class's name    the arguments that make it
    "Component"                a user's component: the name of its class, and its fields
    "Family"                   the same, of a user's family
    "Custom"                   only its text, since the model is code and a file holds no code
"""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import numpy as np

from jssm.errors import InputTypeError
from jssm.models.catalogue import built_in_classes
from jssm.models.components.component import Component
from jssm.models.custom import Custom
from jssm.models.families.generalised import Generalised
from jssm.models.families.users.completed import Completed
from jssm.models.families.users.family import Family
from jssm.models.families.users.fields import fields_of, with_fields
from jssm.models.multivariate.linear_gaussian import LinearGaussian

Json: TypeAlias = Any  # None, a number, some text, or a list or a dict of those

# The classes that the catalogue does not hold under the name that a file gives them.
_OTHER_CLASSES: dict[str, type] = {
    "LinearGaussian": LinearGaussian,  # It is not a dataclass.
    "Counts": Generalised,  # Versions 1 and 2 of the file format call it this.
}


class ModelNeededError(InputTypeError):
    """A file can be read only with its own model at hand."""


def describe(value: object) -> Json:
    """Return a model, or the value of one of its fields, as data that JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return np.where(np.isnan(value), None, value).tolist()  # type: ignore[call-overload]
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, LinearGaussian):
        options = {"inputs": value.inputs, "prior_before": value.prior_before}
        return _describe_call("LinearGaussian", value.patterns | value.masks | options)
    if type(value) in built_in_classes().values():
        return _describe_call(type(value).__name__, _fields(value))
    if isinstance(value, Component) and _are_plain(_fields(value)):
        return _describe_users("Component", type(value), _fields(value))
    if isinstance(value, Completed) and _are_plain(fields_of(value.written)):
        return _describe_users("Family", type(value.written), fields_of(value.written))
    if isinstance(value, Custom | Completed) or dataclasses.is_dataclass(value):
        return {"class": "Custom", "text": repr(value)}
    return value


def _describe_call(class_name: str, arguments: dict[str, Any]) -> Json:
    return {"class": class_name} | {name: describe(value) for name, value in arguments.items()}


def _fields(instance: Any) -> dict[str, object]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _describe_users(base: str, cls: type, fields: dict[str, object]) -> Json:
    return {
        "class": base,
        "type": [cls.__module__, cls.__qualname__],
        "fields": [[name, field] for name, field in fields.items()],
    }


def _are_plain(fields: dict[str, object]) -> bool:
    """Tell whether some fields hold nothing but numbers and text, alone or in sequences."""
    leaves = jax.tree.leaves(list(fields.values()), is_leaf=lambda x: isinstance(x, dict))
    return all(isinstance(leaf, str | int | float) for leaf in leaves)


def rebuild(data: Json) -> Any:
    """Return the model, or the value of a field, that `describe` turned into `data`."""
    if isinstance(data, list):
        return tuple(rebuild(item) for item in data)
    if not isinstance(data, dict):
        return data
    entries = {name: rebuild(value) for name, value in data.items()}
    class_name = entries.pop("class")
    if class_name == "Custom":
        raise ModelNeededError(
            f"A file holds no code, so pass the model {data['text']} as load(path, model=...)."
        )
    if class_name == "Component":
        users_class = _find_users_class(Component, *entries["type"])
        return users_class(**dict(entries["fields"]))
    if class_name == "Family":
        users_class = _find_users_class(Family, *entries["type"])
        return Completed(with_fields(users_class, dict(entries["fields"])))
    classes = {**built_in_classes(), **_OTHER_CLASSES}
    return _call(classes[class_name], entries)


def _call(cls: type, arguments: dict[str, Any]) -> object:
    """Call a class with arguments by name, even one that is taken as in `Regression(*names)`."""
    positional = ()
    for parameter in inspect.signature(cls).parameters.values():
        if parameter.kind is parameter.VAR_POSITIONAL:
            positional = arguments.pop(parameter.name)
    return cls(*positional, **arguments)


def _find_users_class(base: type, module: str, name: str) -> type:
    """Find a user's class among those that are defined already. Nothing is imported."""
    namesakes = [cls for cls in _descendants(base) if cls.__qualname__ == name]
    if not namesakes:
        kind = base.__name__.lower()
        raise ModelNeededError(
            f"A file holds no code, so import the {kind} {module}.{name} before loading it."
        )
    # Another module will do, since a script's classes are in "__main__" only while it is run.
    candidates = [cls for cls in namesakes if cls.__module__ == module] or namesakes
    return candidates[-1]  # A notebook may have defined it many times, and means the latest.


def _descendants(cls: type) -> Iterator[type]:
    subclass: type
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _descendants(subclass)
