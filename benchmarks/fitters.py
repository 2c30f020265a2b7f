"""Each library's way to fit a batch. A function imports its library and returns the timed call.

The call returns the exact diffuse log-likelihoods. statsmodels and rustima return their estimates
under jssm's names instead: their own likelihoods lose accuracy where roots cluster or reach 1.
"""

import functools
import warnings

import numpy as np

from benchmarks.harness import in_processes


def jssm_model(kind, period):
    import jssm

    return {
        "structural": lambda: jssm.Trend() + jssm.Seasonal(period) + jssm.Noise(),
        "airline": lambda: jssm.ARIMA((0, 1, 1), seasonal=(0, 1, 1, period)),
        "level": lambda: jssm.Level() + jssm.Noise(),
        "poisson": lambda: jssm.Level() + jssm.Poisson(),
        "harmonic": lambda: (
            jssm.Trend() + jssm.Seasonal(period[0], harmonics=period[1]) + jssm.Noise()
        ),
        "daily": lambda: (
            jssm.Level()
            + jssm.Seasonal(period)
            + jssm.Seasonal(365.25, harmonics=4, name="year")
            + jssm.Noise()
        ),
        "hourly": lambda: jssm.ARIMA((2, 0, 0), seasonal=(0, 1, 1, period)),
    }[kind]()


def jssm(kind, period, series, exog=None):
    import jssm

    model = jssm_model(kind, period)
    if exog is not None:
        model += jssm.Regression("a", "b")
        exog = {"a": exog[..., 0], "b": exog[..., 1]}
    return lambda: jssm.fit(model, series, exog=exog).loglik


def jssm_forecast(kind, period, series):
    import jssm

    fit = jssm.fit(jssm_model(kind, period), series)
    return lambda: fit.forecast(18).mean.shape


def rustima(kind, period, series):
    import rustima

    order = {"airline": (0, 1, 1), "hourly": (2, 0, 0)}[kind]
    options = {"concentrate_scale": True, "simple_differencing": True}

    def run():
        fits = rustima.sarimax_batch_fit(list(series), order, (0, 1, 1, period), **options)
        params, first = (
            np.array([fit["params"] for fit in fits]),
            "arima.ar" if order[0] else "arima.ma",
        )
        return {first: params[:, : order[0] + order[2]], "arima.seasonal_ma": params[:, -1:]}

    return run


def ssfortran(kind, period, series, exog=None):
    import ssfortran as ss

    parts = {
        "structural": lambda: [ss.Irregular(), ss.Trend(), ss.Seasonal(period)],
        "airline": lambda: [ss.ARIMA((0, 1, 1), (0, 1, 1, period))],
        "level": lambda: [ss.Irregular(), ss.Level()],
    }[kind]

    def run():
        extra = [[]] * len(series) if exog is None else [[ss.Regression(x)] for x in exog]
        models = [
            ss.StructuralModel(y, parts() + more) for y, more in zip(series, extra, strict=True)
        ]
        fits = ss.fit_many(models, compute_cov=False)
        return np.array([np.nan if fit is None else fit.llf for fit in fits])

    return run


def statsmodels(kind, period, series):
    import statsmodels.api  # noqa: F401

    one = functools.partial(statsmodels_one, kind, period)
    return lambda: named(kind, in_processes(one, series))


def named(kind, estimates):
    """statsmodels has the noise's variance first, and the others in jssm's order."""
    names = (
        ("level.var", "seasonal.var", "year.var")
        if kind == "daily"
        else ("trend.level_var", "trend.slope_var", "seasonal.var")
    )
    return dict(zip(("noise.var", *names), np.transpose(estimates), strict=True))


def statsmodels_one(kind, period, y):
    from statsmodels.api import tsa

    if kind == "harmonic":
        season = [{"period": period[0], "harmonics": period[1]}]
        model = tsa.UnobservedComponents(y, "lltrend", freq_seasonal=season, use_exact_diffuse=True)
    elif kind == "daily":
        year = [{"period": 365.25, "harmonics": 4}]
        model = tsa.UnobservedComponents(
            y, "llevel", seasonal=period, freq_seasonal=year, use_exact_diffuse=True
        )
    else:
        model = tsa.UnobservedComponents(y, "lltrend", seasonal=period, use_exact_diffuse=True)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(disp=0, return_params=True)


def long_table(series):
    import pandas as pd

    lengths = [len(y) for y in series]
    ids, steps = (
        np.repeat(np.arange(len(series)), lengths),
        np.concatenate([np.arange(n) for n in lengths]),
    )
    return pd.DataFrame({"unique_id": ids, "ds": steps, "y": np.concatenate(list(series))})
