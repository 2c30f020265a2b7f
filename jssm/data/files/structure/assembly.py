"""A `Source` from the cells of a file and its header."""

from __future__ import annotations

from typing import TYPE_CHECKING

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.files.structure import merged_labels, unnamed_columns
from jssm.data.files.structure.header import Header
from jssm.data.tables.source import Source
from jssm.data.text.numerals import Style
from jssm.errors import InputError
from jssm.extras import need

if TYPE_CHECKING:
    from polars import DataFrame


def source_of(
    frame: DataFrame, header: Header, lines: np.ndarray, style: Style, unit: str
) -> Source:
    """Name the columns of a file's data, and drop those that have no name and no use.

    `lines` has the number by which a message calls each row, and `unit` is "line" or "row".
    """
    pl = need("polars", "cli")
    width = len(header.names)
    for extra in frame.get_columns()[width:]:
        if extra.null_count() < len(extra):
            first_long_row = extra.is_not_null().arg_max()
            raise InputError(
                f"{unit} {lines[first_long_row]} has more fields than the header's {width}. Quote "
                f"values that hold {style.delimiter!r}."
            )
    names = unnamed_columns.complete_names(frame, header.names)
    columns = {}
    for name, column in zip(names, frame.get_columns(), strict=False):
        if name in columns:
            raise InputError(f"two columns are named {name!r}.")
        if name:
            columns[name] = column
    table = nw.from_native(pl.DataFrame(columns))
    source = Source(table, style, lines, unit, dict(header.parts), header.levels)
    source = merged_labels.fill_before_time_column(source)
    return merged_labels.fill_in_report(source)
