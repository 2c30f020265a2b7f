"""The names of types that several floors use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar

import numpy.typing as npt

# What a user may pass for an array: also a JAX array, a pandas Series, or nested lists with None.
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
# Any nesting of tuples, lists and dicts of arrays. `Tree` is one whose structure a function keeps.
PyTree: TypeAlias = Any
Tree = TypeVar("Tree")

# The start of a reserved name. The regressor "since 2020-03-15" holds the number of steps since
# that date. An `Intervention` at a date asks for it, and the reader of a table computes it.
SINCE = "since "
