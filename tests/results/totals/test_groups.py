"""The ways to say which series are added up."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jssm
from tests.combinations.cases import LEVEL

SHOPS = pd.DataFrame({"shop": ["007", "=b", "c", "d"], "region": ["west", "east"] * 2})
TABLE = SHOPS.assign(size=[10, 10, 2, 2]).merge(pd.DataFrame({"week": range(1, 41)}), how="cross")
TABLE["y"] = np.random.default_rng(0).normal(50, size=160)
TABLE["manager"] = np.where(TABLE["week"] == 20, "stand-in", "usual")
FIT = jssm.fit(LEVEL, TABLE, id_col="shop", time_col="week")
MEANS = FIT.forecast(2).mean.sum(axis=1)
BY_REGION = [MEANS[1] + MEANS[3], MEANS[0] + MEANS[2]]
REGION_OF = SHOPS.set_index("shop")["region"]


@pytest.mark.parametrize(
    "by",
    [
        "region",
        "Region",
        ["region"],
        REGION_OF[::-1].to_dict() | {"another": "north"},
        REGION_OF[::-1],
        SHOPS["region"],
        SHOPS["region"].tolist(),
        SHOPS["region"].to_numpy(),
        pl.Series(SHOPS["region"]),
        SHOPS[::-1],
        pl.from_pandas(TABLE[["shop", "region"]]),
    ],
    ids=lambda by: type(by).__name__,
)
def test_every_form_gives_the_same_groups(by):
    total = FIT.total(2, across="both", by=by)
    assert total.groups.tolist() == ["east", "west"]
    assert_allclose(total.mean, BY_REGION)


@pytest.mark.parametrize("options", [{}, {"id_col": ["region", "shop"]}], ids=str)
@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_a_column_groups_whether_or_not_it_is_part_of_the_id(options, library, tmp_path):
    jssm.auto(library(TABLE), time_col="week", **options).save(path := tmp_path / "fit.jssm")
    table = jssm.load(path).total_table(2, across="series", by="region", library="pandas")
    assert list(table) == ["region", "week", "forecast", "lower_95", "upper_95"]
    assert table[["region", "week"]].values.tolist() == [
        [region, week] for region in ("east", "west") for week in (41, 42)
    ]


def test_labels_of_several_parts_are_sorted_by_their_own_types():
    total = FIT.total(2, across="both", by=["size", "region"])
    assert total.groups.tolist() == [(2, "east"), (2, "west"), (10, "east"), (10, "west")]
    table = FIT.total_table(2, across="both", by=["size", "shop"])
    assert table["shop"].tolist() == ["c", "d", "007", "=b"]


def test_the_groups_follow_a_choice_of_series_and_new_ones():
    assert_allclose(FIT.take([3, 0]).total(2, across="both", by="region").mean, MEANS[[3, 0]])
    new = TABLE[TABLE["shop"] == "d"].assign(shop="e", region="north")
    assert FIT.update(new).total(2, across="both", by="region").groups[1] == "north"
    with pytest.raises(jssm.InputError, match=r"1 series have no 'region'.*such as 'e'"):
        FIT.update(new.drop(columns="region")).total(2, across="both", by="region")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "regoin"}, r"only by \['shop', 'region', 'size'\].*Did you mean 'region'"),
        ({"by": "manager"}, "keep one value in each series"),
        ({"by": [1, 2]}, "2 labels, but there are 4 series"),
        ({"by": {"c": "east"}}, "3 series have no label"),
        ({"by": [1, 2, np.nan, 2]}, "such as 'c'"),
        ({"by": {"007": ["east"]}}, "one text or number"),
        ({"by": TABLE[["shop", "manager"]]}, "into two groups"),
        ({"by": SHOPS[["region"]]}, "id column 'shop'"),
        ({"by": 3}, "by must name columns"),
        ({"by": "region", "across": "time"}, "across='time' adds up each series alone"),
        ({"across": "shops"}, "across must be one of"),
        ({"paths": 1}, "paths must be at least"),
    ],
)
def test_bad_groups_are_refused(options, message):
    with pytest.raises(jssm.InputError, match=message):
        FIT.total(2, **{"across": "both"} | options)


def test_groups_that_look_alike_are_pointed_out(caplog):
    total = FIT.total(2, across="both", by=["North", "north", "south", "south"])
    assert total.groups.tolist() == ["North", "north", "south"]
    assert "The groups 'North' and 'north' look alike" in caplog.text


@pytest.mark.parametrize("fitted", [lambda y, **x: jssm.fit(LEVEL, y, **x), jssm.auto])
def test_an_update_can_move_a_series_to_another_group(fitted, tmp_path):
    new = SHOPS.assign(week=41, y=50.0, region=["east", None, "west", "east"])
    fitted(TABLE, id_col="shop", time_col="week").update(new).save(tmp_path / "moved.jssm")
    fit = jssm.load(tmp_path / "moved.jssm")
    means = fit.forecast(1).mean[:, 0]
    total = fit.total(1, across="both", by="region")
    assert_allclose(total.mean, [means[[0, 1, 3]].sum(), means[2]])
