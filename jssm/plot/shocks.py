"""What each shock does to each output: the responses, and the shares of variance."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from jssm.forecasting.auto_fit import AutoFit
from jssm.plot import drawing, selection
from jssm.plot.drawing import BACKGROUND_COLOUR, Band
from jssm.results.fit import Fit
from jssm.typing import Axes, Figure

_DEFAULT_OUTPUTS = 6
_MOST_SHOCKS = 6
# The legend names the rest of the variance only if the shocks that are drawn explain less.
_NEARLY_ALL = 0.999
_REST_COLOUR = "0.8"


def impulse_responses(
    fit: Fit | AutoFit,
    steps: int,
    series: object = None,
    *,
    orthogonal: bool = False,
    cumulative: bool = False,
    level: float = 0.95,
    outputs: Sequence[int | str] | None = None,
) -> Figure:
    """Draw the responses to the first six shocks: a row for each output, a column for each shock.

    Args:
        fit: the result of `jssm.fit`, or of `jssm.auto`, whose chosen model is then drawn.
        steps: how many steps to follow each shock.
        series: the id of the series. The first is the default.
        orthogonal, cumulative: as in `Fit.impulse_responses`.
        level: the probability of the shaded intervals.
        outputs: the names or numbers of the outputs. The first six are the default.

    Example:
        >>> fit = jssm.fit(jssm.ARIMA((1, 0, 0)), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.impulse_responses(fit, 8)
    """
    fit = selection.one_series_and_model(fit, series)
    responses = fit.impulse_responses(steps, orthogonal=orthogonal, cumulative=cumulative)
    band = Band(responses.mean, *responses.interval(level))  # (steps + 1, outputs, shocks)
    output_names = _output_names(fit, outputs)
    shock_names = _shock_names(fit, count=responses.mean.shape[2])

    rows, columns = len(output_names), len(shock_names)
    figure, panels = drawing.new_figure(
        rows, columns, row_height=1.9, width=max(3 * columns, 6), sharex=True
    )
    pairs = itertools.product(output_names, range(columns))
    for panel, (output, shock) in zip(panels, pairs, strict=True):
        panel.axhline(0, color=BACKGROUND_COLOUR, linewidth=0.8)
        drawing.draw_band(panel, np.arange(steps + 1), band.at(np.s_[:, output, shock]))
        title = f"{output_names[output]}, to {shock_names[shock]}"
        panel.set_title(title, fontsize=9, parse_math=False)
        drawing.tick_whole_numbers(panel)
    figure.supxlabel("steps after the shock", fontsize=10)
    drawing.set_title(figure, selection.title_of(fit))
    return figure


def variance_decomposition(
    fit: Fit | AutoFit,
    steps: int,
    series: object = None,
    *,
    outputs: Sequence[int | str] | None = None,
) -> Figure:
    """Draw the shares of the first six shocks in the variance of each output's forecast error.

    Args:
        fit: the result of `jssm.fit`, or of `jssm.auto`, whose chosen model is then drawn.
        steps: the longest horizon.
        series: the id of the series. The first is the default.
        outputs: the names or numbers of the outputs. The first six are the default.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.variance_decomposition(fit, 8)
    """
    fit = selection.one_series_and_model(fit, series)
    shares = fit.variance_decomposition(steps)[..., :_MOST_SHOCKS]  # (steps, outputs, shocks)
    output_names = _output_names(fit, outputs)
    labels = _shock_names(fit, count=shares.shape[2])
    if (shares.sum(axis=2) < _NEARLY_ALL).any():
        labels.append("the rest")

    figure, panels = drawing.new_figure(len(output_names), row_height=1.7, sharex=True)
    for panel, (output, name) in zip(panels, output_names.items(), strict=True):
        _draw_stacked_shares(panel, shares[:, output])
        panel.set_ylabel(name, parse_math=False)
        panel.set_ylim(0, 1)
    bars = panels[-1].containers[: len(labels)]
    legend = figure.legend(bars, labels, frameon=False, loc="outside right center")
    for text in legend.texts:
        text.set_parse_math(False)
    panels[-1].set_xlabel("steps ahead")
    drawing.tick_whole_numbers(panels[-1])
    drawing.set_title(figure, selection.title_of(fit))
    return figure


def _draw_stacked_shares(panel: Axes, shares: np.ndarray) -> None:
    """Stack a bar for each of the `(steps, shocks)` shares, and fill up to 1 with a grey one."""
    steps, shocks = shares.shape
    horizons = np.arange(1, steps + 1)
    bottom = np.zeros(steps)
    for shock in range(shocks):
        panel.bar(horizons, shares[:, shock], bottom=bottom, color=f"C{shock}")
        bottom = bottom + shares[:, shock]
    panel.bar(horizons, 1 - bottom, bottom=bottom, color=_REST_COLOUR)


def _output_names(fit: Fit, outputs: Sequence[int | str] | None) -> dict[int, str]:
    """Return the names of the outputs to draw, by their numbers."""
    labels = fit.history.labels
    if outputs is None:
        outputs = range(min(len(labels.targets), _DEFAULT_OUTPUTS))
    elif isinstance(outputs, int | str):
        outputs = [outputs]
    numbers = [labels.output_number("outputs", output) for output in outputs]
    return {number: labels.targets[number] for number in numbers}


def _shock_names(fit: Fit, count: int) -> list[str]:
    """Return the names of the shocks to draw, given how many the model has."""
    count = min(count, _MOST_SHOCKS)
    if fit.model.has_shock_per_output:
        return list(fit.history.labels.targets[:count])
    return [f"shock {number}" for number in range(count)]
