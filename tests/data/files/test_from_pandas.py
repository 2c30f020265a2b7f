"""Whatever pandas writes to CSV or Parquet reads as the frame that it came from."""

import numpy as np
import pandas as pd
import pytest

from jssm.data.files import delimited, table_files
from jssm.data.text.numerals import Style
from tests.data.samples import MONTHS, ONE, PANEL, SALES, TWO, assert_reads_as, read

WIDE = PANEL.pivot(index="date", columns=["shop", "item"], values="sales")
NAMED = WIDE.rename(columns={10: "tea", 2: "jam"})
SERIES = ONE.set_index("date")["sales"]
PRICES = pd.DataFrame(
    SALES.T,
    MONTHS.rename("Date"),
    pd.MultiIndex.from_product([["Close", "Volume"], ["ABC", "XY.Z"]], names=["Price", "Ticker"]),
)


def indexed(index):
    return pd.DataFrame({"sales": SALES[0]}, index)


def with_and_without_names(label, frame):
    return {
        f"{label}, levels {levels}, index {index}": frame.rename_axis(
            index=frame.index.names if index else [None] * frame.index.nlevels,
            columns=frame.columns.names if levels else [None] * frame.columns.nlevels,
        )
        for levels in (True, False)
        for index in (True, False)
    }


FRAMES = {
    **with_and_without_names("numbers in a level", WIDE),
    **with_and_without_names("numbers on top", WIDE.swaplevel(axis=1)),
    **with_and_without_names("prices", PRICES),
    **with_and_without_names("one ticker", PRICES.iloc[:, [0, 2]]),
    **with_and_without_names("one column", PRICES.iloc[:, :1]),
    **with_and_without_names("no repeat", PRICES.iloc[:, [0, 3]]),
    **with_and_without_names("three levels", pd.concat({"net": NAMED}, axis=1, names=["kind"])),
    **with_and_without_names("years", NAMED.set_axis(pd.RangeIndex(1990, 2020, name="year"))),
    **with_and_without_names("rows of two levels", TWO.set_index(["shop", "date"])),
    **with_and_without_names(
        "an added column",
        PRICES.join(
            pd.DataFrame({("change", ""): SALES[0]}, MONTHS).rename_axis(
                columns=PRICES.columns.names
            )
        ),
    ),
    "rows of three levels": PANEL.set_index(["shop", "item", "date"]),
    "dates outermost": PANEL.set_index(["date", "shop", "item"]).sort_index(),
    "levels both ways": pd.concat({"EU": NAMED[["North"]]}, names=["area"]).iloc[:, :1],
    "counted rows": NAMED.reset_index(drop=True),
    "steps": NAMED.set_axis(pd.RangeIndex(1, 31, name="t")),
    "a first row of gaps": NAMED.mask(np.arange(30)[:, None] + 0 * SALES.T == 0),
    "numbered columns": pd.DataFrame(SALES.T, MONTHS),
    "numbered columns under a name": pd.DataFrame(SALES.T, MONTHS.rename("date")),
    "dates across": TWO.pivot(index="shop", columns="date", values="sales"),
    "periods across": TWO.pivot(index="shop", columns="date", values="sales").T.to_period("M").T,
    "dates across, unnamed": pd.DataFrame(SALES, list("ABCD"), MONTHS),
    "dates across, under a name": TWO.pivot(index="shop", columns="date", values=["sales"]),
    "fractions in a level": WIDE.rename(columns={10: 0.1, 2: 0.9}).rename_axis(None),
    "dates across, two ids": WIDE.T,
    "a series": SERIES,
    "an unnamed series": SERIES.rename(None),
    "a bare series": SERIES.rename(None).rename_axis(None),
    "a series of two levels": TWO.set_index(["shop", "date"])["sales"].rename(None),
    "shuffled rows": TWO.sample(frac=1, random_state=0),
    "some rows": TWO[TWO.index % 30 > 2],
    "categories": PANEL.astype({"shop": "category", "item": "category"}),
    "nullable": PANEL.assign(sales=PANEL["sales"].round().mask(PANEL.index == 4)).convert_dtypes(),
    "arrow": PANEL.convert_dtypes(dtype_backend="pyarrow"),
    "durations": indexed(pd.timedelta_range(0, periods=30, freq="2h")),
    **{
        f"periods of {freq}": indexed(pd.period_range("2019-11-04", periods=30, freq=freq))
        for freq in ("M", "Q", "W", "W-WED", "D", "h", "15min")
    },
    **{
        f"{freq} in {zone}": indexed(pd.date_range("2020-10-24", periods=30, freq=freq, tz=zone))
        for freq in ("D", "h")
        for zone in ("UTC", "Europe/Paris", "+05:30", "-03:00")
    },
}


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize("form", FRAMES)
def test_a_saved_frame_reads_as_the_frame(form, kind, tmp_path):
    frame, path = FRAMES[form], tmp_path / "table"
    if kind == "csv":
        frame.to_csv(path)
    else:
        pd.DataFrame(frame).to_parquet(path)
    found, expected = read(table_files.read(path, Style())), read(frame)
    np.testing.assert_allclose(found.values(), expected.values(), rtol=1e-13)
    np.testing.assert_array_equal(found.labels.stamps, expected.labels.stamps)
    assert found.labels.calendar == expected.labels.calendar
    if len(expected) > 1:
        assert np.array(found.labels.ids.tolist(), str).tolist() == (
            np.array(expected.labels.ids.tolist(), str).tolist()
        )
        assert found.labels.header_names == expected.labels.header_names


@pytest.mark.parametrize(
    ("old", "new"), [("\n", ",\n"), ("\nTicker", "\n\nTicker"), ("\nDate", "\n  \nDate")]
)
def test_idle_separators_and_blank_lines_leave_the_levels(old, new):
    assert_reads_as(read(delimited.read(PRICES.to_csv().replace(old, new), Style())), PRICES)


@pytest.mark.parametrize("form", [name for name in FRAMES if name.startswith(("one t", "numbers"))])
def test_a_single_row_under_levels_has_the_columns_of_many(form):
    one, many = (delimited.read(FRAMES[form][:n].to_csv(), Style()) for n in (1, 30))
    assert one.frame.columns == many.frame.columns and len(one) == 1


def test_levels_without_an_index_have_no_column_of_times():
    table = PRICES.reset_index(drop=True).rename_axis(columns=[None, None])
    assert_reads_as(read(delimited.read(table.to_csv(index=False), Style())), table)


def test_a_target_may_be_one_level_of_the_headers():
    source = delimited.read(PRICES.to_csv(), Style())
    assert_reads_as(read(source, target_col="close"), PRICES[["Close"]])
    assert_reads_as(read(source, target_col="Volume ABC"), indexed(MONTHS).assign(sales=SALES[2]))
