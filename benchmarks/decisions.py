"""Totals, explanations, alerts and refits, beside the fit that they start from."""

import logging
import time
import tracemalloc

import numpy as np

from benchmarks import panels
from benchmarks.fitting import simulated
from benchmarks.harness import header, measure, row

STEPS, AHEAD, WEEK = 500, 14, 7
KINDS = "Gaussian", "in logs", "auto"
JOBS = {
    "total over time": lambda fit, _: fit.total(AHEAD).quantile(0.9),
    "total across series": lambda fit, _: fit.total(AHEAD, across="series").quantile(0.9),
    "total across both, by groups of 100": lambda fit, _: fit.total(
        AHEAD, across="both", by=np.arange(len(fit.ids)) // 100
    ).quantile(0.9),
    "explain": lambda fit, _: fit.explain(AHEAD),
    "update and update_table, of a week": lambda fit, new: fit.update(new).update_table(),
    "events_table": lambda fit, _: fit.events_table(),
}


def fitted(kind, y):
    import jssm

    if kind == "auto":
        return jssm.auto(y, WEEK)
    model = jssm.Trend() + jssm.Seasonal(WEEK) + jssm.Noise()
    return jssm.fit(model, y, transform="log" if kind == "in logs" else None)


def sales(count):
    y = simulated(count, STEPS + WEEK, WEEK)
    return np.exp(5 + y / (3 * y.std(axis=1, keepdims=True)) - 1)


def seconds(function, *arguments, repeats):
    """Return the least time of some calls, and the result."""
    times = []
    for _ in range(repeats):
        begin, result = time.perf_counter(), function(*arguments)
        times.append(time.perf_counter() - begin)
    return min(times), result


def times_of(kind):
    """Return the time of the fit of 10,000 series, and each job's share of it."""

    def run():
        past, new = np.split(sales(10_000), [STEPS], axis=1)
        repeats = 1 if kind == "auto" else 3
        of_fit, fit = seconds(fitted, kind, past, repeats=repeats)
        return of_fit, [
            seconds(job, fit, new, repeats=repeats)[0] / of_fit for job in JOBS.values()
        ]

    return run


def memory_of(kind, count):
    """Return the most MiB that each job allocates in NumPy, where these sizes are worked on."""

    def run():
        past, new = np.split(sales(count), [STEPS], axis=1)
        fit, peaks = fitted(kind, past), []
        for job in JOBS.values():
            tracemalloc.start()
            job(fit, new)
            peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
            tracemalloc.stop()
        return peaks

    return run


def speed():
    found = [measure(times_of, kind).result for kind in KINDS]
    header("10,000 series of 500 steps: the time as a share of the fit's", "job", *KINDS)
    row("the fit, in seconds", *(of_fit for of_fit, _ in found))
    for number, job in enumerate(JOBS):
        row(job, *(shares[number] for _, shares in found))


def memory():
    found = [measure(memory_of, "in logs", count).result for count in (10_000, 40_000)]
    header("The fit in logs: MiB allocated at most", "job", "10,000 series", "40,000 series")
    for number, job in enumerate(JOBS):
        row(job, *(peaks[number] for peaks in found))


def refits():
    import jssm

    m3, season = panels.whole("M3 monthly"), jssm.Seasonal(12) + jssm.Noise()
    structural, airline = jssm.Trend() + season, jssm.ARIMA((0, 1, 1), (0, 1, 1, 12))
    cases = {
        "10,000 series of 500 steps, structural; 7 new": (
            fitted,
            "Gaussian",
            list(sales(10_000)),
            7,
        ),
        "M3 monthly, structural; 1 new": (jssm.fit, structural, m3, 1),
        "the same; 12 new": (jssm.fit, structural, m3, 12),
        "M3 monthly, the airline model; 1 new": (jssm.fit, airline, m3, 1),
        "M3 monthly, auto; 1 new": (lambda period, y: jssm.auto(y, period), 12, m3, 1),
        "M3 monthly, auto_arima; 1 new": (lambda period, y: jssm.auto_arima(y, period), 12, m3, 1),
    }
    header(
        "refit against a fresh fit", "work", "times as fast", "series more than 0.01 worse, better"
    )
    for name, (fit, argument, series, new) in cases.items():
        earlier = fit(argument, [y[:-new] for y in series])
        of_fresh, fresh = seconds(fit, argument, series, repeats=3)
        of_refit, again = seconds(earlier.refit, series, repeats=3)
        gains = again.loglik - fresh.loglik if isinstance(fresh, jssm.Fit) else None
        counts = "" if gains is None else f"{(gains < -0.01).sum()}, {(gains > 0.01).sum()}"
        row(name, of_fresh / of_refit, counts)


def alerts():
    import jssm

    header(
        "Alerts of auto on each panel's last steps, in percent", "panel", "score over 3", "over 4"
    )
    for name, period in {"nn5_daily": 7, "pasta_daily": 7, "wiki_daily": 7, "hospital": 12}.items():
        if series := panels.whole(name):
            new = panels.PANELS[name].horizon
            fit = jssm.auto([y[:-new] for y in series], period).update([y[-new:] for y in series])
            scores = fit.update_table()["score"].dropna().abs()
            row(name, *(100 * float((scores > threshold).mean()) for threshold in (3, 4)))


CASES = {"speed": speed, "memory": memory, "refits": refits, "alerts": alerts}


def main(*cases):
    logging.getLogger("jssm").setLevel(logging.ERROR)
    for case in cases or CASES:
        CASES[case]()
