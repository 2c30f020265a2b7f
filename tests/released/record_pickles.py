"""Pickle what a release returns, for the tests that hold later code to opening it.

With that release installed, and its files recorded, run
`python -m tests.released.record_pickles FOLDER`.
"""

import gzip
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jssm
import jssm.sktime
from tests.released.record import CUSTOM, LEVEL, drift

Y = 30 + np.random.default_rng(0).normal(size=(2, 24)).cumsum(1)
SHOPS = pd.MultiIndex.from_product([["a", "b"], pd.period_range("2020-01", periods=26, freq="M")])
PRICES = pd.DataFrame({"price": np.arange(52) % 5.0}, SHOPS)
# What is asked of each pickled object. The release's own answer is pickled beside it.
QUESTIONS = {
    "model": lambda model: (repr(model), model.param_names, model.traits.is_nonlinear),
    "errors": lambda fit: (fit.std_errors, fit.forecast(2).std),
    "events": lambda events: [event.score for event in events],
    "interval": lambda forecast: (forecast.mean, forecast.std, forecast.interval(0.8)),
    "fields": jax.tree.leaves,
    "scores": lambda backtest: (backtest.mase, backtest.forecast_table().iloc[:, -1].to_numpy()),
    "predictions": lambda forecaster: forecaster.predict([1, 2], X=PRICES).to_numpy(),
}


def models():
    """Return models of all kinds."""
    structural = jssm.Trend(damped=True) + jssm.Seasonal(4) + jssm.Cycle(5) + jssm.Noise(var=2)
    return [
        structural + jssm.ARIMA((1, 0, 1)),
        jssm.Level() + jssm.Regression("x", varying=True) + jssm.Intervention(3) + jssm.Poisson(),
        jssm.Multivariate(LEVEL, 2),
        jssm.DynamicFactor(4, 2),
        jssm.ETS(),
        jssm.Custom(drift, {"q": jssm.Param(1.0, lower=0)}),
    ]


def others():
    """Yield a question and an object: models, fits that were never saved, and their results."""
    for model in models():
        yield "model", model
    fit = jssm.fit(LEVEL, Y)
    with_prior = jssm.fit(LEVEL, Y, priors={"level.var": jssm.InverseGamma(2, 2)})
    for each in (fit, fit.update([[31.0], [29.0]]), with_prior):
        yield "errors", each
    yield "interval", fit.forecast(2)
    yield "interval", jssm.fit(LEVEL, Y, transform="log").forecast(2)
    yield "fields", fit.diagnostics()
    yield "fields", fit.periodogram()
    yield "events", fit.outliers(1e-9)
    yield "errors", jssm.fit(LEVEL, Y, pooled=["noise.var"]).select(1)
    yield "scores", jssm.backtest(LEVEL, pd.Series(Y[0]), 2)
    past = PRICES.groupby(level=0).head(24)
    sales = pd.DataFrame({"u": Y.ravel() - past["price"], "v": Y[::-1].ravel()}, past.index)
    yield "predictions", jssm.sktime.Forecaster(LEVEL + jssm.Regression("price")).fit(sales, past)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    files = {
        path.stem: pickle.dumps(jssm.load(path, model=CUSTOM if path.stem == "custom" else None))
        for path in sorted(folder.glob("*.jssm"))
    }
    asked = [
        (question, pickle.dumps(thing), QUESTIONS[question](thing)) for question, thing in others()
    ]
    content = pickle.dumps({"files": files, "others": asked})
    (folder / "pickles.gz").write_bytes(gzip.compress(content, mtime=0))
