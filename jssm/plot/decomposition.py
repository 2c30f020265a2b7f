"""A series above the components that add up to it."""

from __future__ import annotations

import numpy as np

from jssm.distributions.gaussian import Gaussian
from jssm.forecasting.auto_fit import AutoFit
from jssm.plot import drawing, selection
from jssm.plot.drawing import DATA_COLOUR, Band
from jssm.results.fit import Fit
from jssm.typing import Figure


def components(
    fit: Fit | AutoFit, series: object = None, *, level: float = 0.95, output: int | str = 0
) -> Figure:
    """Draw the data, each component with its band, and each cycle's amplitude and phase.

    Args:
        fit: the result of `jssm.fit`, or of `jssm.auto`, whose chosen model is then drawn.
        series: the id of the series. The first is the default.
        level: the probability of the shaded intervals.
        output: the name or number of the output, if the model has several.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.components(fit)
    """
    fit = selection.one_series_and_model(fit, series)
    output = fit.history.labels.output_number("output", output)
    times, data = selection.times_and_data(fit.history)
    estimates = fit.components() | _amplitudes_and_phases(fit)

    figure, panels = drawing.new_figure(1 + len(estimates), row_height=1.3, sharex=True)
    data_panel, *other_panels = panels
    data_panel.plot(times, data[:, output], ".-", color=DATA_COLOUR, linewidth=0.8, markersize=2)
    data_panel.set_ylabel("data")
    for panel, (name, estimate) in zip(other_panels, estimates.items(), strict=True):
        band = Band(estimate.mean, *estimate.interval(level)).reshaped(len(times), -1)
        drawing.draw_band(panel, times, band.at(np.s_[:, output]))
        drawing.tick_dates(panel, times)
        panel.set_ylabel(name, parse_math=False)
    figure.align_ylabels()
    drawing.set_title(figure, selection.title_of(fit))
    return figure


def _amplitudes_and_phases(fit: Fit) -> dict[str, Gaussian]:
    """Return the amplitude and the phase of each cycle, by the labels of their panels."""
    estimates = {}
    for component in fit.model.components:
        if component.is_cycle and not fit.model.traits.has_regimes:
            amplitude, phase = fit.cycle(component.name)
            # The line is drawn without jumps of a full turn. An error over half a turn says no
            # more than one of half a turn, and would flatten the rest of the panel.
            unwrapped = Gaussian(np.unwrap(phase.mean, axis=0), np.minimum(phase.std, np.pi))
            estimates[f"{component.name}\namplitude"] = amplitude
            estimates[f"{component.name}\nphase (rad)"] = unwrapped
    return estimates
