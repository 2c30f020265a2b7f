"""The findings of an impact study, in plain words."""

from __future__ import annotations

import collections
import textwrap
from collections.abc import Callable

import numpy as np

from jssm.data.tables.rows import time_as_text
from jssm.distributions.distribution import check_level
from jssm.forecasting.impacts.effects import ESTIMATED, REASONS, Effects
from jssm.forecasting.impacts.study import Study
from jssm.kalman.timeline import index_tree
from jssm.results.text import Text

_WIDTH = 96
_MOST_LINES = 10  # of series, in the summary of many
_CAVEAT = "This holds if the action did not reach the controls, and nothing else changed then."


def summary(study: Study, effects: Effects, level: float) -> str:
    """Return a paragraph on one treated series, or a count and a list of several."""
    check_level(level)
    paragraphs = (_of_one if len(study.ids) == 1 else _of_many)(study, effects, level)
    lines = (
        textwrap.fill(x, _WIDTH, break_on_hyphens=False, break_long_words=False) for x in paragraphs
    )
    return Text("\n".join(lines))


def _of_one(study: Study, effects: Effects, level: float) -> list[str]:
    name = "the series" if study.labels.ids is None else f"{study.ids[0]}"
    if effects.status[0] != ESTIMATED:
        return [f"No effect on {name} could be estimated. {REASONS[effects.status[0]]}"]
    values = study.after_actions()[0]
    steps, mean = np.count_nonzero(~np.isnan(values)), np.nanmean(values)
    first, last = map(
        time_as_text, study.stamps(np.zeros(1, int), np.r_[study.starts, study.stops - 1])
    )
    total, relative = (index_tree(x, 0).distribution() for x in (effects.total, effects.relative))
    ends, number = np.array(total.interval(level)), _formatter(float(total.std) / steps)
    in_all = _formatter(float(total.std))
    lower, upper = relative.interval(level)
    percent = (
        f", or {relative.median:+.1%} ({lower:+.1%} to {upper:+.1%})"
        if _has_ratio(mean * steps - ends)
        else ""
    )
    controls = np.count_nonzero(~np.isnan(effects.coefficients[0]))
    source = f"its {controls:,} control(s) say" if controls else "its own past says"
    return [
        f"From {first} to {last}, {name} averaged {number(mean)} over {steps:,} step(s). Without "
        f"the action, {source} that it would have averaged {number(mean - total.mean / steps)}.",
        f"The effect is {number(total.mean / steps, '+')} a step ({100 * level:g}% interval "
        f"{number(ends[0] / steps, '+')} to {number(ends[1] / steps, '+')}). In all it is "
        f"{in_all(total.mean, '+')} ({in_all(ends[0], '+')} to {in_all(ends[1], '+')}){percent}.",
        f"{_verdict(effects.p_value[0], float(total.mean), level)} {_CAVEAT}",
    ]


def _has_ratio(totals_without: np.ndarray) -> bool:
    """Tell whether a percentage means something, which it does not if its base may be zero."""
    return bool((totals_without > 0).all())


def _verdict(p_value: float, total: float, level: float) -> str:
    chance = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    if p_value < 1 - level:
        return (
            f"A {'rise' if total > 0 else 'fall'} this large is unlikely to be chance ({chance})."
        )
    return f"That may well be chance ({chance}), so the data do not show an effect."


def _of_many(study: Study, effects: Effects, level: float) -> list[str]:
    is_estimated, is_found = effects.status == ESTIMATED, effects.p_value < 1 - level
    rises, count = (is_found & (effects.total.mean > 0)).sum(), is_estimated.sum()
    lines = [
        f"Of {count:,} treated series, {rises:,} rose and {is_found.sum() - rises:,} fell by more "
        f"than their {100 * level:g}% intervals allow. Chance alone would give about "
        f"{(1 - level) * count:,.1f} such series."
    ]
    if count == 0:
        lines = ["No effect could be estimated."]
    for status, failed in collections.Counter(effects.status[~is_estimated]).items():
        example = study.ids[np.argmax(effects.status == status)]
        others = f"{failed:,} more" if count else f"{failed:,}"
        lines.append(f"{others} have no estimate, such as {example}. {REASONS[status]}")
    lower, upper = effects.total.distribution().interval(level)
    for row in np.flatnonzero(is_estimated)[:_MOST_LINES]:
        number = _formatter(effects.total.std[row])
        lines.append(
            f"  {study.ids[row]}: {number(effects.total.mean[row], '+')} in all "
            f"({number(lower[row], '+')} to {number(upper[row], '+')})"
        )
    if count > _MOST_LINES:
        lines.append("  summary_table() has the others.")
    return [*lines, _CAVEAT] if count else lines


def _formatter(std: float) -> Callable[..., str]:
    """Return what writes a number down to the second digit of its standard error."""
    if not 1e-6 < std < 1e15:
        return lambda value, sign="": f"{value:{sign}.4g}"
    decimals = max(1 - int(np.floor(np.log10(std))), 0)
    return lambda value, sign="": f"{value:{sign},.{decimals}f}"
