"""Four views of a fit's residuals, which should look like independent standard normal draws."""

from __future__ import annotations

import numpy as np

from jssm import checks
from jssm.errors import InputError
from jssm.forecasting.auto_fit import AutoFit
from jssm.plot import drawing, selection
from jssm.plot.drawing import BACKGROUND_COLOUR, DATA_COLOUR, MODEL_COLOUR
from jssm.results.fit import Fit
from jssm.typing import Axes, Figure

_FEWEST_RESIDUALS = 3
_MOST_BINS = 40


def diagnostics(
    fit: Fit | AutoFit, series: object = None, *, lags: int = 24, output: int | str = 0
) -> Figure:
    """Draw the standardised residuals, their histogram, normal quantiles and autocorrelations.

    Args:
        fit: the result of `jssm.fit`, or of `jssm.auto`, whose chosen model is then drawn.
        series: the id of the series. The first is the default.
        lags: the longest lag of the autocorrelations.
        output: the name or number of the output, if the model has several.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.diagnostics(fit)
    """
    fit = selection.one_series_and_model(fit, series)
    output = fit.history.labels.output_number("output", output)
    lags = checks.whole_number("lags", lags, 1)
    times, _ = selection.times_and_data(fit.history)
    residuals = selection.one_output(fit.residuals(standardised=True), output)
    known = residuals[np.isfinite(residuals)]
    if len(known) < _FEWEST_RESIDUALS:
        raise InputError(f"The series has too few residuals to draw; its status is {fit.status}.")

    figure, panels = drawing.new_figure(2, 2, row_height=2.4)
    top_left, top_right, bottom_left, bottom_right = panels
    _draw_over_time(top_left, times, residuals)
    _draw_histogram(top_right, known)
    _draw_normal_quantiles(bottom_left, known)
    _draw_autocorrelations(bottom_right, residuals, lags)
    drawing.set_title(figure, selection.title_of(fit))
    return figure


def _draw_over_time(panel: Axes, times: np.ndarray, residuals: np.ndarray) -> None:
    panel.plot(times, residuals, color=DATA_COLOUR, linewidth=0.8)
    drawing.tick_dates(panel, times)
    panel.set_title("Standardised residuals", fontsize=10)


def _draw_histogram(panel: Axes, known: np.ndarray) -> None:
    bins = min(_MOST_BINS, int(len(known) ** 0.5) + 2)
    panel.hist(known, bins=bins, density=True, color=BACKGROUND_COLOUR)
    grid = np.linspace(-4, 4, 100)
    normal_density = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
    panel.plot(grid, normal_density, color=MODEL_COLOUR)
    panel.set_title("Histogram, and N(0, 1)", fontsize=10)


def _draw_normal_quantiles(panel: Axes, known: np.ndarray) -> None:
    from scipy.special import ndtri  # slow to import

    probabilities = (np.arange(len(known)) + 0.5) / len(known)
    panel.plot(ndtri(probabilities), np.sort(known), ".", color=DATA_COLOUR, markersize=4)
    panel.axline((0, 0), slope=1, color=MODEL_COLOUR)
    panel.set_title("Against normal quantiles", fontsize=10)


def _draw_autocorrelations(panel: Axes, residuals: np.ndarray, longest_lag: int) -> None:
    """Draw the autocorrelations, over the band that holds 95% of those of white noise."""
    is_known = np.isfinite(residuals)
    count = int(is_known.sum())
    centred = np.where(is_known, residuals - residuals[is_known].mean(), 0)
    lags = np.arange(1, min(longest_lag, count - 1) + 1)
    correlations = [centred[lag:] @ centred[:-lag] / (centred @ centred) for lag in lags]
    panel.bar(lags, correlations, width=0.5, color=DATA_COLOUR)
    half_width = 1.96 / np.sqrt(count)
    panel.axhspan(-half_width, half_width, color=MODEL_COLOUR, alpha=0.18, linewidth=0)
    panel.set_title("Autocorrelation by lag", fontsize=10)
