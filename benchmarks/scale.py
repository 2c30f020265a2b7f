"""Large batches, reading a large file, and a million series through the command."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks import fitters
from benchmarks.fitting import simulated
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
    from jssm.data import reading
    from jssm.data.files import table_files
    from jssm.data.text import numerals

    return lambda: reading.read(table_files.read(path, numerals.Style())).lengths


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


def write_parquet(path, count, at_once=20_000):
    import pyarrow as pa
    from pyarrow import parquet

    months = (np.datetime64("2000-01") + np.arange(120)).astype("M8[D]")
    schema = pa.schema({"unique_id": pa.string(), "ds": pa.date32(), "y": pa.float64()})
    with parquet.ParquetWriter(path, schema) as writer:
        for first in range(0, count, at_once):
            ids = pa.array([f"item {i}" for i in range(first, first + at_once)])
            y = simulated(at_once, 120, 12, seed=first).ravel()
            columns = ids.take(np.arange(at_once).repeat(120)), np.tile(months, at_once), y
            writer.write_table(pa.table(list(columns), schema=schema))


def run_command(*arguments):
    from jssm.cli.commands import app

    return lambda: app(list(map(str, arguments)), standalone_mode=False)


def million(folder):
    from pyarrow import parquet

    title = "jssm forecast, structural, 18 steps, from Parquet to Parquet"
    header(title, "series of 120 steps", "cold, s", "GiB", "rows written")
    data, output = folder / "data.parquet", folder / "forecast.parquet"
    for count in (100_000, 1_000_000):
        write_parquet(data, count)
        line = "-m", "trend+seasonal(12)+noise", "-n", 18, "-o", output, "--no-cache"
        found = measure(run_command, "forecast", data, *line)
        row(f"{count:,}", found.cold, found.memory, f"{parquet.read_metadata(output).num_rows:,}")


CASES = {"batches": batches, "reading": reading, "million": million}


def main(*cases):
    with tempfile.TemporaryDirectory() as folder:
        for case in cases or CASES:
            CASES[case](Path(folder))
