"""Regressors that are constant but for rounding.

A price that is revenue over units wavers in its last digit, and so does one that was partly kept
in single precision. Beside a mean, a fit would take that for the price's whole variation, and find
an enormous effect.
"""

from __future__ import annotations

import numpy as np

from jssm.data.dataset import Dataset

# Values that differ by less than this share of their size differ only by rounding.
_ROUNDING = 16 * np.finfo(float).eps


def steadied(data: Dataset, past: Dataset | None = None) -> Dataset:
    """Return a packed dataset whose regressors equal their first value wherever they nearly do.

    If the steps continue a `past`, the first value is that of the past.
    """
    exog = dict(data.columns.exog)
    for name, column in data.columns.exog.items():
        firsts = _first_known(data, column)
        if past is not None and name in past.columns.exog:
            # An update may bring further series, which have no past.
            firsts[: len(past)] = _first_known(past, past.columns.exog[name])
        first = np.repeat(firsts, data.lengths)
        twin = np.repeat(_in_other_precision(firsts), data.lengths)
        is_same = (np.abs(column - first) <= _ROUNDING * np.abs(first)) | (column == twin)
        exog[name] = np.where(is_same, first, column)
    return data.with_exog(exog)


def _first_known(data: Dataset, column: np.ndarray) -> np.ndarray:
    """Return each series' first entry of a column that is not NaN; NaN if it has none."""
    firsts, has_steps = np.full(len(data), np.nan), data.lengths > 0
    firsts[has_steps] = column[data.first[has_steps]]
    for series in np.flatnonzero(has_steps & np.isnan(firsts)):
        start = data.first[series]
        values = column[start : start + data.lengths[series]]
        firsts[series] = values[np.isnan(values).argmin()]
    return firsts


def _in_other_precision(values: np.ndarray) -> np.ndarray:
    """Return 4.99 for float32(4.99) and the reverse, and NaN for a number that is like neither."""
    with np.errstate(over="ignore"):
        distinct, indices = np.unique(values.astype(np.float32), return_inverse=True)
    single = distinct.astype(float)[indices]  # 4.989999771118164
    decimal = distinct.astype(str).astype(float)[indices]  # 4.99
    twin = np.select([values == single, values == decimal], [decimal, single], np.nan)
    # Among large whole numbers, the two are different values.
    return np.where(values == np.rint(values), np.nan, twin)
