"""What components and families share: a name, and parameters that are fields."""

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

    Such a field holds None, or the value at which the parameter is fixed.
    """

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name or "." in self.name:
            raise InputError(f"name must be some text without a dot, got {self.name!r}.")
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

    def _set(self, field: str, value: object) -> None:
        object.__setattr__(self, field, value)

    def constraints(self) -> Mapping[str, Constraint | Param]:
        """Return a `Variance` or a `Param` for each parameter, by the name of its field."""
        return {}

    def own_parameters(self) -> dict[str, Parameter]:
        """Return each parameter's allowed values and any fixed value, by the name of its field."""
        return {
            key: Parameter(Bounded(c) if isinstance(c, Param) else c, getattr(self, key, None))
            for key, c in self.constraints().items()
        }

    def own_params(self, params: Mapping[str, _Value]) -> dict[str, _Value]:
        """Return its share of a whole model's parameters, by the names of the fields."""
        return {key: params[f"{self.name}.{key}"] for key in self.constraints()}

    def qualified(self, values: Mapping[str, _Value]) -> dict[str, _Value]:
        """Invert `own_params`."""
        return {f"{self.name}.{key}": value for key, value in values.items()}

    def __repr__(self) -> str:
        shown = [
            ("" if field.default is dataclasses.MISSING else f"{field.name}=") + repr(value)
            for field in dataclasses.fields(self)  # type: ignore[arg-type]
            if (value := getattr(self, field.name)) != field.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"
