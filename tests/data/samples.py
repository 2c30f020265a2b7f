"""A small panel, and what reading a table makes of it."""

import numpy as np
import pandas as pd

from jssm.data import reading
from jssm.data.history import History
from jssm.data.reading import Extras
from jssm.data.tables.roles import Roles

MONTHS = pd.date_range("2018-01-01", periods=30, freq="MS")
SALES = (50 + np.random.default_rng(0).normal(size=(4, 30)).cumsum(1)).round(3)
PANEL = pd.DataFrame(
    {
        "shop": np.repeat(["North", "South"], 60),
        "item": np.tile(np.repeat([10, 2], 30), 2),
        "date": np.tile(MONTHS, 4),
        "sales": SALES.ravel(),
    }
)
TWO = PANEL[PANEL["item"] == 10].drop(columns="item").reset_index(drop=True)
ONE = TWO[:30].drop(columns="shop")


def read(table, **roles):
    return reading.read(table, roles=Roles(**roles))


def ahead(data, steps):
    """Return the ids and times that a forecast would have."""
    history = History.of(data)
    stamps = history.stamps(history.future(steps, Extras()))
    return data.labels.frame(np.repeat(np.arange(len(data)), steps), stamps.ravel(), {}, "pandas")


def assert_reads_as(data, clean):
    """Hold a dataset to that of a clean table: values, ids as text, and the dates to come."""
    expected = read(clean)
    ours, theirs = _labels_ahead(data), _labels_ahead(expected)
    assert sorted(ours) == sorted(theirs)
    order = [ours.index(labels) for labels in theirs]
    np.testing.assert_allclose(data.values()[order], expected.values(), rtol=1e-13)


def _labels_ahead(data):
    """Return for each series the id and the time of its next two steps, as text."""
    return ahead(data, 2).astype(str).to_numpy().reshape(len(data), 2, -1).tolist()
