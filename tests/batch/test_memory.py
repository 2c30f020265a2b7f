"""Memory follows the size of the data, not the count of series times the longest."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import jssm
from jssm.data.dataset import similar_lengths
from tests.judge import assert_close

LEVEL = jssm.Level() + jssm.Noise()
COUNT, LONGEST, PLACE = 1000, 4000, 7
RNG = np.random.default_rng(0)
SERIES = [50 + RNG.normal(size=LONGEST if i == PLACE else 20) for i in range(COUNT)]
SAMPLE = [3, PLACE, 900]


def lean(call, *arguments, **options):
    """Return the result of a call, which may not take the memory of one padded table."""
    call(*arguments, **options)  # Tracing and compiling are slow while memory is watched.
    tracemalloc.start()
    try:
        result = call(*arguments, **options)
        assert tracemalloc.get_traced_memory()[1] < 8 * COUNT * LONGEST
        return result
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def fit():
    return jssm.fit(LEVEL, SERIES)


def test_groups_waste_little_and_most_batches_are_one():
    lengths = np.r_[np.zeros(50, int), np.random.default_rng(0).pareto(0.7, 5000).astype(int)]
    groups = similar_lengths(lengths)
    assert sorted(np.concatenate(groups)) == list(range(len(lengths)))
    assert sum(len(x) * lengths[x].max() for x in groups) <= 4 * lengths.sum() + 2**16
    assert len(similar_lengths(np.tile([14, 60, 126], 1000))) == 1


@pytest.mark.parametrize("name", ["fitted_table", "components_table"])
def test_tables_of_the_past(fit, name):
    table = lean(getattr(fit, name), library="pandas")
    assert table["unique_id"].tolist() == np.repeat(range(COUNT), fit.lengths).tolist()
    pd.testing.assert_frame_equal(
        table[table["unique_id"].isin(SAMPLE)].iloc[:, 1:].reset_index(drop=True),
        getattr(fit.take(SAMPLE), name)(library="pandas").iloc[:, 1:],
    )


def test_diagnostics(fit):
    tests = lean(fit.diagnostics)
    assert_close(np.array(tests)[..., SAMPLE], np.array(fit.take(SAMPLE).diagnostics()))


def test_outliers(fit):
    found = [event for event in lean(fit.outliers, 2.0) if event.series in SAMPLE]
    expected = [(SAMPLE[x.series], x.time) for x in fit.take(SAMPLE).outliers(2.0)]
    assert [event[:2] for event in found] == expected and len(expected) > 100


def test_an_update(fit):
    new = [SERIES[PLACE] if i == 3 else [50.0] for i in range(COUNT)]
    joined = [np.r_[SERIES[i], new[i]] for i in SAMPLE]
    at_once = jssm.fit(LEVEL, joined, fixed=fit.take(SAMPLE).params)
    assert_close(lean(fit.update, new).forecast(2).mean[SAMPLE], at_once.forecast(2).mean)


def test_news(fit):
    news = lean(fit.news, [[50.0] * (i in SAMPLE) for i in range(COUNT)])
    assert_close(news.expected, fit.forecast(1).mean[SAMPLE, 0])


def test_a_backtest():
    found = lean(jssm.backtest, LEVEL, SERIES, 2, period=4)
    alone = jssm.backtest(LEVEL, [SERIES[i] for i in SAMPLE], 2, period=4)
    assert_close(found.mase[SAMPLE], alone.mase, 1e-6)
    assert len(lean(found.forecast_table)) == 2 * COUNT


@pytest.mark.parametrize("function", [jssm.auto, jssm.auto_arima])
def test_automatic_fits(function):
    # Most series are too short to need a search. The long one ends in missing values.
    series = [x if i in SAMPLE else x[:3] for i, x in enumerate(SERIES)]
    series[PLACE] = np.r_[SERIES[0], np.full(LONGEST - 20, np.nan)]
    found = lean(lambda: function(series, 4).forecast(2))
    alone = function([series[i] for i in SAMPLE], 4).forecast(2)
    assert_close(found.mean[SAMPLE], alone.mean, 1e-6)


def test_a_pool():
    pool = lean(jssm.fit, LEVEL, SERIES, pooled=True)
    assert pool.converged.all()
    best = {name: x[0] for name, x in pool.params.items()}
    for factor in (0.99, 1.01):
        other = jssm.fit(LEVEL, SERIES, fixed=best | {"noise.var": factor * best["noise.var"]})
        assert other.loglik.sum() < pool.loglik.sum()
