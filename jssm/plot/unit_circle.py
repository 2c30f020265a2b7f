"""The eigenvalues of a transition, against the unit circle."""

from __future__ import annotations

import numpy as np

from jssm.kalman.stability import stability
from jssm.kalman.system import System
from jssm.plot import drawing
from jssm.plot.drawing import BACKGROUND_COLOUR, MODEL_COLOUR
from jssm.typing import Figure


def eigenvalues(system: System) -> Figure:
    """Draw the eigenvalues of a system's transition, and the unit circle.

    Args:
        system: a `System`, such as `fit.model.system(fit.params)`.

    Example:
        >>> figure = jssm.plot.eigenvalues(jssm.Level(1).system())
    """
    report = stability(system)
    values = np.asarray(report.eigenvalues)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))

    figure, (panel,) = drawing.new_figure(row_height=3.8, width=4.5)
    panel.plot(circle.real, circle.imag, color=BACKGROUND_COLOUR)
    panel.plot(values.real, values.imag, "x", color=MODEL_COLOUR)
    panel.set(
        aspect="equal",
        xlabel="real part",
        ylabel="imaginary part",
        title=f"The system is {report.kind}",
    )
    return figure
