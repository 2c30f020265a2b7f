"""Large batches, reading a large file, and the command line with its cache."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import fitters
from benchmarks.fitting import m3, simulated
from benchmarks.harness import header, measure, row


def fit_and_forecast(count, forecast=True):
    import jssm

    y, model = simulated(count, 120, 12), jssm.Trend() + jssm.Seasonal(12) + jssm.Noise()

    def run(y=y):
        fit = jssm.fit(model, y)
        return fit.forecast(18).mean.shape if forecast else None

    run(y[:1000])  # compiles
    return run


def read(path):
    from jssm.data import files, numerals, reading

    return lambda: reading.read(files.read(path, numerals.Style())).lengths


def write(path, series):
    import polars as pl

    table = pl.from_pandas(fitters.long_table(series))
    dates = np.datetime64("2000-01") + table["ds"].to_numpy().astype("m8[M]")
    table.with_columns(
        ds=dates.astype("M8[D]"), unique_id="item " + pl.col("unique_id").cast(str)
    ).write_csv(path, float_precision=3)


def batches(_):
    header("Fit and forecast of series of 120 steps, compiled", "series", "seconds", "GiB")
    for count in (10_000, 100_000):
        found = measure(fit_and_forecast, count)
        row(f"{count:,}", found.warm, found.memory)


def reading(folder):
    fit = measure(fit_and_forecast, 10_000, False).warm
    header(
        "Reading and arranging a CSV of 120 months a series",
        "series",
        "seconds",
        "share of the fit of 10,000",
    )
    for count in (1_000, 10_000):
        write(folder / "data.csv", simulated(count, 120, 12))
        seconds = measure(read, folder / "data.csv", repeats=3).warm
        row(f"{count:,}", seconds, seconds / fit)


def command(folder):
    (series,) = m3()
    write(folder / "m3.csv", series)
    peer = 4 * measure(fitters.ssfortran, "structural", 12, series[::4]).warm
    header(
        "The command line on M3, beside ssfortran's fit (scaled from 357 series)",
        "run",
        "seconds",
        "ratio",
    )
    for verb in (["fit"], ["forecast", "-n", "18"]):
        for run in ("first", "repeat"):
            line = [
                sys.executable,
                "-m",
                "jssm",
                *verb,
                folder / "m3.csv",
                "-m",
                "trend+seasonal(12)+noise",
            ]
            begin = time.perf_counter()
            subprocess.run(
                line,
                env=os.environ | {"XDG_CACHE_HOME": str(folder / verb[0])},
                check=True,
                capture_output=True,
            )
            row(f"jssm {verb[0]}, {run}", seconds := time.perf_counter() - begin, peer / seconds)


CASES = {"batches": batches, "reading": reading, "command": command}


def main(*cases):
    with tempfile.TemporaryDirectory() as folder:
        for case in cases or CASES:
            CASES[case](Path(folder))
