"""The climb of the log-likelihood under EM."""

from __future__ import annotations

import numpy as np

from jssm.errors import InputError
from jssm.estimation.estimator import Estimate
from jssm.plot import drawing, selection
from jssm.plot.drawing import MODEL_COLOUR
from jssm.results.fit import Fit
from jssm.typing import Figure


def trace(fit: Fit | Estimate, series: object = None) -> Figure:
    """Draw the log-likelihood at each step of EM.

    Args:
        fit: the result of `jssm.fit` with `method="em"`, or of `jssm.em`.
        series: the id of a `Fit`'s series. The first is the default.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5], method="em")
        >>> figure = jssm.plot.trace(fit)
    """
    if not isinstance(fit, Estimate):
        fit = selection.one_series_and_model(fit, series)
    elif series is not None:
        raise InputError("series picks one of a Fit's series, but an Estimate has only one.")
    if fit.trace is None:
        raise InputError("Only EM leaves a trace: draw the result of jssm.em.")
    logliks = np.asarray(fit.trace)[: int(fit.iterations) + 1]

    figure, (panel,) = drawing.new_figure(row_height=3, width=6)
    panel.plot(logliks, ".-", color=MODEL_COLOUR)
    panel.set(xlabel="EM step", ylabel="log-likelihood")
    drawing.tick_whole_numbers(panel)
    return figure
