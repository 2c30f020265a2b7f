"""Ids come back in the type that they had."""

import polars as pl
import pytest

from tests.data.samples import read


@pytest.mark.parametrize(
    ("given", "expected"), [(pl.UInt8, pl.UInt8), (pl.Int32, pl.Int32), (pl.Int128, pl.Int64)]
)
def test_whole_ids_keep_their_type_if_numpy_has_it(given, expected):
    table = pl.DataFrame({"id": pl.Series([7, 7, 3, 3], dtype=given), "t": [1, 2] * 2, "y": 1.0})
    ids = read(table).labels.frame([0, 1], None, {})["id"]
    assert ids.to_list() == [7, 3] and ids.dtype == expected
