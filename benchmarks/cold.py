"""Whole new processes, from their start to their exit, beside those of the peers."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.fitting import m3
from benchmarks.harness import header, row
from benchmarks.scale import write

REPEATS = 5
AUTO_ETS = """
import sys, pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import AutoETS
table = pd.read_csv(sys.argv[1], parse_dates=["ds"])
print(StatsForecast([AutoETS(season_length=12)], freq="MS").forecast(18, table, level=[95]))
"""
SERIES = """
import numpy as np
noise = np.random.default_rng(0).normal(size=(2, 100))
y = noise[0].cumsum() + 3 * np.sin(np.arange(100) * np.pi / 6) + noise[1]
"""
ANALYSES = {
    "jssm": """
import jssm
fit = jssm.fit(jssm.Trend() + jssm.Seasonal(12) + jssm.Noise(), y)
print(fit.forecast(18).interval(), fit.summary(), fit.components())
""",
    "statsmodels": """
from statsmodels.tsa.statespace.structural import UnobservedComponents
fit = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True).fit(disp=0)
print(fit.get_forecast(18).conf_int(), fit.summary(), fit.level, fit.trend, fit.seasonal)
""",
}


def seconds(*arguments, cache=None):
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    begin = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - begin


def command(folder):
    (series,), files = m3(), [folder / "first.csv", folder / "other.csv"]
    write(files[0], series[:280:14]), write(files[1], series[-280::14])
    runs = [
        [
            *(
                seconds("-m", "jssm", "forecast", x, "-n", "18", cache=folder / str(i))
                for x in files
            ),
            *(seconds("-c", AUTO_ETS, x) for x in files),
        ]
        for i in range(REPEATS)
    ]
    empty, cached, *peer = map(statistics.median, zip(*runs, strict=True))
    header("jssm forecast, 20 monthly series, no model", "cache", "seconds", "AutoETS", "ratio")
    row("empty", empty, peer[0], peer[0] / empty)
    row("filled by other data", cached, peer[1], peer[1] / cached)


def analysis(_):
    runs = [[seconds("-c", SERIES + x) for x in ANALYSES.values()] for _ in range(REPEATS)]
    ours, theirs = map(statistics.median, zip(*runs, strict=True))
    header("One series: fit, forecast, summary and components", *ANALYSES, "ratio")
    row(ours, theirs, theirs / ours)


CASES = {"command": command, "analysis": analysis}


def main(*cases):
    with tempfile.TemporaryDirectory() as folder:
        for case in cases or CASES:
            CASES[case](Path(folder))
