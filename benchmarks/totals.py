"""How often the intervals of totals hold the actual totals, on real panels."""

import logging

import numpy as np

from benchmarks import panels
from benchmarks.harness import header, row

# Each panel's season, and the steps of a lead time. The series of each cover the same dates.
PANELS = {
    "pasta_daily": (7, 14),
    "nn5_daily": (7, 14),
    "favorita_daily": (7, 14),
    "wiki_daily": (7, 14),
    "pasta_weekly": (52.18, 4),
    "traffic_weekly": (52.18, 4),
    "hospital": (12, 3),
    "carparts": (12, 3),
}
ORIGINS, GROUP = 8, 20
LEVELS = 0.8, 0.95


def outcomes(name, most_series=400):
    """Yield each kind of total at each origin, with the ends of its intervals and what came."""
    import jssm

    (period, steps), series = PANELS[name], panels.whole(name)
    longest = max(map(len, series))
    y = np.array([x for x in series if len(x) == longest][:most_series])
    group = np.random.default_rng(0).permutation(len(y)) % (len(y) // GROUP)
    members = group == np.arange(group.max() + 1)[:, None]
    # A total is known only for the series that have all its steps. Most must, at each origin.
    complete = {
        origin: ~np.isnan(y[:, origin : origin + steps]).any(axis=1)
        for origin in range(longest - steps, longest // 2, -steps)
    }
    for origin in [x for x in complete if complete[x].mean() > 0.5][:ORIGINS]:
        is_complete = complete[origin]
        fit = jssm.auto(y[is_complete, :origin], period)
        actual, own = y[is_complete, origin : origin + steps], members[:, is_complete]
        own, by = own[own.any(axis=1)], group[is_complete]
        totals = {
            "over time": (fit.total(steps), actual.sum(axis=1)),
            "groups, each step": (fit.total(steps, across="series", by=by), own @ actual),
            "groups, over time": (fit.total(steps, across="both", by=by), own @ actual.sum(axis=1)),
            "all, each step": (fit.total(steps, across="series"), actual.sum(axis=0)),
        }
        for kind, (total, value) in totals.items():
            yield kind, [total.interval(level) for level in LEVELS], value
        forecast = fit.forecast(steps)
        mean, std = own @ forecast.mean.sum(axis=1), np.sqrt(own @ (forecast.std**2).sum(axis=1))
        intervals = [(mean - z * std, mean + z * std) for z in (1.2816, 1.96)]
        yield "groups, over time, as if independent", intervals, own @ actual.sum(axis=1)


def coverage(name):
    """Return the share of each kind of total that each interval held."""
    held = {}
    for kind, intervals, value in outcomes(name):
        inside = [np.ravel((lower <= value) & (value <= upper)) for lower, upper in intervals]
        held.setdefault(kind, []).append(inside)
    return {kind: np.concatenate(x, axis=1).mean(axis=1) for kind, x in held.items()}


def main(*names):
    logging.getLogger("jssm").setLevel(logging.ERROR)
    found = {name: coverage(name) for name in names or PANELS if panels.whole(name)}
    if not found:
        print("\nThe totals' coverage needs JSSM_PANELS: see benchmarks/panels.py.")
        return
    kinds = list(next(iter(found.values())))
    found["mean"] = {kind: np.mean([x[kind] for x in found.values()], axis=0) for kind in kinds}
    header("Totals of auto: what the 80% and 95% intervals cover, in percent", "panel", *kinds)
    for name, shares in found.items():
        row(name, *(", ".join(f"{100 * x:.0f}" for x in shares[kind]) for kind in kinds))
