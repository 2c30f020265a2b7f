"""Named parts of the suite, which pytest's `--only=NAME` and `--without=NAME` choose.

This plugin also starts the longest files first, and reports the files that took longest.
"""

import collections
import os
from pathlib import Path

import pytest

TESTS = Path(__file__).parent

# Each entry is a file or a folder in tests/. `test_suites.py` fails if one is gone.
SUITES = {
    # `make quick`. The docstrings call every export, and each floor has an entry.
    "quick": [
        "analysis/test_tails.py",
        "batch/host/test_translation.py",
        "cli/test_commands.py",
        "data/test_reading.py",
        "data/time",
        "distributions/test_mixture.py",
        "estimation/methods/test_mle.py",
        "forecasting/arima_search",
        "kalman/test_conventions.py",
        "kalman/test_forecasting.py",
        "models/test_model.py",
        "plot",
        "released",
        "results/test_past.py",
        "test_docstrings.py",
        "test_errors.py",
        "test_fitting.py",
        "test_suites.py",
    ],
    # `make test` runs these apart, with XLA's optimisation on.
    "core": [
        "kalman/test_filtering.py",
        "kalman/test_smoothing.py",
        "estimation/methods/test_mle.py",
        "models/test_reduced_form.py",
    ],
    # `make oldest`. These lean on libraries other than JAX.
    "oldest": [
        "batch/host",
        "batch/test_executors.py",
        "cli",
        "data",
        "forecasting/auto/test_businesses.py",
        "plot",
        "released",
        "test_docstrings.py",
        "test_fitting.py",
    ],
    # These start first, and `.ci/run` runs them on one Python only.
    "slow": [
        "batch/searches/test_sharing.py",
        "batch/test_long_lived.py",
        "combinations",
        "estimation/sampling/test_gibbs.py",
        "estimation/outputs/test_arrangement.py",
        "estimation/test_intercept.py",
        "estimation/test_optima.py",
        "estimation/test_restart.py",
        "forecasting/auto/test_businesses.py",
        "forecasting/auto/test_calendars.py",
        "forecasting/auto/test_neighbours.py",
        "forecasting/auto/test_whole_distribution.py",
        "forecasting/auto_results/test_limits.py",
        "forecasting/test_even_options.py",
        "forecasting/test_impact.py",
        "forecasting/test_options.py",
        "forecasting/test_tuning.py",
        "kalman/native/test_derivatives.py",
        "models/families/test_counts.py",
        "models/families/test_families.py",
        "models/multivariate/test_dynamic_factor.py",
        "models/multivariate/test_several_outputs.py",
        "models/switching/test_fits.py",
        "models/test_econometric.py",
        "sktime/test_forecaster.py",
        "test_docs.py",
        "test_equivalences.py",
    ],
}


def belongs(path, suite):
    return any(path.is_relative_to(TESTS / entry) for entry in SUITES[suite])


def missing_entries(suite):
    return [entry for entry in SUITES[suite] if not (TESTS / entry).exists()]


def pytest_addoption(parser):
    for flag, verb in (("--only", "run only"), ("--without", "leave out")):
        parser.addoption(
            flag, action="append", default=[], choices=SUITES, help=f"{verb} this part of the suite"
        )


def pytest_configure(config):
    for suite in config.option.only + config.option.without:
        if missing := missing_entries(suite):
            raise pytest.UsageError(f"tests/suites.py lists {missing} as {suite}, which are gone.")
    config.pluginmanager.register(FileTimes())


def pytest_ignore_collect(collection_path, config):
    """Leave out a file before it is imported, since an environment may lack what it imports."""
    if collection_path.is_dir():
        return None
    if any(belongs(collection_path, suite) for suite in config.option.without):
        return True
    if not all(belongs(collection_path, suite) for suite in config.option.only):
        return True
    return None  # False would overrule pytest's own --ignore.


def pytest_collection_modifyitems(config, items):
    """Give parallel workers the slow files first and the short ones last, so they end together."""
    if hasattr(config, "workerinput"):
        rank = {
            path: (not belongs(path, "slow"), -path.stat().st_size, path)
            for path in {item.path for item in items}
        }
        items.sort(key=lambda item: rank[item.path])


def cpu_seconds():
    """Return the CPU time of this process and of its finished children."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


class FileTimes:
    """Adds up each file's CPU time, which varies less with the load than wall time does."""

    SHOWN = 25

    def __init__(self):
        self.seconds = collections.Counter()
        self.last_reading = cpu_seconds()

    def pytest_runtest_logstart(self):
        self.last_reading = cpu_seconds()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self):
        report = yield
        reading = cpu_seconds()
        # A worker sends its reports to the process that prints the summary.
        report.cpu_seconds = reading - self.last_reading
        self.last_reading = reading
        return report

    def pytest_runtest_logreport(self, report):
        # The report of a worker's crash has no time.
        self.seconds[report.nodeid.split("::")[0]] += getattr(report, "cpu_seconds", 0)

    def pytest_terminal_summary(self, terminalreporter):
        if len(self.seconds) < 2:
            return
        terminalreporter.section(f"slowest files, of {self.seconds.total():.0f} s of CPU time")
        for file, seconds in self.seconds.most_common(self.SHOWN):
            terminalreporter.line(f"{seconds:6.1f} s  {file}")
