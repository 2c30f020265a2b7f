"""A `Source` from the cells of a file and its header."""

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.files.structure import merged_labels, unnamed_columns
from jssm.data.files.structure.headers import Heading
from jssm.data.tables.source import Source
from jssm.data.text.numerals import Style
from jssm.errors import InputError
from jssm.extras import need
from jssm.typing import Table


def source_of(frame: Table, top: Heading, numbers: np.ndarray, style: Style, unit: str) -> Source:
    """Name a polars frame's columns. Drop those that have no name and no use."""
    pl = need("polars", "cli")
    for extra in frame.get_columns()[len(top.names) :]:
        if extra.null_count() < len(extra):
            raise InputError(
                f"{unit} {numbers[extra.is_not_null().arg_max()]} has more fields than the "
                f"header's {len(top.names)}. Quote values that hold {style.delimiter!r}."
            )
    columns = {}
    for name, column in zip(
        unnamed_columns.names(frame, top.names), frame.get_columns(), strict=False
    ):
        if name in columns:
            raise InputError(f"two columns are named {name!r}.")
        if name:
            columns[name] = column
    table = nw.from_native(pl.DataFrame(columns))
    source = Source(table, style, numbers, unit, top.parts, top.levels)
    return merged_labels.with_outer_labels_repeated(merged_labels.with_labels_repeated(source))
