"""What components and families share: a name, and parameters that are fields."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Mapping
from typing import TypeVar

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.models.model import Parameter
from jssm.models.parameters.constraints import Constraint
from jssm.models.parameters.param import Bounded, Param, nested_tuple

_Value = TypeVar("_Value")


class Term(abc.ABC):
    """A frozen dataclass with a `name`, and a field for each parameter.

    Such a field holds None, or the value at which the parameter is fixed. The name of the field is
    the parameter's key, such as "var". In a model its name is qualified, as "level.var".
    """

    name: str

    def __post_init__(self) -> None:
        self.check_name()
        for key, (constraint, value) in self.own_parameters().items():
            if not isinstance(constraint, Constraint):
                raise InputTypeError(
                    f"{self.name}.{key} needs a Variance() or a Param(...), got {constraint!r}."
                )
            if value is None:
                continue
            if checks.is_traced(value):
                raise InputTypeError(
                    f"{self.name}.{key} is traced, but a model holds constants only. "
                    "Leave it out here, and pass it in params."
                )
            self._set(key, nested_tuple(constraint.check(f"{self.name}.{key}", value)))

    def check_name(self) -> None:
        """Refuse a name that cannot be the prefix of its parameters' names."""
        if not isinstance(self.name, str) or not self.name or "." in self.name:
            raise InputError(f"name must be some text without a dot, got {self.name!r}.")

    def _set(self, field: str, value: object) -> None:
        """Store a field in its standard form, which a frozen class may do only as it is made."""
        object.__setattr__(self, field, value)

    def constraints(self) -> Mapping[str, Constraint | Param]:
        """Return a `Variance` or a `Param` for each parameter, by the name of its field."""
        return {}

    def own_parameters(self) -> dict[str, Parameter]:
        """Return each parameter's allowed values and any fixed value, by the name of its field."""
        parameters = {}
        for key, allowed in self.constraints().items():
            constraint = Bounded(allowed) if isinstance(allowed, Param) else allowed
            parameters[key] = Parameter(constraint, fixed=getattr(self, key, None))
        return parameters

    def own_params(self, params: Mapping[str, _Value]) -> dict[str, _Value]:
        """Return its share of a whole model's parameters, by the names of the fields."""
        return {key: params[f"{self.name}.{key}"] for key in self.constraints()}

    def qualified(self, values: Mapping[str, _Value]) -> dict[str, _Value]:
        """Return values by key under the names that a whole model gives them."""
        return {f"{self.name}.{key}": value for key, value in values.items()}

    def __repr__(self) -> str:
        """Show the call that makes it, without the arguments that are at their defaults."""
        arguments = []
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.default is dataclasses.MISSING:
                arguments.append(repr(value))
            elif value != field.default:
                arguments.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(arguments)})"
