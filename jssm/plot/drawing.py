"""What all figures share: their colours, panels, bands, ticks and titles.

Matplotlib reads text between dollar signs as a formula. A user's names are therefore always drawn
with `parse_math=False`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jssm.extras import need
from jssm.typing import Axes, Figure

DATA_COLOUR = "0.25"  # dark grey
MODEL_COLOUR = "#1f6fb2"  # blue
RESIDUAL_COLOUR = "#d1622b"  # orange
BACKGROUND_COLOUR = "0.7"  # light grey

_TITLE_HEIGHT = 0.8  # inches


class Band(NamedTuple):
    """A mean, and the ends of an interval around it."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def at(self, index: tuple[int | slice, ...]) -> Band:
        """Return the same part of all three arrays."""
        return Band(self.mean[index], self.lower[index], self.upper[index])

    def reshaped(self, *shape: int) -> Band:
        """Return all three arrays in this shape."""
        return Band(*(values.reshape(shape) for values in self))


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    row_height: float = 2.0,
    width: float = 8,
    sharex: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Return a figure with a grid of panels, and those panels row by row. Sizes are in inches."""
    pyplot = need("matplotlib.pyplot", "plot")
    figure, grid = pyplot.subplots(
        rows,
        columns,
        figsize=(width, _TITLE_HEIGHT + row_height * rows),
        layout="constrained",
        squeeze=False,
        sharex=sharex,
    )
    panels = list(grid.flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def set_title(figure: Figure, text: str) -> None:
    """Put a title over the whole figure."""
    figure.suptitle(text, fontsize=10, wrap=True, parse_math=False)


def draw_band(panel: Axes, times: np.ndarray, band: Band, label: str | None = None) -> None:
    """Draw a line in a shaded band. At a single time, draw a dot on a bar."""
    is_single_time = len(times) == 1
    if is_single_time:
        panel.vlines(times, band.lower, band.upper, color=MODEL_COLOUR, alpha=0.3, linewidth=5)
    panel.fill_between(times, band.lower, band.upper, color=MODEL_COLOUR, alpha=0.2, linewidth=0)
    marker = "." if is_single_time else None
    panel.plot(times, band.mean, color=MODEL_COLOUR, linewidth=1.3, marker=marker, label=label)


def tick_dates(panel: Axes, times: np.ndarray) -> None:
    """Give the x axis a few short labels, if the times are dates."""
    if times.dtype.kind == "M":
        dates = need("matplotlib.dates", "plot")
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


def tick_whole_numbers(panel: Axes) -> None:
    """Put the ticks of the x axis at whole numbers."""
    panel.xaxis.get_major_locator().set_params(integer=True)
