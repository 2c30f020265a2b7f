"""The calendar that a name or some stamps call for."""

import math
import numbers
import re

import numpy as np

from jssm.data.calendar import DAY, Calendar, days_of_month

_UNITS = {
    ("month", 12): "y ys ye a as year yearly annual",
    ("month", 3): "q qs qe quarter quarterly",
    ("month", 1): "m ms me mo bm bms bme month monthly",
    ("wall", 7 * DAY): "w week weekly",
    ("wall", DAY): "d day daily",
    ("business", 1): "b business",
    ("instant", DAY // 24): "h hour hourly",
    ("instant", 60_000_000): "t min minute",
    ("instant", 1_000_000): "s sec second",
}


def named(freq: object, dated: bool) -> Calendar:
    """Return the calendar that `freq` names."""
    if freq == "uneven":
        return Calendar("instant" if dated else "number", 0)
    if not dated:
        try:
            step = float(freq if isinstance(freq, numbers.Real | str) else "")
        except ValueError:
            step = math.nan
        if not 0 < step < math.inf:
            raise ValueError(
                f"The times are numbers, so freq must be their step or 'uneven'; got {freq!r}."
            )
        return Calendar("number", step)
    text = str(getattr(freq, "freqstr", freq))
    match = re.fullmatch(r"([1-9]\d*)?\s*([a-z]+)(?:-[a-z]{3})?", text.lower())
    for (kind, step), names in _UNITS.items():
        if (
            match
            and text[-2:] != "ms"
            and match[2] in [*names.split(), *(f"{n}s" for n in names.split() if len(n) > 2)]
        ):
            return Calendar(kind, step * int(match[1] or 1))
    raise ValueError(
        "freq must be like 'day', 'business', '2 weeks', 'month', 'quarter', '15min' or "
        f"'uneven'; got {freq!r}."
    )


def infer(wall: np.ndarray, instants: np.ndarray, starts: np.ndarray) -> Calendar:
    """Return the coarsest grid that holds each series' sorted stamps, if many are adjacent."""
    within = np.ones(len(wall), bool)
    within[starts] = False

    def gaps(coordinates: np.ndarray) -> np.ndarray:
        differences = np.diff(coordinates)[within[1:]]
        return differences[differences > 0]

    if wall.dtype.kind != "M":
        return _infer_numbers(gaps(wall))
    by_wall, by_instant = gaps(wall.view(np.int64)), gaps(instants.view(np.int64))
    if len(by_instant) == 0:
        raise ValueError("No series has two times, so the frequency cannot be inferred. Give freq.")
    options = [("instant", by_instant)]
    if len(by_wall) == len(by_instant):
        daily = not (by_wall % DAY).any()
        options.insert(0 if daily else 1, ("wall", by_wall))
        if daily and by_wall.min() >= 26 * DAY and days_of_month(wall, starts)[1].all():
            options = [("month", gaps(Calendar("month", 1).coordinate(wall)))]
        elif (
            daily
            and by_wall.min() == DAY
            and (by_wall >= 3 * DAY).any()
            and np.is_busday(wall.astype("M8[D]")).all()
        ):
            options = [
                ("business", gaps(Calendar("business", 1).coordinate(wall)).astype(np.int64))
            ]
    steps = [
        int(np.gcd.reduce(spacings[spacings != spacings[0]], initial=spacings[0]))
        for _, spacings in options
    ]
    step, (kind, spacings) = max(steps), options[int(np.argmax(steps))]
    return (
        Calendar(kind, step)
        if (spacings == step).mean() >= 0.2 or kind == "month"
        else Calendar("instant", 0)
    )


def _infer_numbers(gaps: np.ndarray) -> Calendar:
    if len(gaps) == 0:
        return Calendar("number", 1)
    if not (gaps % 1).any():
        step = float(np.gcd.reduce(gaps.astype(np.int64)))
    else:
        step = float(gaps[gaps < 1.5 * gaps.min()].mean())
        step = float(gaps.sum() / np.rint(gaps / step).sum())
    steps, off = Calendar("number", step).steps_between(0 * gaps, gaps)
    return Calendar("number", step if not off.any() and (steps == 1).mean() >= 0.2 else 0)
