"""Months, halves and seasons of a year, which may be a fiscal one."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jssm
from jssm.data.files import delimited
from jssm.data.text.numerals import Style
from tests.data.samples import assert_reads_as, read

Y = np.random.default_rng(0).normal(size=36).cumsum().round(3)
YEARS, SPANS = [2020, 2021, 2022], ["2020-21", "2021-22", "2022-23"]
SEASONS = ["DJF", "JFM", "FMA", "MAM", "AMJ", "MJJ", "JJA", "JAS", "ASO", "SON", "OND", "NDJ"]


def clean(start, freq="MS"):
    return pd.DataFrame({"ds": pd.date_range(start, periods=36, freq=freq), "y": Y})


def months_from(start):
    return list(pd.date_range(f"2020-{start}", periods=12, freq="MS").strftime("%b"))


def across(header, years, months):
    table = pd.DataFrame(Y.reshape(3, 12), columns=months)
    table.insert(0, header, years)
    return table


def down(header, years, months, month_header="Month"):
    parts = {header: np.repeat(years, len(months)), month_header: months * len(years)}
    return pd.DataFrame(parts | {"flow": Y})


def as_file(table):
    return delimited.read(table.to_csv(index=False), Style())


FORMS = {
    "water years": (across("Water Year", YEARS, months_from(10)), "2019-10"),
    "winters": (
        across("Season", ["2020-2021", "2021-2022", "2022-2023"], months_from(7)).assign(Total=9),
        "2020-07",
    ),
    "spans like months": (
        across("Year", ["2001-02", "2002-03", "2003-04"], months_from(4)),
        "2001-04",
    ),
    "calendar years": (across("Calendar Year", YEARS, months_from(1)), "2020-01"),
    "seasons across": (across("Year", YEARS, SEASONS), "2020-01"),
    "seasons down": (down("YR", YEARS, SEASONS, "SEAS"), "2020-01"),
    "months under any header": (down("Year", YEARS, months_from(1), "Maand"), "2020-01"),
    "fiscal months": (down("Year", SPANS, months_from(4)), "2020-04"),
    "fiscal months backwards": (down("FY", SPANS, months_from(7))[::-1], "2020-07"),
    "fiscal months like dates": (
        down("Year", ["2001-02", "2002-03", "2003-04"], [*range(4, 13), 1, 2, 3]),
        "2001-04",
    ),
}


@pytest.mark.parametrize("given", [as_file, pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("form", FORMS)
def test_it_is_one_monthly_series(form, given):
    table, start = FORMS[form]
    assert_reads_as(read(given(table)), clean(start))


@pytest.mark.parametrize("halves", [["S01", "S02"], ["H1", "H2"]])
def test_half_years(halves):
    table = down("year", range(2000, 2018), halves, "period")
    assert_reads_as(read(table), clean("2000-01", "6MS"))


def test_a_third_half_is_the_average_of_the_year():
    averages = pd.DataFrame({"year": range(2000, 2018), "period": "S03", "flow": 1.0})
    table = pd.concat([averages, down("year", range(2000, 2018), ["S01", "S02"], "period")])
    assert_reads_as(read(table), clean("2000-01", "6MS"))


def test_a_later_row_keeps_the_start_of_the_fiscal_year():
    fit = jssm.fit(jssm.Level() + jssm.Noise(), down("Year", SPANS, months_from(4))[:-1])
    later = fit.update(pd.DataFrame({"Year": ["2022-23"], "Month": "Mar", "flow": 1.0}))
    assert later.update_table()["ds"].tolist() == [pd.Timestamp("2023-03-01")]


@pytest.mark.parametrize("months", [months_from(1), sorted(months_from(1)), [*range(1, 13)]])
def test_fiscal_months_out_of_order_are_refused(months):
    with pytest.raises(ValueError, match="does not show in which month they begin"):
        read(down("Year", SPANS, months))


def test_a_fiscal_year_of_one_number_is_refused():
    with pytest.raises(ValueError, match=r"begins in Jul.*Write the years as 2020-21"):
        read(across("Fiscal Year", YEARS, months_from(7)))


def test_twelve_numbered_columns_are_series_unless_freq_says_months(caplog):
    table = across("year", YEARS, range(1, 13))
    assert_reads_as(read(table, freq="month"), clean("2020-01"))
    assert not caplog.text
    assert read(table).values().tolist() == Y.reshape(3, 12).T.tolist()
    assert "'1' to '12' is read as a yearly series" in caplog.text


@pytest.mark.parametrize("freq", ["month", None])
def test_an_update_reads_twelve_numbered_columns_as_the_fit_did(freq):
    table, model = across("year", YEARS, range(1, 13)), jssm.Level(1) + jssm.Noise(1)
    updated = jssm.fit(model, table[:2], freq=freq).update(table[2:])
    at_once = jssm.fit(model, table, freq=freq)
    pd.testing.assert_frame_equal(updated.forecast_table(1), at_once.forecast_table(1))


def test_four_seasons_are_series_with_a_note(caplog):
    assert len(read(down("year", range(2000, 2009), SEASONS[::3], "season"))) == 4
    assert "'DJF' to 'SON' is read as a yearly series" in caplog.text


def test_the_month_of_a_years_peak_is_no_time():
    table = pd.DataFrame({"year": range(1980, 2016), "peak": months_from(1) * 3, "y": Y})
    assert read(table).labels.time_cols == ["year"]


@pytest.mark.parametrize("given", [as_file, pd.DataFrame])
@pytest.mark.parametrize(
    "form", ["{y}-T{q}", "{y}T{q}", "T{q} {y}", "{q}T{y}", "{y}-{q}", "{q}/{y}"]
)
def test_numbered_quarters(form, given, caplog):
    labels = [form.format(y=2010 + i // 4, q=1 + i % 4) for i in range(36)]
    table = pd.DataFrame({"date": labels, "y": Y})
    assert_reads_as(read(given(table)), clean("2010-01", "QS"))
    assert ("is read as a quarter" in caplog.text) == ("T" not in form)
    fit = jssm.fit(jssm.Level(1) + jssm.Noise(1), table[:34]).update(table[34:35])
    assert fit.forecast_table(1)["date"].tolist() == [pd.Timestamp("2018-10-01")]


@pytest.mark.parametrize("form", ["T{m}/{y}", "{y}-{m}", "{m}/{y}"])
def test_numbers_past_four_are_months_in_later_rows_too(form):
    labels = [form.format(y=2010 + i // 12, m=1 + i % 12) for i in range(36)]
    table = pd.DataFrame({"date": labels, "y": Y})
    fit = jssm.fit(jssm.Level(1) + jssm.Noise(1), table[:25]).update(table[25:28])
    assert fit.forecast_table(1)["date"].tolist() == [pd.Timestamp("2012-05-01")]


NAMED_MONTHS = [
    "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
    "Jan Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
]


@pytest.mark.parametrize(
    "labels",
    [[f"{month} {year}" for year in YEARS for month in names.split()] for names in NAMED_MONTHS]
    + [[f"{year}年{month}月" for year in YEARS for month in range(1, 13)]],
)
def test_months_in_other_languages_with_the_latest_first(labels):
    table = pd.DataFrame({"when": labels, "y": Y})[::-1]
    assert_reads_as(read(as_file(table)), clean("2020-01"))


@pytest.mark.parametrize("given", [as_file, pd.DataFrame])
def test_a_thirteenth_month_is_the_total_of_the_year(given, caplog):
    numbers = [100 * year + month for year in YEARS for month in range(1, 14)]
    values = np.c_[Y.reshape(3, 12), Y.reshape(3, 12).sum(1)].ravel()
    table = pd.DataFrame({"YYYYMM": numbers, "y": values})
    assert_reads_as(read(given(table)), clean("2020-01"))
    assert "3 row(s) of a thirteenth month" in caplog.text
    with pytest.raises(ValueError, match="Each year in column 'period' ends at 13"):
        read(given(table.rename(columns={"YYYYMM": "period"})))
    weeks = read(given(table.rename(columns={"YYYYMM": "week"})))
    assert weeks.observed().tolist() == [39]


def test_a_label_of_the_annual_average_is_no_month():
    labels = [f"{year} {month}" for year in YEARS for month in [*months_from(1), "Annual"]]
    table = pd.DataFrame({"Label": labels, "y": np.c_[Y.reshape(3, 12), np.ones(3)].ravel()})
    assert_reads_as(read(as_file(table)), clean("2020-01"))
