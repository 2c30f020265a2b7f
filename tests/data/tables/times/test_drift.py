"""Times that a spreadsheet summed, and times that only look like them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jssm
from jssm.data.files import delimited, table_files
from jssm.data.text.numerals import Style
from tests.data.samples import ahead, assert_reads_as, read

COUNT, START = 4000, pd.Timestamp("2024-01-01")
Y = np.arange(COUNT) % 7.0
RANDOM = np.random.default_rng(0)


def summed(step):
    """Return a spreadsheet's days, each the cell above plus a step."""
    return np.cumsum([45292.0, *[step] * (COUNT - 1)])


def times(step, unit="ms"):
    return (START + pd.to_timedelta(summed(step) - 45292, "D")).round(unit)


def table(stamps):
    return pd.DataFrame({"time": stamps, "load": Y[: len(stamps)]})


def grid(freq, count=COUNT):
    return pd.date_range(START, periods=count, freq=freq)


@pytest.mark.parametrize(
    ("stamps", "clean"),
    [
        (times(1 / 24), grid("h")),
        (times(1 / 24, "ns"), grid("h")),
        (times(1 / 1440, "us"), grid("min")),
        (times(1 / 86_400, "us"), grid("s")),
        (times(0.010416667), grid("15min")),
        (times(0.0416667), grid("h")),
        (times(1 / 24).tz_localize("Asia/Kolkata"), grid("h").tz_localize("Asia/Kolkata")),
        (grid("MS", 30) + pd.to_timedelta(RANDOM.integers(-3, 4, 30), "ms"), grid("MS", 30)),
    ],
    ids=range(8),
)
def test_drifting_times_are_a_grid(stamps, clean, caplog):
    assert_reads_as(read(table(stamps)), table(clean))
    assert "drift from their grid" in caplog.text
    assert not read(table(stamps), freq="uneven").labels.calendar.even


def test_in_a_workbook_and_saved_as_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "load"])
    for i, row in enumerate(zip(summed(1 / 24), Y, strict=True)):
        book.active.append(row)
        book.active.cell(i + 2, 1).number_format = "yyyy-mm-dd hh:mm"
    book.save(tmp_path / "book")
    assert_reads_as(read(table_files.read(tmp_path / "book", Style())), table(grid("h")))
    text = table(times(1 / 24)).to_csv(index=False)
    assert_reads_as(read(delimited.read(text, Style())), table(grid("h")))


@pytest.mark.parametrize("freq", ["100ms", "999ms", "1001ms", "1500ms", "60010ms"])
def test_a_grid_of_fractions_of_a_second_stays(freq):
    stamps = grid(freq, 201)
    assert ahead(read(table(stamps[:-1])), 1)["time"][0] == stamps[-1]


def test_a_constant_fraction_stays():
    ends = pd.period_range("2020-01-01", periods=31, freq="D").to_timestamp(how="end").floor("ms")
    assert ahead(read(table(ends[:-1])), 1)["time"][0] == ends[-1]


@pytest.mark.parametrize(
    "seconds",
    [
        RANDOM.exponential(86_400, 50).cumsum(),
        np.arange(50) + RANDOM.uniform(0, 0.1, 50),
        3600 * np.arange(50) + RANDOM.uniform(0, 20, 50),
    ],
    ids=range(3),
)
def test_uneven_times_stay(seconds):
    stamps = (START + pd.to_timedelta(seconds, "s")).round("ms")
    data = read(table(stamps))
    np.testing.assert_array_equal(data.labels.calendar.from_coordinate(data.columns.times), stamps)


def test_a_later_row_that_drifts_lands_on_the_grid():
    fit = jssm.fit(jssm.Level() + jssm.Noise(), table(grid("h", 30)))
    due = grid("h", 31)[-1]
    assert fit.update(table([due - pd.Timedelta("3ms")])).update_table()["time"][0] == due
    with pytest.raises(ValueError, match="not on the grid"):
        fit.update(table([due + pd.Timedelta("5min 3ms")]))
