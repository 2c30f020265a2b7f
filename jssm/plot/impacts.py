"""What an action did: a series against what it would have been, and the difference."""

from __future__ import annotations

import numpy as np

from jssm.errors import InputTypeError
from jssm.forecasting.impacts.result import Impact, parts_of
from jssm.plot import drawing
from jssm.plot.drawing import BACKGROUND_COLOUR, DATA_COLOUR, MODEL_COLOUR, RESIDUAL_COLOUR, Band
from jssm.typing import Figure

# The past is shown for so many times the steps from the action on, and for so many steps at least.
_SPANS_BEFORE, _FEWEST_BEFORE = 3, 60


def impact(result: Impact, series: object = None, *, level: float = 0.95) -> Figure:
    """Draw a treated series beside its counterfactual, the effect at each step, and their sum.

    Args:
        result: what `jssm.impact` gives.
        series: the id of the treated series. The first is the default.
        level: the probability of the shaded intervals.

    Example:
        >>> y = np.random.default_rng(0).normal(size=(2, 60))
        >>> figure = jssm.plot.impact(jssm.impact(y, at=51, treated=0))
    """
    if not isinstance(result, Impact):
        raise InputTypeError(
            f"result must be what jssm.impact gives, got a {type(result).__name__}."
        )
    result = result.select(parts_of(result)[0].ids[0] if series is None else series)
    study, effects = parts_of(result)
    start, stop = int(study.starts[0]), int(study.stops[0])
    shown = np.arange(max(start - max(_SPANS_BEFORE * (stop - start), _FEWEST_BEFORE), 0), stop)
    times, values = study.stamps(np.zeros(1, int), shown), study.treated[0, shown]
    predicted, after = effects.predicted[0, shown], times[shown >= start]

    figure, panels = drawing.new_figure(3, row_height=1.9, sharex=True)
    panels[0].plot(times, values, color=DATA_COLOUR, linewidth=1, label="data")
    panels[0].plot(times, predicted, color=MODEL_COLOUR, linewidth=0.8, alpha=0.6)
    panels[1].plot(times, values - predicted, color=BACKGROUND_COLOUR, linewidth=1)
    labels = f"without the action, with its {100 * level:g}% interval", None, None
    distributions = result.counterfactual, result.by_step, result.cumulative
    for panel, distribution, label in zip(panels, distributions, labels, strict=True):
        drawing.draw_band(
            panel, after, Band(distribution.mean, *distribution.interval(level)), label
        )
        panel.axvline(after[0], color=RESIDUAL_COLOUR, linewidth=1, linestyle="--")
    for panel, name in zip(panels[1:], ("effect", "added up"), strict=True):
        panel.axhline(0, color=DATA_COLOUR, linewidth=0.8)
        panel.set_ylabel(name)
    panels[0].legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    drawing.tick_dates(panels[2], times)
    title = (
        "The effect of the action" if study.labels.ids is None else f"The effect on {result.ids}"
    )
    drawing.set_title(
        figure, title if np.isfinite(result.p_value) else f"{title} ({result.status})"
    )
    return figure
