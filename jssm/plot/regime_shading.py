"""A series whose regimes are shaded, above their probabilities."""

from __future__ import annotations

import numpy as np

from jssm.forecasting.auto_fit import AutoFit
from jssm.plot import drawing, selection
from jssm.plot.drawing import DATA_COLOUR, MODEL_COLOUR, RESIDUAL_COLOUR
from jssm.results.fit import Fit
from jssm.typing import Figure

_COLOURS = MODEL_COLOUR, RESIDUAL_COLOUR, "#3a9a5c", "#8b5fb0", "#c9a800", "#3fb3c4", "#b8476f"


def regimes(
    fit: Fit | AutoFit, series: object = None, *, filtered: bool = False, output: int | str = 0
) -> Figure:
    """Draw the data, shaded by the likeliest regime, and below them each regime's probability.

    Args:
        fit: the fit of a `Switching` model.
        series: the id of the series. The first is the default.
        filtered: use only the data up to each step, as in `Fit.regimes`.
        output: the name or number of the output, if the model has several.

    Example:
        >>> model = jssm.Switching(jssm.ARIMA((0, 0, 0), constant=True), 2, ["arima.mean"])
        >>> fit = jssm.fit(model, [1.1, 0.8, 1.0, 1.2, 5.0, 5.3, 4.9, 4.8, 0.9, 1.0])
        >>> figure = jssm.plot.regimes(fit)
    """
    fit = selection.one_series_and_model(fit, series)
    output = fit.history.labels.output_number("output", output)
    probabilities = fit.regimes(filtered=filtered)
    times, data = selection.times_and_data(fit.history)
    if fit.transform is not None:
        data = fit.transform.undo(data)

    figure, (data_panel, chance_panel) = drawing.new_figure(2, sharex=True)
    data_panel.plot(times, data[:, output], color=DATA_COLOUR, linewidth=1)
    # Each step is shaded from half way after the step before to half way before the next.
    edges = np.concatenate([times[:1], times[:-1] + np.diff(times) / 2, times[-1:]])
    is_likeliest = probabilities == probabilities.max(axis=1, keepdims=True)
    for regime, chances in enumerate(probabilities.T):
        colour = _COLOURS[regime % len(_COLOURS)]
        chance_panel.plot(times, chances, color=colour, linewidth=1.2, label=f"regime {regime}")
        changes = np.flatnonzero(np.diff(is_likeliest[:, regime], prepend=False, append=False))
        for first, end in changes.reshape(-1, 2):
            data_panel.axvspan(edges[first], edges[end], color=colour, alpha=0.2, linewidth=0)
    data_panel.set_ylabel("data")
    chance_panel.set(
        ylim=(-0.03, 1.03), ylabel=f"{'filtered' if filtered else 'smoothed'} probability"
    )
    drawing.tick_dates(chance_panel, times)
    figure.legend(loc="outside lower center", ncols=min(probabilities.shape[1], 6), frameon=False)
    figure.align_ylabels()
    drawing.set_title(figure, selection.title_of(fit))
    return figure
