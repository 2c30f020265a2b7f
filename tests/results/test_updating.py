"""Running every day: rows that follow, repeat or revise the past, and new series."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jssm
from tests.data.samples import MONTHS, PANEL, SALES, TWO
from tests.judge import assert_close

LEVEL = jssm.Level() + jssm.Noise()


@pytest.mark.parametrize("transform", [None, "log"])
def test_rows_that_follow_repeat_revise_or_begin_a_series(transform, tmp_path):
    known = PANEL[:90]
    fit = jssm.fit(LEVEL, known[known.date.between(MONTHS[1], MONTHS[25])], transform=transform)
    truth = PANEL.assign(sales=PANEL.sales.mask(PANEL.index == 50, 70.0))
    rows = truth.assign(sales=truth.sales.mask(truth.index == 10))  # An empty cell erases nothing.
    later = fit.update(rows.sample(frac=1, random_state=0))
    actions = later.update_table().set_index(["shop", "item", "date"])["action"]
    counts = {"unchanged": 74, "new_series": 30, "appended": 12, "before_start": 3, "revised": 1}
    assert (
        actions.value_counts().to_dict() == counts and actions["North", 2, MONTHS[20]] == "revised"
    )
    whole = truth.drop([0, 30, 60])
    expected = jssm.fit(LEVEL, whole, transform=transform, fixed=later.params)
    later.save(tmp_path / "fit")
    for one in (later, jssm.load(tmp_path / "fit")):
        assert_close(
            (one.loglik, one.forecast(2).mean), (expected.loglik, expected.forecast(2).mean)
        )
        pd.testing.assert_frame_equal(one.forecast_table(1), expected.forecast_table(1))
    assert_close(later.params["noise.var"][:3], fit.params["noise.var"])
    assert later.loglik[3] == pytest.approx(jssm.fit(LEVEL, SALES[3], transform=transform).loglik)
    again = later.update(rows)
    assert set(again.update_table()["action"]) == {"unchanged", "before_start"}
    assert_close(again.forecast(2).mean, later.forecast(2).mean)


def test_a_wide_table_may_lack_and_gain_columns():
    wide = pd.DataFrame(SALES.T, MONTHS, [7, 8, 9, 10])
    later = jssm.fit(LEVEL, wide.iloc[:28, :3]).update(wide.iloc[20:, 1:])
    assert later.ids.tolist() == [7, 8, 9, 10] and later.lengths.tolist() == [28, 30, 30, 10]
    assert later.forecast_table(1)["ds"].dt.month.tolist() == [5, 7, 7, 7]


def test_a_revision_mends_a_series_that_had_failed():
    fit = jssm.fit(LEVEL, TWO.assign(sales=TWO.sales.mask(TWO.index == 3, -1)), transform="log")
    assert fit.update(TWO[4:5].assign(sales=50)).status.tolist() == ["not_positive", "converged"]
    assert_close(fit.update(TWO[3:4]).loglik, jssm.fit(LEVEL, TWO, transform="log").loglik)


def test_uneven_rows_are_matched_by_their_times():
    table = pd.DataFrame({"t": np.random.default_rng(0).random(30).cumsum(), "y": SALES[0]})
    fit = jssm.fit(LEVEL, table[:25].drop(20))
    assert fit.update(table[24:25]).update_table()["action"].tolist() == ["unchanged"]
    later = fit.update(table[19:])
    assert later.update_table()["action"][:2].tolist() == ["unchanged", "revised"]
    assert_close(later.loglik, jssm.fit(LEVEL, table, fixed=fit.params).loglik)


def test_new_series_take_shared_values_and_say_where_they_cannot():
    first, new = TWO[:30], TWO[30:]
    pooled = jssm.fit(LEVEL, first, pooled=True).update(new)
    assert pooled.converged.all() and np.ptp(pooled.params["noise.var"]) == 0
    own = jssm.fit(LEVEL, TWO, fixed={"noise.var": [1, 2]}).update(new.assign(shop="West"))
    assert own.status[2] == "needs_refit"


def test_auto_weighs_the_pool_for_a_new_series():
    later = jssm.auto(TWO[:29], 1).update(TWO)
    assert later.update_table()["action"].value_counts().tolist() == [30, 29, 1]
    assert_close(later.forecast(2).mean[1], jssm.auto(TWO, 1).forecast(2).mean[1])


def test_a_row_off_the_grid_is_refused():
    fit = jssm.fit(LEVEL, pd.Series(SALES[0], pd.date_range("2020-01-01", periods=30)))
    with pytest.raises(ValueError, match="2020-02-01T12:00 in row 0 is not on the grid"):
        fit.update(pd.Series([1.0], [pd.Timestamp("2020-02-01 12:00")]))


def test_zeros_are_valid_under_a_positive_power():
    y = np.maximum(SALES[0] - 49, 0)
    fit = jssm.fit(LEVEL, y, transform=0.3).update(0.0)
    plain = jssm.fit(LEVEL, special.boxcox(y, 0.3)).update(-1 / 0.3)
    assert fit.converged and (y == 0).any() and jssm.fit(LEVEL, y, transform=-0.3).failed
    assert fit.loglik == pytest.approx(plain.loglik - 0.7 * np.log(y[y > 0]).sum())
