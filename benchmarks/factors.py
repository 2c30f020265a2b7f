"""Large factor models beside statsmodels' DynamicFactorMQ.

With JSSM_FRED set to a CSV of stationary FRED-MD series (McCracken and Ng 2016), dates first, its
last 20 years are used. Otherwise the data are simulated.
"""

import os

import numpy as np

from benchmarks import ratios
from benchmarks.harness import header, measure, row


def simulated(outputs):
    rng, factors = np.random.default_rng(0), np.zeros((240, 3))
    for t in range(1, 240):
        factors[t] = [0.9, 0.6, 0.3] * factors[t - 1] + rng.normal(size=3)
    return factors @ rng.normal(size=(3, outputs)) + rng.normal(size=(240, outputs)) * 2


def jssm(y):
    import jssm

    return lambda: float(jssm.fit(jssm.DynamicFactor(y.shape[1], 3, 1), y).loglik)


def statsmodels(y):
    from statsmodels.tsa.api import DynamicFactorMQ

    options = {"factor_multiplicities": 3, "idiosyncratic_ar1": False, "standardize": False}
    model = DynamicFactorMQ(y, **options)
    # Its own figure has the first state estimated too, and so is that of a larger model.
    return lambda: DynamicFactorMQ(y, **options).loglike(model.fit(disp=0).params)


def main():
    panels = {"simulated": simulated(110)}
    if path := os.environ.get("JSSM_FRED"):
        panels = {"FRED-MD": np.genfromtxt(path, delimiter=",")[-240:, 1:111]}
    ratios.header("3 factors, 240 months", "loglik", "the peer's")
    for name, y in panels.items():
        y = (y - np.nanmean(y, 0)) / np.nanstd(y, 0)
        ours, theirs = ratios.measure(jssm, y, repeats=5), measure(statsmodels, y, repeats=5)
        logliks = f"{ours[0].result:.1f}", f"{theirs.result:.1f}"
        ratios.row(f"factor model, {name}", ours, "statsmodels", theirs, *logliks)
    header("The growth with the outputs", "outputs", "warm, s")
    for outputs in (110, 440):
        row(outputs, measure(jssm, simulated(outputs), repeats=5).warm)
