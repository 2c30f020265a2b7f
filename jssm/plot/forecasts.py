"""The data and its forecast: of one series, or of a few from a batch."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jssm import checks
from jssm.data.reading import Extras
from jssm.distributions.gaussian import normal_quantile
from jssm.errors import InputTypeError
from jssm.forecasting.auto_fit import AutoFit
from jssm.plot import drawing, selection
from jssm.plot.drawing import DATA_COLOUR, Band
from jssm.results.fit import Fit
from jssm.typing import ArrayLike, Axes, Figure

_OVERVIEW_COLUMNS = 3


def forecast(
    fit: Fit | AutoFit,
    steps: int | None = None,
    series: object = None,
    *,
    level: float = 0.95,
    **future: ArrayLike,
) -> Figure:
    """Draw one series and its forecast, with a panel for each output.

    Args:
        fit: the result of `jssm.fit` or `jssm.auto`.
        steps: how many steps to forecast, as in `Fit.forecast`.
        series: the id of the series. The first is the default.
        level: the probability of the shaded interval.
        **future: that series' future `exog`, `times` or `relative_var`, as in `Fit.forecast`.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.forecast(fit, 3)
    """
    fit = selection.one_series(fit, series)
    ahead = _forecast_of(fit, steps, level, future)
    figure, panels = drawing.new_figure(fit.history.whole.outputs, row_height=3, sharex=True)
    for output, panel in enumerate(panels):
        _draw_data(panel, fit, row=0, output=output)
        _draw_forecast(panel, ahead, row=0, output=output)
    panels[0].legend(frameon=False)
    drawing.set_title(figure, selection.title_of(fit))
    return figure


def overview(
    fit: Fit | AutoFit,
    steps: int | None = None,
    *,
    count: int = 9,
    level: float = 0.95,
    **future: ArrayLike,
) -> Figure:
    """Draw a few series, spread evenly through a batch, under a count of the batch's statuses.

    Args:
        fit: the result of `jssm.fit` or `jssm.auto`. Only its first output is drawn.
        steps: how many steps to forecast. With neither this nor `future`, only the data is drawn.
        count: the most series to draw.
        level: the probability of the shaded intervals.
        **future: the whole batch's future `exog`, `times` or `relative_var`, as in `Fit.forecast`.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.overview(fit, 3)
    """
    selection.check_fit(fit)
    count = checks.whole_number("count", count, 1)
    normal_quantile(level)  # checks the level
    ahead = _forecast_of(fit, steps, level, future) if steps or future else None
    ids, statuses = np.atleast_1d(fit.ids), np.atleast_1d(fit.status)
    rows = np.unique(np.linspace(0, len(ids) - 1, count).astype(int))

    columns = min(len(rows), _OVERVIEW_COLUMNS)
    figure, panels = drawing.new_figure(math.ceil(len(rows) / columns), columns, width=11)
    for panel, row in zip(panels, rows, strict=False):
        _draw_data(panel, fit, row, output=0)
        if ahead is not None:
            _draw_forecast(panel, ahead, row, output=0)
        title = f"{ids[row]}" if statuses[row] == "converged" else f"{ids[row]} ({statuses[row]})"
        panel.set_title(title, fontsize=9, parse_math=False)
        panel.tick_params(labelsize=8)
    for spare_panel in panels[len(rows) :]:
        spare_panel.remove()
    drawing.set_title(figure, f"{selection.model_name(fit)}: {_status_counts(statuses)}")
    return figure


class _Forecast(NamedTuple):
    """A batch's forecast, ready to draw."""

    times: np.ndarray  # (series, steps)
    band: Band  # (series, steps, outputs)
    level: float


def _forecast_of(
    fit: Fit | AutoFit, steps: int | None, level: float, given: dict[str, ArrayLike]
) -> _Forecast:
    if unknown := [name for name in given if name not in Extras._fields]:
        raise InputTypeError(f"A plot's forecast takes {list(Extras._fields)}, but not {unknown}.")
    future = fit.history.future(steps, Extras(**given))
    distribution = fit.forecast(int(future.lengths[0]), exog=future)
    band = Band(distribution.mean, *distribution.interval(level))
    return _Forecast(
        fit.history.stamps(future), band.reshaped(len(future), -1, future.outputs), level
    )


def _draw_data(panel: Axes, fit: Fit | AutoFit, row: int, output: int) -> None:
    """Draw the series in this row of the batch, in the units in which it was given."""
    times, data = selection.times_and_data(fit.history.subset(np.array([row])))
    values = data[:, output]
    if isinstance(fit, Fit) and fit.transform:
        values = fit.transform.undo(values)
    # A value between two gaps has no line, and would be invisible without a marker.
    marker = "." if np.isnan(values).any() else None
    panel.plot(
        times, values, color=DATA_COLOUR, linewidth=1, marker=marker, markersize=3, label="data"
    )
    drawing.tick_dates(panel, times)


def _draw_forecast(panel: Axes, ahead: _Forecast, row: int, output: int) -> None:
    label = f"forecast, with its {100 * ahead.level:g}% interval"
    drawing.draw_band(panel, ahead.times[row], ahead.band.at(np.s_[row, :, output]), label)


def _status_counts(statuses: np.ndarray) -> str:
    """Return words such as "98 converged, 2 constant"."""
    names, counts = np.unique(statuses, return_counts=True)
    return ", ".join(f"{count:,} {name}" for name, count in zip(names, counts, strict=True))
