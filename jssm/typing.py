"""The names of types that several floors use.

A type checker sees the real types. At run time each name is a stand-in that prints as that name, so
that `help(jssm.fit)` says `ArrayLike` and does not spell out NumPy's union of array types.
"""

from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar


def _stand_in(name: str) -> type:
    """Return a subclass of `Any` that prints as `name`, alone or within `|` and `[]`."""
    # Python prints a class after its module's name, unless that module is `builtins`.
    return type(name, (Any,), {"__module__": "builtins"})


if TYPE_CHECKING:
    from collections.abc import Mapping

    import numpy.typing as npt

    # What a user may pass for an array: also a JAX array, a pandas Series, or lists with None.
    ArrayLike: TypeAlias = npt.ArrayLike
    DTypeLike: TypeAlias = npt.DTypeLike
    # A dataframe of any library that narwhals reads.
    Table: TypeAlias = Any
    # Regressors by name: a dict of arrays, or a table.
    Regressors: TypeAlias = Mapping[str, ArrayLike] | Table
    # A whole number or a JAX key.
    Seed: TypeAlias = ArrayLike
    # A matplotlib figure or axes, whose types are there only if that extra is.
    Figure: TypeAlias = Any
    Axes: TypeAlias = Any
    # Any nesting of tuples, lists and dicts of arrays.
    PyTree: TypeAlias = Any
else:
    ArrayLike = _stand_in("ArrayLike")
    DTypeLike = _stand_in("DTypeLike")
    Table = _stand_in("Table")
    Regressors = _stand_in("Regressors")
    Seed = _stand_in("Seed")
    Figure = _stand_in("Figure")
    Axes = _stand_in("Axes")
    PyTree = _stand_in("PyTree")

# A `PyTree` whose structure a function keeps.
Tree = TypeVar("Tree")

# The start of a reserved name. The regressor "since 2020-03-15" holds the number of steps since
# that date. An `Intervention` at a date asks for it, and the reader of a table computes it.
SINCE = "since "
