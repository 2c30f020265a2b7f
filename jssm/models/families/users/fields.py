"""The fields of a user's family, which may or may not be a dataclass."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping

import jax
import numpy as np

from jssm.errors import InputTypeError

OPTIONS = ("name", "samples")  # Every family takes these, though its class does not declare them.


def fields_of(family: object) -> dict[str, object]:
    """Return all that an instance holds."""
    declared = dataclasses.fields(family) if dataclasses.is_dataclass(family) else ()
    return {field.name: getattr(family, field.name) for field in declared} | vars(family)


def with_fields(cls: type, fields: Mapping[str, object]) -> object:
    """Invert `fields_of`. The class's `__init__` is not called, since it may take other names."""
    family: object = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(family, name, value)
    return family


def comparable(family: object) -> tuple[object, ...]:
    """Return what tells one family from another. Compiled programs are kept under it."""
    leaves, structure = jax.tree.flatten(fields_of(family))
    for index, leaf in enumerate(leaves):
        if isinstance(leaf, np.ndarray | jax.Array):
            leaves[index] = leaf.shape, leaf.dtype.name, np.asarray(leaf).tobytes()
        elif not isinstance(leaf, Hashable):
            raise InputTypeError(
                f"{type(family).__name__} holds a {type(leaf).__name__}, which cannot be hashed. "
                "Keep numbers, text, arrays or functions in its fields."
            )
    return type(family), structure, tuple(leaves)


def as_call(cls: type, fields: Mapping[str, object]) -> str:
    """Show the call that makes a family, without the fields that are at their defaults."""
    shown = [
        f"{name}={value!r}"
        for name, value in fields.items()
        if repr(value) != repr(getattr(cls, name, None))
    ]
    return f"{cls.__name__}({', '.join(shown)})"
