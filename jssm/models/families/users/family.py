"""`jssm.Family`, the class that a user subclasses."""

from __future__ import annotations

import abc
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, NoReturn

from jax import Array

from jssm.errors import InputError, InputTypeError
from jssm.models.families.family import Family as BuiltInOrCompleted
from jssm.models.families.generalised import TWO_FAMILIES, Generalised
from jssm.models.families.users.completed import Completed
from jssm.models.families.users.fields import OPTIONS, as_call, comparable, fields_of
from jssm.models.model import Model, Params
from jssm.models.parameters.constraints import Variance
from jssm.models.parameters.param import Param


class _FamilyType(abc.ABCMeta):
    """Lets any family take `name` and `samples`, and checks it, whoever wrote its `__init__`."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        declared = inspect.signature(cls.__init__).parameters  # type: ignore[misc]
        options = {key: kwargs.pop(key) for key in OPTIONS if key in kwargs and key not in declared}
        family = super().__call__(*args, **kwargs)
        vars(family).update(options)
        Completed(family).check()
        return family

    def __radd__(cls, other: object) -> NoReturn:
        raise InputTypeError(f"Add a family, not its class: write {cls.__name__}().")


class Family(metaclass=_FamilyType):
    """A distribution of observations given a signal. Subclass it to write your own.

    Added to a model, a family takes the place of `Noise`, and the model describes its signal. A
    subclass needs only `log_density`, and a `support` unless that is the real line.

    For each parameter it also has an entry in `constraints()`. A field of the same name holds None,
    or the value at which that parameter is fixed. The class may be a dataclass, and need not be.

    jssm derives all else from the density, by sums or quadrature. A subclass may define any of
    these methods to replace what is derived. Each is elementwise and in JAX, as the density is:

    - `outside(y)`: whether a value of the support is impossible at every signal.
    - `guess(y)`: a signal that suits the value, from which searches start.
    - `mean_and_variance(params, mean, variance)`: those of y, for a normal signal.
    - `cdf(params, y, signal)`: the probability of y or less. Quantiles come from it.
    - `sample(params, key, signal)`: a random value for each signal.

    Attributes:
        support: "real", "positive", "unit" for values strictly between 0 and 1, or "counts".
        name: the prefix of its parameters' names. By default it is the class's, in lower case.
        samples: how many importance samples correct the Laplace approximation.

    Example:
        >>> class Exponential(jssm.Family):
        ...     support = "positive"
        ...
        ...     def log_density(self, params, y, signal):
        ...         return -signal - y * jnp.exp(-signal)
        >>> fit = jssm.fit(jssm.Level(0) + Exponential(), [1.0, 2.0, 6.0])
        >>> np.exp(fit.components()["level"].mean).round(4).tolist()
        [3.0, 3.0, 3.0]
    """

    support: ClassVar[str] = "real"
    name: str
    samples: int = 0

    def __init__(self, *values: object, **named: object) -> None:
        """Set the fields of a class that is no dataclass: annotated ones, and its parameters."""
        own_classes = [cls for cls in type(self).__mro__[::-1] if cls is not Family]
        annotated = [key for cls in own_classes for key in inspect.get_annotations(cls)]
        fields = list(dict.fromkeys(annotated))
        vars(self).update(dict(zip(fields, values, strict=False)) | named)
        fields += [key for key in self.constraints() if key not in fields]
        if len(values) > len(fields) or not named.keys() <= {*fields[len(values) :]}:
            raise InputTypeError(
                f"{type(self).__name__} takes each of {list(dict.fromkeys([*fields, *OPTIONS]))} "
                f"at most once, but got {len(values)} value(s) and the names {list(named)}."
            )
        vars(self).update(zip(fields, values, strict=False))

    def constraints(self) -> Mapping[str, Param | Variance]:
        """Return a `Param` or a `Variance` for each parameter, by the name of its field."""
        return {}

    @abc.abstractmethod
    def log_density(self, params: Params, y: Array, signal: Array) -> Array:
        """Return the log of each value's density or probability, with all its constants.

        It is written in JAX, elementwise, and has two derivatives at any real signal. `params`
        holds the family's own parameters, by the names of their fields.
        """

    def __add__(self, other: Model) -> Generalised:
        if isinstance(other, Family):
            raise InputError(TWO_FAMILIES)
        return Completed(self).__add__(other)

    __radd__ = __add__

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and comparable(self) == comparable(other)

    def __hash__(self) -> int:
        return hash(comparable(self))

    def __repr__(self) -> str:
        return as_call(type(self), fields_of(self))


# The built-in families count as instances, and keep their internal members out of this class.
Family.register(BuiltInOrCompleted)  # type: ignore[type-abstract]
