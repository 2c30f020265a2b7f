"""Long and wide tables become series on the right calendar."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jssm
from jssm.data import reading
from jssm.data.tables.layout import Needs
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.roles import Roles
from tests.judge import assert_close
from tests.series import seasonal_series

LEVEL = jssm.Level() + jssm.Noise()


def arrange(table, freq=None, regressors=()):
    return reading.read(table, Needs(1, Wanted(regressors)), roles=Roles(freq=freq))


@pytest.mark.parametrize(
    ("start", "freq", "zone"),
    [
        ("2020-02-25", "D", None),
        ("2020-03-25", "D", "Europe/Berlin"),
        ("2020-03-28 20:00", "h", "Europe/Berlin"),
        ("2020-10-24 20:00", "h", "Europe/Berlin"),
        ("2020-01-01", "15min", None),
        ("2020-01-01", "B", None),
        ("2020-01-01", "W-WED", None),
        ("2019-01-01", "MS", None),
        ("2019-01-01", "ME", None),
        ("2019-01-01", "BME", None),
        ("2019-01-01", "QE", None),
        ("1990-01-01", "YS-JUL", None),
    ],
)
@pytest.mark.parametrize(
    "library",
    [lambda table: table, pl.from_pandas, pa.Table.from_pandas],
    ids=["pandas", "polars", "arrow"],
)
def test_absent_dates_become_gaps_and_later_dates_are_right(start, freq, zone, library):
    dates = pd.date_range(start, periods=30, freq=freq, tz=zone)
    table = pd.DataFrame({"unique_id": "007", "ds": dates[:14], "y": np.arange(14.0)}).drop(3)
    data = arrange(library(table.sample(frac=1, random_state=0).reset_index(drop=True)))
    np.testing.assert_array_equal(data.columns.y, [0, 1, 2, np.nan, *range(4, 14)])
    labels = data.labels
    series = np.zeros(16, int)
    later = labels.frame(series, labels.times(series, np.arange(14, 30)), {})
    assert type(later) is type(library(table))
    later = later if isinstance(later, pd.DataFrame) else later.to_pandas()
    assert pd.to_datetime(later["ds"]).tolist() == dates[14:].tolist()
    assert set(later["unique_id"]) == {"007"}


def test_decimal_years_packed_months_and_uneven_times():
    years = np.round(2003 + np.array([0, 1, 2, 4, 5, 6]) / 12, 3)
    for times in (years, [200311, 200312, 200401, 200403, 200404, 200405]):
        data = arrange(pd.DataFrame({"time": times, "y": 1.0}))
        assert np.isnan(data.columns.y).tolist() == [0, 0, 0, 1, 0, 0, 0]
        assert data.labels.calendar.period == 12
    dates = pd.to_datetime("2020-01-01") + pd.to_timedelta([0, 3, 10, 12, 29, 40], "D")
    assert np.diff(arrange(pd.Series(1.0, dates)).columns.times).tolist() == [3, 7, 2, 17, 11]
    assert arrange(pd.Series(1.0, dates), "day").lengths == [41]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"ds": ["2020-01-01", "2020-01-02", "2020-01-01"]},
            "Duplicate.*2020-01-01 in row 0 and 2020-01-01 in row 2",
        ),
        (
            {"ds": ["2020-01-01", "2020-01-02", "soon"]},
            "'soon' in column 'ds', row 2, is not a date",
        ),
        (
            {"ds": ["2020-01-01 00:00", "2020-01-01 00:01", "2200-01-01 00:02"]},
            "over 10,000,000 steps.*2200",
        ),
        ({"y": ["1", "two", "3"]}, "'two' in column 'y', row 1, is not a number"),
        ({"unique_id": ["a", None, "a"]}, "'unique_id' is empty in row 1"),
    ],
)
def test_a_bad_row_is_named(change, message):
    table = pd.DataFrame({"unique_id": "a", "ds": [1, 2, 3], "y": 1.0, "x": 1.0} | change)
    with pytest.raises(ValueError, match=message):
        arrange(table, regressors=["x"])


def test_long_wide_and_dated_series_give_the_fit_of_the_arrays():
    y = np.stack([seasonal_series(seed, 24) for seed in range(2)])
    wide = pd.DataFrame(y.T, pd.date_range("2020-01-31", periods=24, freq="ME"), ["b", "a"])
    long = wide.reset_index(names="month").melt("month", var_name="shop", value_name="sales")
    long = pl.from_pandas(long).with_columns(pl.col("month").cast(pl.Date))
    expected = jssm.fit(LEVEL, y).forecast(2)
    for fit in (
        jssm.fit(LEVEL, wide),
        jssm.fit(LEVEL, long, id_col="shop", time_col="month", target_col="sales"),
    ):
        table = fit.forecast_table(2, level=[0.8, 0.95])
        assert list(table.columns)[2:] == [
            "forecast",
            "lower_80",
            "upper_80",
            "lower_95",
            "upper_95",
        ]
        assert_close(np.array(table["upper_80"]), expected.interval(0.8)[1].ravel())
        assert fit.ids.tolist() == ["b", "a"]
        assert list(fit.params_table()["status"]) == ["converged"] * 2
    assert table.row(3)[:2] == ("a", datetime.date(2022, 2, 28))
    assert_close(jssm.fit(LEVEL, wide["a"].to_period()).forecast(2).mean, expected.mean[1], 1e-6)
    parts = fit.components_table()
    assert_close(np.array(parts["level"] + parts["noise"]), y.ravel())
    with pytest.raises(ValueError, match="The target column 'sale' is not one of the columns"):
        jssm.fit(LEVEL, long, target_col="sale")


def test_regressors_and_new_rows_are_matched_by_id_and_time():
    rng, model = np.random.default_rng(0), jssm.Level(1) + jssm.Regression("price") + jssm.Noise(1)
    y, x = rng.normal(size=(2, 2, 14))
    y[0, 10] = np.nan
    table = pd.DataFrame(
        {
            "unique_id": np.repeat([7, 3], 14),
            "ds": np.tile(np.arange(14), 2),
            "y": y.ravel(),
            "Price": x.ravel(),
        }
    )
    fit = jssm.fit(model, table[table.ds < 10]).update(
        table[table.ds.between(10, 11)].dropna()[::-1]
    )
    found = fit.forecast_table(exog=table[table.ds > 11].drop(columns="y")[::-1])
    expected = jssm.fit(model, y[:, :12], exog={"price": x[:, :12]}).forecast(
        2, exog={"price": x[:, 12:]}
    )
    assert_close(found["forecast"].to_numpy(), expected.mean.ravel())
    assert found[["unique_id", "ds"]].to_numpy().tolist() == [[7, 12], [7, 13], [3, 12], [3, 13]]
