"""The commands that lead from a fit to a decision."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jssm

RNG = np.random.default_rng(0)
SHOPS = pd.DataFrame({"shop": ["007", "=b", "c", "d"], "region": ["+west", "01"] * 2})
TABLE = SHOPS.merge(pd.DataFrame({"day": pd.date_range("2024-01-01", periods=83)}), how="cross")
TABLE["=price"] = RNG.uniform(4, 6, len(TABLE)).round(2)
TABLE["sold"] = (100 - 5 * TABLE["=price"] + RNG.normal(size=len(TABLE))).round(2)
TABLE.loc[[30, 80], "sold"] += 40  # a spike in the past of 007, and one on its first new day
PAST, NEW = TABLE[TABLE["day"] < "2024-03-21"], TABLE[TABLE["day"] >= "2024-03-21"]
FIT = "--id shop --target sold --exog =price"


@pytest.fixture(params=["-m level+noise", ""], ids=["model", "auto"])
def fit(request, run):
    for name, table in {"all": TABLE, "past": PAST, "new": NEW, "shops": SHOPS}.items():
        table.to_csv(f"{name}.csv", index=False)
    NEW.drop(columns="sold").to_csv("future.csv", index=False)
    assert run(f"fit past.csv {FIT} {request.param} --save fit.jssm")[0] == 0
    return jssm.load("fit.jssm")


def table_of(result):
    code, out, _ = result
    assert code == 0
    return pd.read_csv(io.StringIO(out), dtype={"shop": str, "region": str})


def test_quantiles_and_totals(run, fit):
    table = table_of(run("forecast fit.jssm --future future.csv --quantile 90 --quantile 0.5"))
    assert_allclose(
        table[["q_90", "q_50"]].T, fit.forecast(exog=NEW).quantile([0.9, 0.5]).reshape(2, -1)
    )
    table = table_of(run("total fit.jssm --future future.csv --quantile 95"))
    assert table["shop"].tolist() == ["007", "'=b", "c", "d"] and table["end"][0] == "2024-03-23"
    assert_allclose(table["q_95"], fit.total(exog=NEW).quantile(0.95))
    for groups in ("--by region", "--groups shops.csv"):
        table = table_of(run(f"total fit.jssm --future future.csv --across both {groups}"))
        assert table["region"].tolist() == ["'+west", "01"]
        assert_allclose(
            table["upper_95"], fit.total(exog=NEW, across="both", by="region").interval()[1]
        )


def test_explain(run, fit, tmp_path):
    line = "explain fit.jssm --future future.csv --baseline =price=5 --plot parts.png --series c"
    table = table_of(run(line))
    assert_allclose(table["'=price"], fit.explain(exog=NEW, baseline={"=price": 5})["=price"])
    assert (tmp_path / "parts.png").exists()


def test_alerts_events_and_refit(run, fit):
    table = table_of(run("alerts fit.jssm --new-rows new.csv --save later.jssm"))
    assert table[["shop", "day"]].values.tolist()[0] == ["007", "2024-03-21"] and len(table) < 3
    assert len(table_of(run("alerts fit.jssm --new-rows new.csv --all"))) == len(NEW)
    assert table_of(run("alerts fit.jssm --new-rows new.csv --threshold 1e6")).empty
    table = table_of(run("events later.jssm"))
    assert table["day"].tolist() == ["2024-01-31", "2024-03-21"] and set(table["kind"]) == {"spike"}

    expected = fit.refit(TABLE).forecast(1, exog={"=price": [5]}).mean
    for source in ("later.jssm", "fit.jssm all.csv", "fit.jssm --new-rows new.csv"):
        assert len(table_of(run(f"refit {source} --save again.jssm"))) == 4
        assert_allclose(
            jssm.load("again.jssm").forecast(1, exog={"=price": [5]}).mean, expected, 1e-5
        )


def test_a_failed_series_leaves_a_total_only_when_asked(run):
    code, out, err = run("total flow.csv -m level+noise -n 2 --across both")
    assert code == 0 and out.splitlines()[1].endswith(",,,") and "such as 'short'" in err
    code, out, err = run("total flow.csv -m level+noise -n 2 --across both --without-failed")
    assert ",3193.4" in out and "leave out the 1 series" in err


def test_impact_from_a_long_and_a_wide_table(run, tmp_path):
    long = TABLE[["shop", "day", "sold"]].assign(
        sold=lambda x: x["sold"] + 20 * (x.index % 83 >= 70) * (x["shop"] == "=b")
    )
    long.to_csv("long.csv", index=False)
    long.pivot(index="day", columns="shop", values="sold").to_csv("wide.csv")
    expected = jssm.impact(long, "2024-03-11", treated="=b", controls=["c", "d"])
    for source in ("long.csv --treated =b", "wide.csv --treated =b", "wide.csv --target =b"):
        result = run(
            f"impact {source} --at 2024-03-11 --control c --control d --placebo 3 --plot a.png"
        )
        assert_allclose(table_of(result)["total"], expected.total.mean)
        assert "unlikely to be chance" in result[2] and "of 3 placebo tests" in result[2]
    steps = table_of(run("impact long.csv --treated 007 --treated c --at 2024-03-11 --by-step"))
    assert steps["shop"].tolist() == ["007"] * 13 + ["c"] * 13 and (tmp_path / "a.png").exists()


def test_shrink(run):
    PAST.to_csv("past.csv", index=False)
    assert run(f"fit past.csv {FIT} -m level+noise --shrink =price --save fit.jssm")[0] == 0
    expected = jssm.fit(
        jssm.Level() + jssm.Noise(), PAST, target_col="sold", exog="=price", shrink="=price"
    )
    assert_allclose(
        *(x.coefficients["=price"].std for x in (jssm.load("fit.jssm"), expected)), 1e-6
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("total flow.csv -m level", "Give --steps"),
        ("total flow.csv -m level -n 2 --across both --by basin", "by names 'basin'"),
        ("total flow.csv -m level -n 2 --by River --groups flow.csv", "Give one of them"),
        ("forecast flow.csv -m level -n 2 --quantile 100", "--quantile lies between"),
        ("explain flow.csv -m level -n 2 --baseline price", "--baseline takes"),
        ("refit flow.csv --save new.jssm", "is no saved fit"),
        ("impact flow.csv --treated 007 --at 2050", "the data run from"),
        ("impact flow.csv --treated nile --at 1900", "none of the series"),
        ("impact flow.csv --treated 007 --at 1900 --holidays US", "takes no --holidays"),
    ],
)
def test_bad_input_ends_with_its_cause(run, line, message):
    code, _, err = run(line)
    assert code == 1 and message in err


def test_a_total_without_the_series_that_have_ended(run):
    PAST[(PAST["shop"] != "c") | (PAST["day"] < "2024-03-01")].to_csv("past.csv", index=False)
    line = "total past.csv --id shop --target sold -m level+noise --steps 2 --across both"
    result = run(f"{line} --without-ended")
    assert "leave out the 1 series that end before" in result[2]
    others = jssm.fit(jssm.Level() + jssm.Noise(), PAST[PAST["shop"] != "c"], target_col="sold")
    assert_allclose(table_of(result)["forecast"], others.forecast(2).mean.sum(), 1e-6)
