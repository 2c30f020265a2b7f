"""The effects on each treated series of a study, found for groups of series that are alike."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jssm import memory
from jssm.batch import chunks
from jssm.batch.job import Job, Settings
from jssm.distributions.drawn import Drawn, Knots, even_scores, ranks_of_knots
from jssm.distributions.transformed import BoxCox
from jssm.forecasting.impacts import posterior
from jssm.forecasting.impacts.posterior import DRAWS
from jssm.forecasting.impacts.study import Study
from jssm.notes import note
from jssm.typing import Seed

ESTIMATED = "estimated"
# A series needs so many values before the action, beyond the one that its level takes.
FEWEST_VALUES = 8
REASONS = {
    ESTIMATED: "The effect was estimated.",
    "too_short": f"The series has under {FEWEST_VALUES + 1} values before the action.",
    "no_values": "The series has no value from the action on.",
    "infinite_data": "The series holds infinity. Mark a missing value with NaN.",
    "not_positive": (
        "Before the action, the series holds a zero or a negative value that the transform cannot "
        "take. log1p takes zeros."
    ),
}

# The steps before the action that count: so many, or so many times those that are judged.
_MOST_STEPS, _MOST_SPANS = 730, 8
# The background has a season if the steps before the action hold so many cycles of it.
_FEWEST_CYCLES = 2.5
# A control is left out if more than this share of it is missing, before the action or after.
_MOST_MISSING = 0.2
# The series of one call have about so many draws in all.
_DRAWS_AT_ONCE = 2**23


class Method(NamedTuple):
    """How the effects are estimated."""

    period: int
    transform: BoxCox | None
    seed: Seed
    settings: Settings


class Sample(NamedTuple):
    """What is kept of the draws of some quantities."""

    mean: np.ndarray
    std: np.ndarray
    knots: np.ndarray  # with a last axis, at the `scores_of_knots`

    @classmethod
    def of(cls, draws: np.ndarray) -> Sample:
        """Return the summary of draws along the last axis."""
        knots = np.sort(draws)[..., ranks_of_knots(even_scores(DRAWS))]
        return cls(draws.mean(axis=-1), draws.std(axis=-1), knots)

    @classmethod
    def blank(cls, *shape: int) -> Sample:
        """Return NaN for quantities of a shape."""
        mean, std = np.full((2, *shape), np.nan)
        return cls(mean, std, np.full((*shape, len(scores_of_knots())), np.nan))

    def distribution(self) -> Drawn:
        """Return the distribution of the quantities."""
        return Drawn(self.mean, self.std, Knots(scores_of_knots(), self.knots))


def scores_of_knots() -> np.ndarray:
    """Return the normal scores of the sorted draws that are kept."""
    return even_scores(DRAWS)[ranks_of_knots(even_scores(DRAWS))]


class Effects(NamedTuple):
    """All that is known of each treated series. Arrays through time begin at its action."""

    status: np.ndarray
    without: Sample  # (treated, steps): what the series would have been
    cumulative: Sample  # (treated, steps)
    total: Sample
    relative: Sample
    p_value: np.ndarray
    coefficients: np.ndarray  # (treated, controls); NaN for one that was left out
    predicted: np.ndarray  # over the whole grid: each value before the action, given earlier ones


def effects(study: Study, method: Method, through_time: bool = True) -> Effects:
    """Return the effects. A series that has none gets NaN, and a status that says why.

    Unless they are wanted `through_time`, those arrays have no steps.
    """
    count, steps = (
        len(study.treated),
        int((study.stops - study.starts).max()) if through_time else 0,
    )
    remedy = "Give until, or take fewer treated series at a time."
    memory.require(
        "The impact", remedy, steps, 2 * count * len(scores_of_knots()) + 8 * (steps + DRAWS)
    )
    found = Effects(
        status=np.full(count, ESTIMATED, object),
        without=Sample.blank(count, steps),
        cumulative=Sample.blank(count, steps),
        total=Sample.blank(count),
        relative=Sample.blank(count),
        p_value=np.full(count, np.nan),
        coefficients=np.full((count, len(study.controls)), np.nan),
        predicted=np.full(study.treated.shape, np.nan),
    )
    is_left_out = np.zeros(len(study.controls), bool)
    with Job(count, "impact", method.settings) as job:
        for span, rows in _groups(study, method.transform, found.status):
            controls, is_used = _usable_controls(study.controls[:, span.steps], span, method)
            is_left_out |= ~is_used
            at_once = max(_DRAWS_AT_ONCE // (DRAWS * span.after), 1)
            for part in chunks.split(rows, at_once):
                _estimate(
                    found, part, study.treated[part, span.steps], controls, is_used, span, method
                )
                job.report(len(part))
    if is_left_out.any():
        note(
            f"{is_left_out.sum():,} control(s) are left out, such as "
            f"{study.control_ids.item(is_left_out.argmax())!r}: over {_MOST_MISSING:.0%} of their "
            "values are missing, before the action or after it."
        )
    return found


class _Span(NamedTuple):
    """The steps of the grid that count for some treated series."""

    first: int
    start: int  # of the action
    stop: int

    @property
    def steps(self) -> slice:
        return slice(self.first, self.stop)

    @property
    def before(self) -> int:
        return self.start - self.first

    @property
    def after(self) -> int:
        return self.stop - self.start


def _groups(
    study: Study, transform: BoxCox | None, status: np.ndarray
) -> Iterator[tuple[_Span, np.ndarray]]:
    """Yield the series that have the same span and the same gaps. The others get their `status`."""
    groups: dict[tuple[_Span, bytes], list[int]] = {}
    for row, (values, start, stop) in enumerate(
        zip(study.treated, study.starts, study.stops, strict=True)
    ):
        first = max(start - max(_MOST_STEPS, _MOST_SPANS * (stop - start)), 0)
        first += np.argmax(~np.isnan(values[first:start]))
        before, after = values[first:start], values[start:stop]
        if np.isinf(values[first:stop]).any():
            status[row] = "infinite_data"
        elif transform is not None and np.isinf(transform.apply(before)).any():
            status[row] = "not_positive"
        elif np.count_nonzero(~np.isnan(before)) <= FEWEST_VALUES:
            status[row] = "too_short"
        elif np.isnan(after).all():
            status[row] = "no_values"
        else:
            span = _Span(int(first), int(start), int(stop))
            groups.setdefault((span, np.isnan(before).tobytes()), []).append(row)
    for (span, _), rows in groups.items():
        yield span, np.array(rows)


def _usable_controls(
    values: np.ndarray, span: _Span, method: Method
) -> tuple[np.ndarray, np.ndarray]:
    """Return the controls that have few gaps, with lines through those, and which they are.

    A control is transformed as the treated series are, unless it holds what the transform refuses.
    """
    is_missing = ~np.isfinite(values)
    parts = np.split(is_missing, [span.before], axis=1)
    is_used = np.all([part.mean(axis=1) <= _MOST_MISSING for part in parts], axis=0)
    controls, steps = values[is_used], np.arange(values.shape[1])
    for control, gaps in zip(controls, is_missing[is_used], strict=True):
        control[gaps] = np.interp(steps[gaps], steps[~gaps], control[~gaps])
    if method.transform is not None:
        transformed = method.transform.apply(controls)
        controls = np.where(np.isfinite(transformed).all(axis=1)[:, None], transformed, controls)
    return controls, is_used


def _estimate(
    found: Effects,
    rows: np.ndarray,
    values: np.ndarray,
    controls: np.ndarray,
    is_used: np.ndarray,
    span: _Span,
    method: Method,
) -> None:
    """Fill in the effects of some series that are alike."""
    (before, after), transform = np.split(values, [span.before], axis=1), method.transform
    before = before if transform is None else transform.apply(before)
    period = _period_for(before[0], method.period)
    settings = method.settings._replace(progress=False)
    without, coefficients, predicted = posterior.posterior(
        before, controls, period, method.seed, settings
    )
    if transform is not None:
        without, predicted = transform.undo(without), transform.undo(predicted)

    # A step that has no value adds nothing to a sum.
    is_seen = ~np.isnan(after)[..., None]
    cumulative = np.where(is_seen, after[..., None] - without, 0).cumsum(axis=1)
    total = cumulative[:, -1]
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = total / np.abs(np.nansum(after, axis=1)[:, None] - total)
        if found.without.mean.size > 0:
            for kept, draws in ((found.without, without), (found.cumulative, cumulative)):
                for field, values in zip(kept, Sample.of(draws), strict=True):
                    field[rows, : span.after] = values
        chunks.put((found.total, found.relative), rows, (Sample.of(total), Sample.of(relative)))
    rounding = 1e-9 * np.nansum(np.abs(after), axis=1, keepdims=True)
    tails = np.minimum((total <= rounding).sum(axis=1), (total >= -rounding).sum(axis=1))
    found.p_value[rows] = np.minimum(2 * (tails + 1) / (DRAWS + 1), 1)
    found.coefficients[np.ix_(rows, is_used)] = coefficients
    found.predicted[rows, span.first : span.start] = predicted


def _period_for(before: np.ndarray, period: int) -> int:
    """Return the period, or 1 if the values before the action do not show all of its season."""
    steps = np.flatnonzero(~np.isnan(before))
    is_enough = len(steps) >= max(_FEWEST_CYCLES * period, period + FEWEST_VALUES)
    return period if is_enough and len(np.unique(steps % period)) == period else 1
