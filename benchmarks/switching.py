"""Fits of two regimes beside statsmodels, and the error of Kim's approximation."""

import functools
import warnings
from typing import NamedTuple

import numpy as np

from benchmarks import ratios
from benchmarks.harness import header, in_processes, measure, row

COUNT, STEPS = 1000, 200
KIM_COUNT, SHORT_STEPS = 200, 12


class Case(NamedTuple):
    label: str
    lags: int
    variance_switches: bool
    stride: int  # statsmodels fits every so many series.


CASES = {
    "mean": Case("two regimes of the mean", 0, False, 1),
    "variance": Case("two regimes of mean and variance", 0, True, 1),
    "autoregression": Case("two regimes of an AR(1)'s mean", 1, False, 5),
}


def simulated(case):
    """Each series has a chain, means and variances of its own."""
    rng = np.random.default_rng(0)
    staying = rng.uniform(0.85, 0.97, (2, COUNT))
    distance, ratio = rng.uniform(1.5, 4, COUNT), rng.uniform(1.2, 2.5, COUNT)
    ar = case.lags * rng.uniform(0.1, 0.7, COUNT)
    is_high, error, rows = rng.random(COUNT) < 0.5, np.zeros(COUNT), []
    for _ in range(STEPS):
        is_high = is_high ^ (rng.random(COUNT) > np.where(is_high, *staying))
        std = np.where(is_high & case.variance_switches, ratio, 1)
        error = ar * error + std * rng.normal(size=COUNT)
        rows.append(distance * is_high + error)
    return np.transpose(rows) + rng.normal(size=(COUNT, 1))


def model_of(case):
    import jssm

    switching = ["arima.mean", "arima.var"] if case.variance_switches else ["arima.mean"]
    return jssm.Switching(jssm.ARIMA((case.lags, 0, 0), constant=True), 2, switching)


def jssm_fit(case, y):
    import jssm

    model = model_of(case)
    return lambda: jssm.fit(model, y).loglik


def statsmodels_one(case, em_steps, y):
    from statsmodels.api import tsa

    options = {"k_regimes": 2, "switching_variance": case.variance_switches}
    if case.lags:
        model = tsa.MarkovAutoregression(y, order=case.lags, switching_ar=False, **options)
    else:
        model = tsa.MarkovRegression(y, **options)
    with warnings.catch_warnings(action="ignore"):
        return model.loglike(model.fit(em_iter=em_steps, disp=0, return_params=True))


def statsmodels_fit(case, em_steps, y):
    import statsmodels.api  # noqa: F401

    one = functools.partial(statsmodels_one, case, em_steps)
    return lambda: np.array(in_processes(one, y, 10))


def compare(case):
    y = simulated(case)
    ours, sample = ratios.measure(jssm_fit, case, y, repeats=5), y[:: case.stride]
    # By default statsmodels takes five steps of EM before BFGS. The quicker way counts.
    timings = [measure(statsmodels_fit, case, steps, sample, repeats=1) for steps in (5, 0)]
    theirs = min(timings, key=lambda timing: timing.warm)
    best = np.fmax(*(timing.result for timing in timings))
    counts = ratios.below_and_above(ours[0].result[:: case.stride], best)
    shares = len(sample), len(y)
    ratios.row(case.label, ours, "statsmodels", theirs, ours[0].memory, counts, sample=shares)


def level_fit():
    import jssm

    rng = np.random.default_rng(0)
    is_noisy = (rng.random((KIM_COUNT, STEPS)) < 0.05).cumsum(1) % 2
    level, noise = rng.normal(size=(2, KIM_COUNT, STEPS))
    y = 0.3 * level.cumsum(1) + (1 + 2 * is_noisy) * noise
    model = jssm.Switching(jssm.Level() + jssm.Noise(), 2, ["noise.var"])
    return lambda: jssm.fit(model, y).converged.mean()


def kim_speed():
    header("Fits of a level whose noise switches", "series", "warm, s", "cold, s", "GiB")
    found = measure(level_fit, repeats=1)
    row(KIM_COUNT, found.warm, found.cold, found.memory)


def approximated():
    """Return, by a label, a model, its parameters that switch, its others, and a missing step."""
    import jssm

    variances = {"level.var": [0.1, 2.0], "noise.var": [0.3, 3.0]}
    means = {"arima.mean": [0.0, 3.0]}
    return {
        "level + noise": (jssm.Level() + jssm.Noise(), variances, {}, None),
        "ARMA(1, 1)": (
            jssm.ARIMA((1, 0, 1), constant=True),
            means,
            {"arima.ar": [0.6], "arima.ma": [0.5], "arima.var": 1.0},
            None,
        ),
        "AR(1) with a gap": (
            jssm.ARIMA((1, 0, 0), constant=True),
            means,
            {"arima.ar": [0.6], "arima.var": 1.0},
            5,
        ),
    }


def kim_errors_of(label):
    """Compare short memories with one of every step, whose histories are all the regimes' paths."""
    import jax

    import jssm

    jax.config.update("jax_enable_x64", True)
    inner, switching, others, gap = approximated()[label]
    params = switching | others | {"switching.transition": [[0.9, 0.1], [0.2, 0.8]]}

    def model(memory):
        return jssm.Switching(inner, 2, list(switching), memory=memory)

    def smoothed(memory):
        return jax.lax.map(functools.partial(model(memory).smooth, params), y, batch_size=10)

    keys = jax.random.split(jax.random.key(0), KIM_COUNT)
    y = jax.vmap(lambda key: model(1).simulate(key, params, SHORT_STEPS).observations)(keys)
    y = y if gap is None else y.at[:, gap].set(np.nan)
    exact, rows = smoothed(SHORT_STEPS - 1), []
    for memory in (1, 3):
        found = smoothed(memory)
        errors = [abs(found.loglik - exact.loglik), abs(found.regimes - exact.regimes)]
        cells = [f"{error.mean():.2g}, {error.max():.2g}" for error in errors]
        rows.append([label, memory, *cells])
    return lambda: rows


def kim_errors():
    title = f"Kim's errors on {KIM_COUNT} series of {SHORT_STEPS} steps: the mean, the largest"
    header(title, "model", "memory", "log-likelihood", "smoothed probability")
    for label in approximated():
        for cells in measure(kim_errors_of, label).result:
            row(*cells)


def main(*cases):
    others = {"kim": kim_speed, "errors": kim_errors}
    cases = cases or (*CASES, *others)
    if compared := [CASES[name] for name in cases if name not in others]:
        ratios.header(f"Fits of {COUNT:,} series of {STEPS} steps", "GiB", "below, above")
        for case in compared:
            compare(case)
    for name in cases:
        if name in others:
            others[name]()
