"""The tables, as utilsforecast and hierarchicalforecast read them."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import BottomUp, MinTrace
from hierarchicalforecast.utils import aggregate
from utilsforecast import losses
from utilsforecast.evaluation import evaluate

import jssm

LEVEL = jssm.Level() + jssm.Noise()
LEVELS, NOISE = np.random.default_rng(0).normal(size=(2, 3, 30))
SALES = pd.DataFrame(
    {
        "unique_id": np.repeat(["a", "b", "c"], 30),
        "ds": np.tile(pd.date_range("2020-01-01", periods=30, freq="MS"), 3),
        "y": (50 + LEVELS.cumsum(1) + NOISE).ravel(),
    }
)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("model", [LEVEL, "auto"])
def test_utilsforecast_gives_a_backtest_its_own_scores(kind, model):
    sales = kind(SALES)
    found = jssm.backtest(model, sales, 4, origins=2, level=0.8, period=1)
    table = found.forecast_table(alias="jssm")
    assert list(table.columns) == [
        *SALES.columns[:2],
        "cutoff",
        "y",
        "jssm",
        "jssm-lo-80",
        "jssm-hi-80",
    ]
    metrics = {
        "mase": functools.partial(losses.mase, seasonality=1),
        "coverage": losses.coverage,
    }
    for name, metric in metrics.items():
        scores = evaluate(table, [metric], train_df=sales, level=[80])
        scores = scores if kind is pd.DataFrame else scores.to_pandas()
        np.testing.assert_allclose(scores.groupby("unique_id")["jssm"].mean(), getattr(found, name))


def test_a_backtests_rows_are_the_forecasts_of_fits_that_end_at_their_cutoffs():
    sales = SALES.drop([28, *range(30, 56)]).rename(columns={"y": "sold", "ds": "month"})
    sales["month"] = sales["month"].dt.tz_localize("Europe/Paris")
    table = jssm.backtest(LEVEL, sales, 3, origins=2, step=2).forecast_table()
    assert table.groupby("unique_id").size().to_dict() == {"a": 5, "b": 3, "c": 6}
    assert len(table.merge(sales)) == len(table)
    own = table[table["unique_id"] == "c"]
    for cutoff, rows in own.groupby("cutoff"):
        past = sales[(sales["unique_id"] == "c") & (sales["month"] <= cutoff)]
        expected = jssm.fit(LEVEL, past).forecast_table(3)
        assert rows["month"].tolist() == expected["month"].tolist()
        np.testing.assert_allclose(rows["upper_95"], expected["upper_95"], rtol=1e-6)


def test_backtests_of_arrays_uneven_times_and_several_outputs_make_tables():
    y, times = SALES["y"].to_numpy()[:30], np.arange(30.0) ** 1.5
    table = jssm.backtest(LEVEL, y, 2, times=times).forecast_table()
    assert list(table)[:3] == ["ds", "cutoff", "y"]
    assert (table["ds"] == times[-2:]).all() and (table["cutoff"] == times[-3]).all()
    both = jssm.backtest(jssm.VAR(2, 1), NOISE[:2].T, 2).forecast_table()
    assert both["output"].tolist() == ["y0", "y1"] * 2
    np.testing.assert_array_equal(both["y"], NOISE[:2, -2:].T.ravel())


@pytest.mark.parametrize("fitted", [functools.partial(jssm.fit, LEVEL, transform="log"), jssm.auto])
def test_hierarchicalforecast_reconciles_forecasts_by_their_residuals(fitted):
    shops = SALES.rename(columns={"unique_id": "shop"}).assign(total="all")
    series, summing, tags = aggregate(shops, [["total"], ["total", "shop"]])
    fit = fitted(series)
    past = fit.fitted_table(alias="jssm")
    np.testing.assert_allclose(past["y"], series["y"])
    np.testing.assert_array_equal(past["jssm"], fit.fitted().mean.ravel())
    found = HierarchicalReconciliation([BottomUp(), MinTrace("mint_shrink")]).reconcile(
        fit.forecast_table(3, level=0.8, alias="jssm"), tags, summing, past, level=[80]
    )
    for method in ("BottomUp", "MinTrace_method-mint_shrink"):
        total, *parts = found[f"jssm/{method}"].to_numpy().reshape(4, 3)
        np.testing.assert_allclose(total, sum(parts))
        assert (found[f"jssm/{method}-lo-80"] < found[f"jssm/{method}"]).all()


def test_an_alias_cannot_hide_a_column():
    fit = jssm.fit(LEVEL, SALES)
    for alias in ("ds", "y"):
        with pytest.raises(ValueError, match="has the name of a result"):
            fit.fitted_table(alias=alias)
    with pytest.raises(ValueError, match="has the name of a result"):
        jssm.backtest(LEVEL, SALES, 2).forecast_table(alias="cutoff")


def test_steps_without_a_prediction_stay_out_of_the_scores_in_polars_too():
    fit = jssm.fit(LEVEL, pl.from_pandas(SALES))
    scores = evaluate(fit.fitted_table(alias="jssm"), [losses.mae]).sort("unique_id")
    np.testing.assert_allclose(scores["jssm"], np.nanmean(np.abs(fit.residuals()), 1))
