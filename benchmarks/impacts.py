"""`impact`: how often placebo tests find an effect, and its answers and time beside a port's.

The port is pycausalimpact, which fits CausalImpact's model by maximum likelihood in statsmodels.
"""

import functools
import logging
import warnings

import numpy as np

from benchmarks import panels
from benchmarks.harness import header, in_processes, measure, row

BEFORE, AFTER, WEEK = 180, 30, 7


def decay(coefficient, steps):
    """Return the matrix that turns rows of shocks into autoregressions."""
    return np.triu(coefficient ** np.abs(np.arange(steps) - np.arange(steps)[:, None]))


# What a treated series does besides following its controls, with noise of variance 1.
OWN_MOVES = {
    "nothing": lambda normal, shape: 0,
    "a walk of 0.03": lambda normal, shape: 0.03 * normal(size=shape).cumsum(1),
    "a walk of 0.1": lambda normal, shape: 0.1 * normal(size=shape).cumsum(1),
    "a walk of 0.5": lambda normal, shape: 0.5 * normal(size=shape).cumsum(1),
    "an AR(1) of 0.7": lambda normal, shape: normal(size=shape) @ decay(0.7, shape[1]),
    "a trend": lambda normal, shape: 0.03 * normal(size=(shape[0], 1)) * np.arange(shape[1]),
}
# Each panel's season, and the steps after a placebo date.
PANELS = {
    "nn5_daily": (7, 14),
    "pasta_daily": (7, 14),
    "favorita_daily": (7, 14),
    "wiki_daily": (7, 14),
    "m4_hourly": (24, 48),
    "traffic_weekly": (1, 8),
    "pasta_weekly": (1, 4),
    "hospital": (12, 6),
    "Tourism monthly": (12, 6),
}
DATES, TREATED, CONTROLS = 12, 50, 10


def simulated(own, treated, controls, seed, before=BEFORE):
    """Return treated series and then controls. Each treated one follows two of the controls."""
    normal, steps = np.random.default_rng(seed).normal, before + AFTER
    shared = 0.5 * normal(size=(2, steps)).cumsum(1) + np.sin(np.arange(steps) * 2 * np.pi / WEEK)
    x = 100 + normal(size=(controls, 2)) @ shared + normal(size=(controls, steps))
    y = normal(size=(treated, 2)) @ x[:2] + normal(size=(treated, steps))
    return np.vstack([y + OWN_MOVES[own](normal, y.shape), x])


def by_jssm(y, treated, before, period=WEEK):
    """Return each treated series' average effect, and the ends of its 95% interval."""
    import jssm

    average = jssm.impact(y, before + 1, treated=range(treated), period=period).average
    return np.column_stack([average.mean, *average.interval()])


@functools.cache
def port_class():
    """Import the port. It passes on an `alpha` that statsmodels once ignored, and now refuses."""
    from causalimpact import CausalImpact
    from statsmodels.tsa.statespace.mlemodel import MLEResults

    predict = MLEResults.get_prediction
    MLEResults.get_prediction = lambda *given, alpha=None, **more: predict(*given, **more)
    return CausalImpact


def one_by_port(before, free_level, series):
    import pandas as pd

    periods = [0, before - 1], [before, series.shape[1] - 1]
    options = {"prior_level_sd": None} if free_level else {}
    with warnings.catch_warnings(action="ignore"):
        summary = port_class()(pd.DataFrame(series.T), *periods, **options).summary_data
    return summary["average"][["abs_effect", "abs_effect_lower", "abs_effect_upper"]].to_numpy()


def by_port(y, treated, before, free_level=True):
    port_class()  # before the processes are forked
    each = [np.vstack([one, y[treated:]]) for one in y[:treated]]
    return np.array(in_processes(functools.partial(one_by_port, before, free_level), each))


def found(effects):
    """Return the percentage of the intervals that leave out zero."""
    effects = effects[~np.isnan(effects[:, 0])]
    return f"{100 * np.mean((effects[:, 1] > 0) | (effects[:, 2] < 0)):.1f}"


def simulations():
    cases = [(BEFORE, 2), (BEFORE, 60), (70, 2)]
    columns = [f"{before} steps before, {controls} controls" for before, controls in cases]
    header(
        "Placebo tests that find an effect at the 5% level, of 1,000, in percent",
        "own moves",
        *columns,
    )
    for number, own in enumerate(OWN_MOVES):
        studies = (
            [
                by_jssm(simulated(own, 100, controls, 10 * number + i, before), 100, before)
                for i in range(10)
            ]
            for before, controls in cases
        )
        row(own, *(found(np.vstack(x)) for x in studies))


def real():
    title = f"The same in real panels: {DATES} dates, {TREATED} treated and {CONTROLS} controls"
    header(title, "panel", "steps after", "percent")
    for name, (period, after) in PANELS.items():
        if not (series := panels.whole(name)):
            continue
        length, rng = np.bincount(list(map(len, series))).argmax(), np.random.default_rng(0)
        y, effects = np.array([x for x in series if len(x) == length]), []
        for at in np.linspace(length // 2, length - after, DATES).astype(int):
            chosen = rng.permutation(y)[: TREATED + CONTROLS, : at + after]
            effects.append(by_jssm(chosen, len(chosen) - CONTROLS, at, period))
        row(name, after, found(np.vstack(effects)))


def timed(library, treated):
    y = simulated("a walk of 0.1", treated, 2, seed=0)
    return functools.partial(by_jssm if library == "jssm" else by_port, y, treated, BEFORE)


LIBRARIES = {
    "jssm": by_jssm,
    "the port": functools.partial(by_port, free_level=False),
    "the port, with its level free": by_port,
}
COMPARED = "nothing", "a walk of 0.1", "a walk of 0.5", "an AR(1) of 0.7"


def answers(library):
    """Return a function for `measure`. The port forks, so it must not share a process with JAX."""
    run = LIBRARIES[library]
    return lambda: [
        np.vstack([run(simulated(own, 40, 2, seed), 40, BEFORE) for seed in range(5)])
        for own in COMPARED
    ]


def port():
    title = "On the same 200 series: the error of the average effect, and the percentage found"
    header(title, "own moves", *LIBRARIES)
    results = [measure(answers, library).result for library in LIBRARIES]
    for own, *effects in zip(COMPARED, *results, strict=True):
        row(own, *(f"{np.sqrt(np.mean(x[:, 0] ** 2)):.2f}, {found(x)}" for x in effects))


def speed():
    header("Time", "treated", "warm, cold s", "times as fast: warm, cold", "median gap, in errors")
    for treated in (1, 200):
        ours, theirs = (measure(timed, name, treated, repeats=3) for name in ("jssm", "port"))
        errors = np.diff(ours.result[:, 1:])[:, 0] / 3.92
        gap = np.median(np.abs(ours.result[:, 0] - theirs.result[:, 0]) / errors)
        ratios = f"{theirs.warm / ours.warm:.2g}, {theirs.cold / ours.cold:.2g}"
        row(treated, f"{ours.warm:.2g}, {ours.cold:.2g}", ratios, gap)


CASES = {"simulations": simulations, "real": real, "port": port, "speed": speed}


def main(*cases):
    logging.getLogger("jssm").setLevel(logging.ERROR)
    for case in cases or CASES:
        CASES[case]()
