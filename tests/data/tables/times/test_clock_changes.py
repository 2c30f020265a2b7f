"""A clock change does not split a series."""

import numpy as np
import pandas as pd
import pytest

from tests.data.samples import ahead, read


def gauge(zone="America/New_York", start="2023-11-04", freq="15min", periods=200):
    times = pd.date_range(start, periods=periods, freq=freq, tz=zone)
    columns = {"datetime": times.tz_localize(None), "clock": times.strftime("%Z")}
    return pd.DataFrame(columns | {"flow": np.arange(periods) + 0.5})


@pytest.mark.parametrize(
    "table",
    [
        gauge(),
        gauge("Europe/London", "2023-10-28"),
        gauge().replace({"EDT": "summer", "EST": "winter"}),
        gauge().assign(clock=lambda x: np.where(x["clock"] == "EDT", -4, -5)),
    ],
    ids=["EDT", "BST", "words", "hours"],
)
def test_the_repeated_hour_makes_no_id(table):
    data = read(table, target_col="flow")
    assert data.labels.id_cols == []
    assert data.values().tolist() == [table["flow"].tolist()]
    assert ahead(data, 1)["datetime"][0] == table["datetime"].iloc[-1] + pd.Timedelta("15min")


def test_zones_are_no_id_where_no_time_repeats():
    assert len(read(gauge(freq="3h", periods=40))) == 1


def test_gauges_in_two_zones_are_told_apart_by_their_own_column():
    both = pd.concat([gauge().assign(river="A"), gauge("America/Chicago").assign(river="B")])
    data = read(both)
    assert data.labels.ids.tolist() == ["A", "B"] and data.lengths.tolist() == [200, 200]


def test_zones_are_ids_where_each_has_its_own_series():
    both = pd.concat([gauge(start="2023-01-01").assign(clock=zone) for zone in ("EST", "PST")])
    assert read(both).labels.ids.tolist() == ["EST", "PST"]
