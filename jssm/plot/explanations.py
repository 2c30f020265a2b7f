"""A forecast, and the parts that it is the sum of."""

from __future__ import annotations

import narwhals.stable.v2 as nw
import numpy as np

from jssm.data.reading import Extras
from jssm.errors import InputTypeError
from jssm.forecasting.auto_fit import AutoFit
from jssm.plot import drawing, selection
from jssm.plot.drawing import BACKGROUND_COLOUR, DATA_COLOUR, MODEL_COLOUR
from jssm.results.explanations import FORECAST, Baseline
from jssm.results.fit import Fit
from jssm.typing import ArrayLike, Axes, Figure

# The parts with the largest effects get a colour each, and the others share one.
_PART_COLOURS = "#d1622b", "#3a9c6e", "#8b62b0", "#e0b030", "#c2477f", "#5bb5d6", "#8c6a4f"
_BAR_WIDTH = 0.8  # as a share of the least gap between two steps


def explanation(
    fit: Fit | AutoFit,
    steps: int | None = None,
    series: object = None,
    *,
    baseline: Baseline = None,
    output: int | str = 0,
    **future: ArrayLike,
) -> Figure:
    """Draw one series' forecast over its level, and below them the parts that make the difference.

    Args:
        fit: the result of `jssm.fit` or `jssm.auto`.
        steps, baseline: as in `Fit.explain`.
        series: the id of the series. The first is the default.
        output: the name or number of the output, if the model has several.
        **future: that series' future `exog`, `times` or `relative_var`, as in `Fit.forecast`.

    Example:
        >>> model = jssm.Level() + jssm.Seasonal(2) + jssm.Noise()
        >>> figure = jssm.plot.explanation(jssm.fit(model, [1, 3, 2, 5, 3, 6, 5, 7]), 4)
    """
    fit = selection.one_series(fit, series)
    if unknown := [name for name in future if name not in Extras._fields]:
        raise InputTypeError(f"A plot's forecast takes {list(Extras._fields)}, but not {unknown}.")
    history = fit.history
    chosen, ahead = (
        history.labels.output_number("output", output),
        history.future(steps, Extras(**future)),
    )
    table = nw.from_native(fit.explain(exog=ahead, baseline=baseline))
    names = table.columns[table.columns.index(FORECAST) :]
    forecast, level, *others = (table[name].to_numpy()[chosen :: ahead.outputs] for name in names)
    times = history.stamps(ahead)[0]

    figure, (top, bottom) = drawing.new_figure(2, row_height=2.4, sharex=True)
    lines = top.plot(times, forecast, color=MODEL_COLOUR, marker=".")
    lines += top.plot(times, level, color=DATA_COLOUR, linestyle="--", linewidth=1)
    _add_legend(top, lines, names[:2])
    _draw_parts(bottom, times, dict(zip(names[2:], others, strict=True)))
    bottom.set_ylabel("added to the level")
    drawing.tick_dates(bottom, times)
    if times.dtype.kind == "i":
        drawing.tick_whole_numbers(bottom)
    drawing.set_title(figure, selection.title_of(fit))
    return figure


def _draw_parts(panel: Axes, times: np.ndarray, parts: dict[str, np.ndarray]) -> None:
    """Stack the parts as bars, upward and downward. One that is zero throughout is left out."""
    parts = {name: np.nan_to_num(x, posinf=0, neginf=0) for name, x in parts.items()}
    by_size = sorted((x for x in parts if parts[x].any()), key=lambda x: -np.abs(parts[x]).sum())
    shown, rest = by_size[: len(_PART_COLOURS)], by_size[len(_PART_COLOURS) :]
    stacks = [(name, parts[name], _PART_COLOURS[i]) for i, name in enumerate(shown)]
    if rest:
        stacks.append((f"{len(rest)} more", np.sum([parts[x] for x in rest], 0), BACKGROUND_COLOUR))
    gaps = np.diff(np.unique(times))
    width = _BAR_WIDTH * (gaps.min() if len(gaps) else 1)
    (above, below), bars = np.zeros((2, len(times))), []
    for _, values, colour in stacks:
        bars.append(
            panel.bar(times, values, width, np.where(values < 0, below, above), color=colour)
        )
        above, below = above + values.clip(min=0), below + values.clip(max=0)
    panel.axhline(0, color=DATA_COLOUR, linewidth=0.8)
    panel.use_sticky_edges = False
    _add_legend(panel, bars, [name for name, _, _ in stacks])


def _add_legend(panel: Axes, handles: list[object], names: list[str]) -> None:
    """Put a legend beside a panel. Names are set afterwards, so that "_a" and "$a$" stay text."""
    if handles:
        blanks = [" "] * len(handles)
        legend = panel.legend(
            handles, blanks, frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
        )
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, parse_math=False)
