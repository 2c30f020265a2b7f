"""The choices in `jssm.auto`, each beside its alternatives, on the training parts alone.

The end of each training part is held out. No test value is read.
"""

import contextlib
import warnings
from unittest import mock

import jssm
from benchmarks import panels
from benchmarks.harness import header, row
from jssm.forecasting.auto import candidates, preparation
from jssm.forecasting.auto.candidates import Candidate
from jssm.forecasting.auto.cleaning import shifts, spikes
from jssm.forecasting.auto.judging import weighing
from jssm.forecasting.auto.seasonal import profile_regressors, profiles

# Every so many series of each panel are used.
STRIDES = {"m4_hourly": 4, "m4_weekly": 1, "nn5_daily": 2, "Tourism monthly": 3}
STRIDES |= {"M3 monthly": 2, "carparts": 1}
LONG, SHORT, COUNTS = list(STRIDES)[:4], ["M3 monthly"], ["carparts"]


def changed(module, **values):
    return mock.patch.multiple(module, **values)


def without(pool, text):
    """Leave out the models whose text, with the names of their profiles, holds `text`."""
    usual = getattr(candidates, pool)

    def fewer(*given):
        return (x for x in usual(*given) if text not in f"{x.model!r} {x.profiles}")

    return changed(candidates, **{pool: fewer})


def with_smoothing(pool):
    """Add damped exponential smoothing, with and without the season."""
    usual = getattr(candidates, pool)

    def more(prepared, seasons, series):
        yield from usual(prepared, seasons, series)
        yield Candidate(jssm.ETS("damped"), series)
        if seasons.in_states > 1:
            yield Candidate(jssm.ETS("damped", seasons.in_states), series & prepared.kinds.seasonal)

    return changed(candidates, **{pool: more})


def counts_by(model):
    def only(prepared, seasons, series):
        return [Candidate(model, series, logs=False, counts=True)]

    return changed(candidates, for_counts=only)


ALTERNATIVES = {
    "as chosen": (contextlib.nullcontext(), LONG + SHORT + COUNTS),
    "spikes stay": (changed(spikes, SPIKE=1e9), LONG + SHORT),
    "shifts stay": (changed(shifts, SHIFT=1e9), LONG + SHORT),
    "weights go as error^-4": (changed(weighing, SHARPNESS=4), LONG),
    "weights go as error^-16": (changed(weighing, SHARPNESS=16), LONG),
    "all series count as short": (changed(preparation, LONG=10**9), LONG),
    "no profiles": (changed(profile_regressors, names=lambda _: []), LONG),
    "no neighbours": (changed(profile_regressors, NEIGHBOURS_UNTIL=0), LONG[1:3]),
    "a profile's cycles count alike": (changed(profiles, DECAY=1.0), LONG),
    "they decay by 0.7": (changed(profiles, DECAY=0.7), LONG),
    "a window of 720 steps": (changed(preparation, FEWEST_STEPS=720), LONG),
    "a window of 1,500 steps": (changed(preparation, FEWEST_STEPS=1500), LONG),
    "long: no (2,0,1)(1,1,1)": (without("for_long", "(2, 0, 1)"), LONG),
    "long: no airline model": (without("for_long", "ARIMA((0, 1, 1)"), LONG),
    "long: no level": (without("for_long", "Level"), LONG),
    "short: a temperature of 2": (changed(weighing, TEMPERATURE=2), SHORT),
    "short: a temperature of 32": (changed(weighing, TEMPERATURE=32), SHORT),
    "short: with ETS": (with_smoothing("for_short"), SHORT),
    "long: with ETS": (with_smoothing("for_long"), LONG),
    "short: no drift": (without("for_short", "slope_var"), SHORT),
    "short: no damped trend": (without("for_short", "damped"), SHORT),
    "short: no ARMA": (without("for_short", "constant"), SHORT),
    "short: no seasonal AR": (without("for_short", "seasonal="), SHORT),
    "short: no Seasonal": (without("for_short", "Seasonal"), SHORT),
    "counts: Gaussian models": (changed(preparation, LOW_COUNT=-1), COUNTS),
    "counts: a constant level": (counts_by(jssm.Level(0)), COUNTS),
    "counts: an AR(1)": (counts_by(jssm.ARIMA((1, 0, 0), constant=True)), COUNTS),
    "counts: leading zeros stay": (changed(preparation, LAUNCH_CHANCE=0), COUNTS),
}


def validation(name):
    horizon, series = panels.PANELS[name].horizon, panels.load(name)[:: STRIDES[name]]
    forecast = jssm.auto(panels.dated(name, [y[:-horizon] for y in series])).forecast(horizon)
    with warnings.catch_warnings(action="ignore"):
        mase, coverage = panels.scores(name, series, forecast.median, *forecast.interval())
    return f"{mase:.3f}, {coverage:.0%}"


def main(*chosen):
    names = [name for name in STRIDES if panels.load(name)]
    header("MASE and coverage at the end of the training parts", "alternative", *names)
    for label, (change, suited) in ALTERNATIVES.items():
        if not chosen or any(word in label for word in chosen):
            with change:
                row(label, *(validation(name) if name in suited else "" for name in names))
