"""The choices in `jssm.auto`, each beside its alternatives, on the training parts alone.

The end of each training part is held out. No test value is read.
"""

import functools
from typing import NamedTuple
from unittest import mock

import numpy as np

from benchmarks import panels, scoring
from benchmarks.harness import header, row
from jssm.data import outages
from jssm.forecasting.auto import calibration, candidates, kinds, preparation
from jssm.forecasting.auto.cleaning import bursts, shifts, spikes
from jssm.forecasting.auto.judging import calibrating, weighing
from jssm.forecasting.auto.seasonal import neighbours


class Sample(NamedTuple):
    """The part of a panel that is used."""

    every: int = 1  # series
    cuts: int = 1
    spacing: int = 1  # of the cuts, in horizons
    together: bool = False


SAMPLES = {
    "saugeen_daily": Sample(cuts=30, spacing=11, together=True),
    "ett_hourly": Sample(cuts=6, spacing=6, together=True),
    "epf_np": Sample(cuts=60, spacing=5, together=True),
    "m4_hourly": Sample(every=6),
    "m4_weekly": Sample(),
    "wiki_daily": Sample(every=3),
    "covid_deaths": Sample(every=2),
    "Tourism monthly": Sample(every=3),
    "pasta_weekly": Sample(cuts=2),
    "traffic_weekly": Sample(every=4),
    "M3 monthly": Sample(every=3),
    "M3 yearly": Sample(),
    "carparts": Sample(every=2),
    "favorita_daily": Sample(every=3),
}
LONG, SHORT, DEMAND = list(SAMPLES)[:8], list(SAMPLES)[8:12], list(SAMPLES)[12:]


def changed(module, **values):
    return mock.patch.multiple(module, **values)


def without(pool, text):
    """Leave out the models whose text holds `text`."""
    usual = getattr(candidates, pool)

    def fewer(*given):
        return (x for x in usual(*given) if text not in repr(x.model))

    return changed(candidates, **{pool: fewer})


NEVER = 1e9
ALTERNATIVES = {
    "weights: half as sharp": (changed(weighing, SHARPNESS=1.0), LONG),
    "weights: twice as sharp": (changed(weighing, SHARPNESS=4.0), LONG),
    "weights: every horizon counts": (changed(weighing, FLATTERED_HORIZONS=0.0), SHORT),
    "weights: no likelihood": (changed(weighing, TEMPERATURE=NEVER), SHORT),
    "weights: likelihood twice as sharp": (changed(weighing, TEMPERATURE=3.0), SHORT),
    "weights: demand forgets slowly": (changed(weighing, HALF_LIFE_OF_DEMAND=30.0), DEMAND),
    "calibration: the models' own widths": (
        changed(calibrating, PRIOR_OF_SIZE=NEVER, PRIOR_OF_GROWTH=NEVER),
        LONG + SHORT,
    ),
    "calibration: no offset": (changed(calibrating, PRIOR_OF_OFFSET=NEVER), LONG),
    "calibration: normal tails": (
        changed(calibrating, DEGREES_OF_FREEDOM=np.array([1000.0])),
        LONG[:4] + SHORT,
    ),
    "calibration: known parameters": (
        changed(calibration, COST_OF_PARAMETERS=0.0, COST_OF_LEADS=0.0),
        SHORT,
    ),
    "cleaning: spikes stay": (changed(spikes, SPIKE=NEVER), LONG[1:6] + SHORT),
    "cleaning: bursts stay": (changed(bursts, LONGEST=1), LONG[1:6] + SHORT),
    "cleaning: shifts stay": (changed(shifts, SHIFT=NEVER), LONG[1:7]),
    "cleaning: long runs of zeros stay": (changed(outages, CHANCE=0.0), DEMAND),
    "history: four years of days": (changed(preparation, YEARS_OF_DAYS=4), LONG[:1]),
    "history: 1,344 steps": (changed(preparation, FEWEST_STEPS=1344), LONG[1:5]),
    "pool: no return to a mean": (without("for_long", ", 0, 1), constant"), LONG),
    "pool: no seasonal drift": (without("for_long", "1, 1, 12), constant"), LONG[7:]),
    "pool: no damped trend": (without("for_short", "damped"), SHORT),
    "pool: no fixed smoothing": (changed(candidates, SMOOTHING=()), DEMAND),
    "pool: counts up to 5 are demand": (changed(kinds, LOW_COUNT=5), DEMAND),
    "pool: no demand wanders": (changed(kinds, WIDE_VARIANCE=NEVER), DEMAND),
    "pool: no neighbours": (changed(neighbours, AGREEMENT=NEVER), SHORT[:2]),
}


def validation(name):
    panel, sample = panels.PANELS[name], SAMPLES[name]
    cuts = panel.horizon * (panel.windows + 1 + sample.spacing * np.arange(sample.cuts))
    return scoring.scores(name, scoring.forecasts(name, cuts, sample.every, sample.together))


def main(*chosen):
    """Print how much each alternative changes the scores. Below zero, it is the better."""
    as_chosen = functools.cache(validation)
    columns = "sets", "MASE", "quantile loss", "its best set", "80% and 95% cover, and as chosen"
    header("Changes at the end of the training parts", "alternative", *columns)
    for label, (change, suited) in ALTERNATIVES.items():
        names = [name for name in suited if panels.whole(name)]
        if not names or (chosen and not any(word in label for word in chosen)):
            continue
        usual = np.array([as_chosen(name) for name in names])
        with change:
            found = np.array([validation(name) for name in names])
        mase, _, loss = np.log(found[:, :3] / usual[:, :3]).T
        covers = "{:.0%}, {:.0%}; {:.0%}, {:.0%}".format(
            *found[:, 3:].mean(0), *usual[:, 3:].mean(0)
        )
        best = f"{loss.min():+.1%} on {names[loss.argmin()]}"
        row(label, len(names), f"{mase.mean():+.1%}", f"{loss.mean():+.1%}", best, covers)
