"""Finding again the great shifts that `auto` took out of a series before it fitted its models.

Cleaning moves all the values before a shift to the later level, by a sum or by a factor. Between
two shifts, the cleaned values are thus a linear function of the given ones, but for a few spikes.
A fit holds both kinds of values, so it needs no other record of its shifts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Fewer changed values at the start of a series are spikes, and not the time before a shift.
_FEWEST_MOVED = 4
# So many of the first values of a stretch give its line. Medians keep spikes from tilting that.
_VALUES_FOR_LINE = 9
# A value has been changed if it differs by more than this share, which a round trip through logs
# stays far below.
ROUNDING = 1e-9


class Moves(NamedTuple):
    """What takes each step to today's level: `scale * given + offset`, as `(series, time)`.

    A step counts as being at the level of the last value before it, so that the prediction of the
    first value after a shift does not know of the shift.
    """

    scale: np.ndarray
    offset: np.ndarray

    @classmethod
    def find(cls, given: np.ndarray, cleaned: np.ndarray, rounded: np.ndarray) -> Moves | None:
        """Return the moves, or None if no series had a shift.

        `cleaned` is NaN at the steps that were not fitted. `rounded` flags the series of counts,
        whose cleaned values were rounded to whole numbers.
        """
        # A zero tells nothing: a factor leaves it as it is, and an outage is filled.
        compared = ~np.isnan(given) & ~np.isnan(cleaned) & (given != 0)
        changed = compared & ~np.isclose(cleaned, given, rtol=ROUNDING, atol=0)
        ends = _end_of_leading_run(changed, compared & ~changed)
        before_end = np.arange(given.shape[1]) < ends[:, None]
        shifted = np.flatnonzero((changed & before_end).sum(1) >= _FEWEST_MOVED)
        if len(shifted) == 0:
            return None

        moves = cls(np.ones(given.shape), np.zeros(given.shape))
        for row in shifted:
            steps = np.flatnonzero(compared[row])
            moved = steps[steps < ends[row]]
            done, start = 0, 0  # the moved values and the steps that earlier stretches hold
            while done < len(moved):
                rest = moved[done:]
                scale, offset, count = _first_line(
                    given[row, rest], cleaned[row, rest], rounded[row]
                )
                done += count
                stop = steps[done] + 1 if done < len(steps) else given.shape[1]
                moves.scale[row, start:stop], moves.offset[row, start:stop] = scale, offset
                start = stop
        return moves


def _end_of_leading_run(agree: np.ndarray, disagree: np.ndarray) -> np.ndarray:
    """Return how many first entries give the most that `agree`, less those that `disagree`.

    A few exceptions, such as spikes, thus neither end the run nor extend it.
    """
    lead = np.cumsum(agree.astype(int) - disagree, axis=-1)
    return np.where(lead.max(-1) > 0, lead.argmax(-1) + 1, 0)


def _first_line(given: np.ndarray, cleaned: np.ndarray, rounded: bool) -> tuple[float, float, int]:
    """Return the scale and offset that the first values follow, and how many follow them."""
    x, y = given[:_VALUES_FOR_LINE], cleaned[:_VALUES_FOR_LINE]
    run, rise = x[:, None] - x, y[:, None] - y
    slopes = rise[run > 0] / run[run > 0]
    scale = float(np.median(slopes)) if len(slopes) else 1.0
    if scale <= 0:  # Rounding can flatten the line of a few counts. They were moved by a factor.
        scale = abs(float(y.sum() / x.sum())) or 1.0
    offset = float(np.median(y - scale * x))

    tolerance = 1.0 if rounded else ROUNDING * np.abs(cleaned).max()
    on_line = np.abs(scale * given + offset - cleaned) <= tolerance
    return scale, offset, max(int(_end_of_leading_run(on_line, ~on_line)), 1)
