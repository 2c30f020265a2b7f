"""The power of a series, its fit and its residual at each frequency."""

from __future__ import annotations

from jssm.forecasting.auto_fit import AutoFit
from jssm.plot import drawing, selection
from jssm.plot.drawing import BACKGROUND_COLOUR, MODEL_COLOUR, RESIDUAL_COLOUR
from jssm.results.fit import Fit
from jssm.typing import Figure


def spectra(fit: Fit | AutoFit, series: object = None, *, output: int | str = 0) -> Figure:
    """Draw the periodograms of the data, the fit and the residual.

    Args:
        fit: the result of `jssm.fit`, or of `jssm.auto`, whose chosen model is then drawn.
        series: the id of the series. The first is the default.
        output: the name or number of the output, if the model has several.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.spectra(fit)
    """
    fit = selection.one_series_and_model(fit, series)
    output = fit.history.labels.output_number("output", output)
    periodogram = fit.periodogram()

    figure, (panel,) = drawing.new_figure(row_height=3.2)
    for label, powers, colour, width in (
        ("data", periodogram.data, BACKGROUND_COLOUR, 3),
        ("fit", periodogram.fit, MODEL_COLOUR, 1),
        ("residual", periodogram.residual, RESIDUAL_COLOUR, 1),
    ):
        power = selection.one_output(powers, output)
        panel.semilogy(periodogram.frequency, power, color=colour, linewidth=width, label=label)
    has_even_steps = fit.history.last_times is None
    panel.set_xlabel("cycles per step" if has_even_steps else "cycles per unit of time")
    panel.set_ylabel("power")
    panel.legend(frameon=False)
    drawing.set_title(figure, selection.title_of(fit))
    return figure
