"""The models and families that come with jssm, found by looking through their folders.

A new file in one of those folders is listed nowhere. Saved fits and model text find its classes
here, by name, so a class may also move to another file.
"""

from __future__ import annotations

import dataclasses
import functools
import importlib
import inspect
import pkgutil
from collections.abc import Iterator, Mapping
from types import ModuleType

from jssm.models import components, families, multivariate, switching
from jssm.models.model import Model
from jssm.models.term import Term


@functools.cache
def built_in_classes() -> Mapping[str, type]:
    """Return each public dataclass that is a model or a family, by its name."""
    classes = {}
    for module in _modules():
        for name, cls in inspect.getmembers(module, inspect.isclass):
            is_defined_here = cls.__module__ == module.__name__
            if is_defined_here and not name.startswith("_") and _is_concrete(cls):
                classes[name] = cls
    return classes


def _modules() -> Iterator[ModuleType]:
    for folder in (components, families, multivariate, switching):
        for file in pkgutil.iter_modules(folder.__path__):
            yield importlib.import_module(f"{folder.__name__}.{file.name}")


def _is_concrete(cls: type) -> bool:
    """Tell whether a class is a model or a family that can be made from its fields."""
    is_model_or_family = issubclass(cls, Model | Term)
    return is_model_or_family and dataclasses.is_dataclass(cls) and not inspect.isabstract(cls)
