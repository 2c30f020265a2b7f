"""`jssm.impact`."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from jssm import checks, fitting
from jssm.data.tables.roles import Roles
from jssm.distributions.transformed import BoxCox
from jssm.forecasting.impacts import effects, study
from jssm.forecasting.impacts.effects import Method
from jssm.forecasting.impacts.result import Impact
from jssm.forecasting.impacts.study import Choice, Ids, When
from jssm.notes import note
from jssm.typing import ArrayLike, Seed, Table

# A calendar's season is left to the controls if it is longer than this.
_LONGEST_PERIOD = 24


def impact(
    y: ArrayLike | Table,
    at: When,
    *,
    target_col: str | Sequence[str] | None = None,
    treated: Ids = None,
    controls: Ids = None,
    until: When | None = None,
    period: int | None = None,
    transform: str | float | None = None,
    id_col: str | Sequence[str] | None = None,
    time_col: str | Sequence[str] | None = None,
    freq: object = None,
    seed: Seed = 0,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Impact:
    """Estimate what an action did to some series, from controls that it did not reach.

    Before the action, each treated series is regressed on the controls. That tells what it would
    have been afterwards, and the effect is the difference. The intervals allow for all that the
    past leaves in doubt: which controls matter, and how far the series drifts away from them.

    Args:
        y: a wide or a long table, or `(series, time)`. It holds both kinds of series.
        at: the first time of the action: a date, one of a table's times, or for arrays a step
            counted from 1. A dict gives each treated series its own, by its id.
        target_col: in a wide table, the columns of the treated series. In a long one, the values.
        treated: the id of the treated series, or a list of them. Arrays have the ids 0, 1, ...
        controls: the columns or ids of the controls. By default all the other series are.
        until: the last time that is judged, as `at` is given. By default it is the data's last.
        period: the steps in a season that the controls may not share, or 1. By default it is the
            calendar's, if that has at most 24 steps.
        transform: as in `fit`. "log" suits series that move in proportion. The effects are still in
            the data's units.
        id_col, time_col, freq, progress, executor: as in `fit`.
        seed: for the draws from the posterior.

    Returns:
        An `Impact`, with the effect `by_step`, its `total` and its `average`.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> y = 50 + rng.normal(size=100).cumsum() + 0.2 * rng.normal(size=(3, 100))
        >>> y[0, 80:] += 5
        >>> jssm.impact(y, at=81, treated=0).average.mean.round()
        np.float64(5.0)
    """
    settings = fitting.checked_settings(np.float64, progress, executor)
    roles = Roles(id_col, time_col, target_col, freq)
    series = study.read(y, Choice(treated, controls, at, until), roles)
    if period is None:
        of_calendar = series.labels.calendar.period
        period = of_calendar if of_calendar <= _LONGEST_PERIOD else 1
    method = Method(
        checks.whole_number("period", period, 1), BoxCox.read(transform), seed, settings
    )
    found = effects.effects(series, method)
    if failed := np.count_nonzero(found.status != effects.ESTIMATED):
        note(f"{failed:,} treated series have no estimate, so their effects are NaN. See reason.")
    return Impact(series, method._replace(settings=settings.with_executor(None)), found)
