"""Dataframes as people have them give the result of the clean one."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jssm
from tests.data.samples import MONTHS, ONE, PANEL, SALES, TWO, ahead, assert_reads_as, read

LEVEL, Y = jssm.Level() + jssm.Noise(), SALES[0]
PARTS = {"Year": TWO.date.dt.year, "Month": TWO.date.dt.month}
BARE = TWO.drop(columns="date")
FORMS = {
    "date objects": (pd.Series(Y, MONTHS.date)[::-1], ONE),
    "iso index": (pd.Series(Y, MONTHS.strftime("%Y-%m-%d"))[::-1], ONE),
    "periods": (pd.Series(Y, MONTHS.to_period())[::-1].to_frame("sales"), ONE),
    "groupby": (PANEL.groupby(["shop", "item", "date"])["sales"].sum(), PANEL),
    "unnamed levels": (TWO.set_index(["date", "shop"])["sales"].rename_axis([None, None]), TWO),
    "year and month": (BARE.assign(**PARTS), TWO),
    "year and month as index": (
        ONE.groupby([ONE.date.dt.year.rename("year"), ONE.date.dt.month.rename("month")])[
            "sales"
        ].sum(),
        ONE,
    ),
    "month names": (BARE.assign(year=PARTS["Year"], month=TWO.date.dt.strftime("%b")), TWO),
    "parts beside the date": (TWO.assign(**PARTS), TWO),
    "packed": (BARE.assign(yearmonth=100 * PARTS["Year"] + PARTS["Month"]), TWO),
    "serial days": (TWO.assign(date=(TWO.date - pd.Timestamp("1899-12-30")).dt.days), TWO),
    "day first": (TWO.assign(date=TWO.date.dt.strftime("%d/%m/%Y")), TWO),
    "month first": (TWO.assign(date=TWO.date.dt.strftime("%m/%d/%Y")), TWO),
    "notes": (TWO.assign(note=["checked", None, "late"] * 20, ok=True), TWO),
    "notes on one series": (ONE.assign(note=["checked", "late"] * 15), ONE),
    "a name beside the id": (PANEL.assign(town=PANEL["shop"] + "ton"), PANEL),
    "lists": (pl.from_pandas(TWO).with_columns(tags=[1, 2], more=pl.struct("sales")), TWO),
    "objects": (TWO.astype(object).assign(more=[{"a": 1}] * 60), TWO),
    "arrow": (
        pa.Table.from_pandas(PANEL.sample(frac=1, random_state=0), preserve_index=False),
        PANEL,
    ),
    "total": (pd.concat([TWO, pd.DataFrame({"shop": ["Total"], "sales": 9.0})]), TWO),
    "pivot": (TWO.pivot(index="date", columns="shop"), TWO),
    "pivot by two": (PANEL.pivot(index="date", columns=["shop", "item"], values="sales"), PANEL),
    "dates across": (PANEL.pivot(index=["shop", "item"], columns="date", values="sales"), PANEL),
    "months across": (
        ONE.assign(year=MONTHS.year, m=MONTHS.strftime("%b")).pivot(
            index="year", columns="m", values="sales"
        ),
        ONE,
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_equals_the_clean_one(form):
    assert_reads_as(read(FORMS[form][0]), FORMS[form][1])


def test_the_clean_one_is_right():
    data = read(PANEL)
    np.testing.assert_array_equal(data.values(), SALES)
    assert ahead(data, 1).iloc[1].tolist() == ["North", 2, pd.Timestamp("2020-07-01")]


def test_years_and_lists_of_series_run_forwards_and_row_numbers_are_left_alone():
    years = read(pd.Series(Y, range(1990, 2020))[::-1])
    assert (years.columns.y == Y).all() and ahead(years, 1)["ds"].item() == 2020
    assert (read([pd.Series(Y, MONTHS)[::-1]] * 2).values() == Y).all()
    assert (read(pd.Series(Y, np.arange(30)[::-1])).columns.y == Y).all()


@pytest.mark.parametrize("packed", [False, True])
def test_weeks_run_through_a_53rd(packed):
    weeks = pd.date_range("2020-10-05", periods=31, freq="W-MON")
    year, week, _ = weeks[:30].isocalendar().to_numpy(int).T
    times = {"week": 100 * year + week} if packed else {"year": year, "week": week}
    data = read(pd.DataFrame(times | {"y": Y}))
    assert (data.columns.y == Y).all() and ahead(data, 1).iloc[0, 0] == weeks[30]
    with pytest.raises(ValueError, match="row 1, is not an ISO week: 2019 has no week 53"):
        read(pd.DataFrame({"year": 2019, "week": [52, 53], "y": 1.0}))


@pytest.mark.parametrize("hours", [lambda x: x.hour, lambda x: x.strftime("%H:%M")])
def test_a_date_and_its_hour(hours):
    stamps = pd.date_range("2020-01-01", periods=31, freq="h")
    data = read(pd.DataFrame({"date": stamps[:30].date, "hour": hours(stamps[:30]), "load": Y}))
    assert (data.columns.y == Y).all() and ahead(data, 1).iloc[0, 0] == stamps[30]


@pytest.mark.parametrize(
    "table",
    [
        PANEL.astype({"shop": "category", "item": pd.CategoricalDtype([2, 5, 10], True)}),
        PANEL.astype({"item": "int16"}),
        pl.from_pandas(PANEL).cast(
            {"shop": pl.Enum(["South", "North"]), "item": pl.UInt8, "date": pl.Datetime("ns")}
        ),
        pl.from_pandas(PANEL).cast({"shop": pl.Categorical, "date": pl.Date}),
    ],
    ids=["categories", "integers", "enum", "polars categories"],
)
def test_ids_and_times_come_back_as_they_went_in(table, tmp_path):
    jssm.fit(LEVEL, table, id_col=["shop", "item"]).save(tmp_path / "fit")
    fit = jssm.load(tmp_path / "fit")
    found = fit.forecast_table(2)
    assert all(found[name].dtype == table[name].dtype for name in ("shop", "item", "date"))
    assert list(found["item"])[::2] == [10, 2, 10, 2] and fit.ids[2] == ("South", 10)
    assert fit.select(("South", 10)).loglik == pytest.approx(jssm.fit(LEVEL, SALES[2]).loglik)


def test_each_named_target_of_a_long_table_is_a_series():
    data = read(TWO.assign(returns=1.0), target_col=["sales", "returns"])
    assert ahead(data, 1).iloc[1].tolist()[:2] == ["South", "sales"] and len(data) == 4
    assert (data.values()[1] == SALES[2]).all() and (data.values()[2:] == 1).all()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            pd.concat([TWO, TWO[5:6]]).assign(note=["ok"] * 60 + ["again"]),
            "Duplicate.*row 5 and.*row 60.*id_col",
        ),
        (TWO.assign(price=np.linspace(1, 2, 60)), r"\['sales', 'price'\].*target_col"),
        (
            BARE.assign(year=2020, month=range(60)),
            "'month' needs a whole number from 1 to 12 in row 0",
        ),
        (TWO.assign(date=TWO.date.mask(TWO.index == 7)), "'date' is empty in row 7"),
        (
            pd.DataFrame(
                {"id": np.repeat(range(2000), 3), "t": [0, 1, 9_000_000] * 2000, "y": 1.0}
            ),
            "absent values, over the limit.*9000000 in row 2 mistyped",
        ),
    ],
)
def test_a_true_ambiguity_is_named(table, message):
    with pytest.raises(ValueError, match=message):
        read(table)
