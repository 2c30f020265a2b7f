"""The parts of an sktime index. Its last level holds the times, and the others name an instance."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd


def times_of(index: pd.Index) -> pd.Index:
    """Return the time of each entry."""
    return index.get_level_values(-1)


def instances_of(index: pd.Index) -> pd.Index:
    """Return the instance of each entry. An index of times alone has one instance, called 0."""
    if index.nlevels == 1:
        return pd.Index(np.zeros(len(index), int))
    return index.droplevel(-1)


def with_level_order(table: pd.DataFrame, names: Sequence[Hashable]) -> pd.DataFrame:
    """Return a table with the levels of its index in this order, if it has just these names."""
    are_distinct = len(set(names)) == len(names)
    if len(names) > 1 and are_distinct and set(table.index.names) == set(names):
        return table.reorder_levels(list(names))
    return table
