"""What `tune` and `vmap(mle)` cost beside `fit`, on every third monthly series of M3."""

import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np

import jssm
from benchmarks.fitting import m3
from benchmarks.harness import header, measure, row

MODEL = jssm.Trend() + jssm.Seasonal(12) + jssm.Noise()
HORIZON, STEPS, REPEATS = 18, 30, 5


def series():
    return m3()[0][::3]


def setup(hyper):
    """Pull the shares of the four variances towards a mix that all series have in common."""

    def penalty(params):
        variances = jnp.array([params[name] for name in MODEL.param_names])
        common = jax.nn.softmax(jnp.append(hyper[:3], 0))
        return jnp.exp(hyper[3]) * ((variances / variances.sum() - common) ** 2).sum()

    return {"penalty": penalty}


def tuned(y, steps):
    return jssm.tune(MODEL, y, setup, np.zeros(4), horizon=HORIZON, steps=steps).losses


def beside_fit(y, work):
    """Return the median seconds of some work and of a plain fit, which take turns once warm."""
    seconds = []
    for _ in range(1 + REPEATS):
        for function in (work, lambda: jssm.fit(MODEL, y)):
            begin = time.perf_counter()
            function()
            seconds.append(time.perf_counter() - begin)
    return statistics.median(seconds[2::2]), statistics.median(seconds[3::2])


def warm_tuning(y):
    return lambda: beside_fit(y, lambda: tuned(y, STEPS))


def first_step(y):
    return lambda: tuned(y, 1)


def first_forecast(y):
    return lambda: jssm.fit(MODEL, y).forecast(HORIZON).mean


def warm_mle(y):
    jax.config.update("jax_enable_x64", True)
    longest = max(map(len, y))
    padded = np.array([np.pad(x, (0, longest - len(x)), constant_values=np.nan) for x in y])
    estimate = jax.jit(jax.vmap(lambda one: jssm.mle(MODEL, one)))
    np.testing.assert_allclose(estimate(padded).loglik, jssm.fit(MODEL, y).loglik, atol=1e-6)
    return lambda: beside_fit(y, lambda: jax.block_until_ready(estimate(padded)))


def step():
    whole, fit = measure(warm_tuning, series()).result
    return "a step of `tune`", whole / STEPS, "a plain fit", fit


def first():
    y = series()
    runs = [[measure(x, y).cold for x in (first_step, first_forecast)] for _ in range(REPEATS)]
    ours, fit = map(statistics.median, zip(*runs, strict=True))
    return "`tune` to its first step, cold", ours, "a cold fit and forecast", fit


def padded():
    ours, fit = measure(warm_mle, series()).result
    return "`jit(vmap(mle))`, padded with NaN", ours, "a plain fit", fit


CASES = {"step": step, "first": first, "padded": padded}


def main(*cases):
    header("Tuning, on 476 series of M3", "work", "seconds", "beside", "seconds", "times as long")
    for case in cases or CASES:
        work, seconds, other, other_seconds = CASES[case]()
        row(work, seconds, other, other_seconds, seconds / other_seconds)
