"""How far the errors of some series' forecasts go together, judged by their past errors.

A total's variance is the sum of its parts' variances, plus r times what perfect correlation would
add to that. So r is the mean correlation of all pairs, weighted by their standard deviations.

An error several steps ahead is a weighted sum of one-step errors. The same sum of the past's
one-step errors shows how the series erred together at that lead. This matters: a trend that shops
share is a small part of one day's error, and most of a month's. The sum over all pairs is the
square of a sum less a sum of squares, so the cost is linear in the series. The weighted sums are
convolutions, and are taken as products of Fourier transforms.

A long lead has few independent errors behind it. Its correlation is therefore drawn toward that of
one step, by James and Stein's rule.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jssm.data.history import History
from jssm.results.totals.joint_forecast import Shocks

# The errors of so many latest steps count, or of so many horizons if that is more.
_STEPS, _HORIZONS = 1024, 8
# No lead is judged that is longer than this share of those steps.
_LONGEST_LEAD = 1 / 3
# Each lead that is judged is this many times the one before.
_LEAD_RATIO = 3
# A correlation needs errors at so many common steps.
FEWEST_COMMON_STEPS = 5
# A total keeps at least this share of the variance that independent parts would give it.
_LEAST_VARIANCE = 1e-6


class Window(NamedTuple):
    """The latest steps of a batch, at which its series' errors are compared."""

    width: int
    times: np.ndarray | None  # of those steps, if they are uneven
    leads: np.ndarray  # those that are judged, from 1
    is_of_sum: bool  # whether the last lead stands for the sum of the steps up to it

    @classmethod
    def of(cls, history: History, horizon: int, is_of_sum: bool) -> Window:
        """Return the window for a forecast of so many steps, or for their sum."""
        most, times = max(_STEPS, _HORIZONS * horizon), history.whole.columns.times
        times = None if times is None else np.unique(times)[-most:]
        width = min(int(history.lengths.max()), most) if times is None else len(times)
        longest = int(np.clip(_LONGEST_LEAD * width, 1, horizon))
        leads = {1, longest}
        if not is_of_sum:
            leads |= {_LEAD_RATIO**i for i in range(math.ceil(math.log(longest, _LEAD_RATIO)))}
        return cls(max(width, 1), times, np.array(sorted(leads)), is_of_sum)

    def aligned(self, errors: np.ndarray, history: History) -> np.ndarray:
        """Return the errors of some lines at the window's steps. Even series end together."""
        outputs, steps = len(errors) // len(history), errors.shape[1]
        if self.times is None:
            if (history.lengths >= max(self.width, steps)).all():
                return errors[:, -self.width :]
            columns = np.arange(steps) + self.width - history.lengths[:, None]
        else:
            times = history.whole.times()
            columns = np.where(times >= self.times[0], np.searchsorted(self.times, times), -1)
        columns = np.repeat(columns, outputs, axis=0)
        lines, step = np.nonzero((columns >= 0) & np.isfinite(errors))
        aligned = np.full((len(errors), self.width), np.nan)
        aligned[lines, columns[lines, step]] = errors[lines, step]
        return aligned


class Evidence(NamedTuple):
    """Sums over the lines of each total, for each lead. Those of two blocks of lines add up.

    Arrays are `(totals, leads, ...)`. Each line counts by its standard deviation s at the lead.
    """

    spectrum: np.ndarray  # the transform of the sum of the errors
    own_power: np.ndarray  # the sum of each line's own squared errors
    seen: np.ndarray  # at each step, the sum of s over the lines that have an error
    seen_squares: np.ndarray  # the sum over steps of those lines' s^2
    gain: np.ndarray  # the sum of the transforms of the weights, times s
    size: np.ndarray  # the sum of s
    size_squares: np.ndarray

    @classmethod
    def of(
        cls,
        window: Window,
        shocks: Shocks,
        stds: np.ndarray,
        added: Callable[[np.ndarray], np.ndarray],
    ) -> Evidence:
        """Return the evidence of a block.

        Args:
            shocks: with errors that are aligned with the window.
            stds: of each line's forecast, `(lines, steps)`.
            added: adds up an array over the lines of each total.
        """
        is_seen = np.isfinite(shocks.errors)
        errors, counts = np.where(is_seen, shocks.errors, 0), is_seen.sum(axis=1)
        power = np.einsum("lt,lt->l", errors, errors)
        is_seen &= (power > 0)[:, None]
        errors *= np.sqrt(counts / np.where(power > 0, power, np.inf))[:, None]
        # Single precision is enough for a correlation, and is twice as fast.
        spectra, is_seen = np.fft.rfft(errors.astype(np.float32)), is_seen.astype(np.float32)
        multiplicity = _multiplicity(window.width).astype(np.float32)

        by_lead = []
        for lead in window.leads:
            weights, size = _weights(window, lead, shocks.responses, stds)
            turns = np.outer(np.arange(lead), np.fft.rfftfreq(window.width))
            waves = np.exp(-2j * np.pi * turns).astype(np.complex64).view(np.float32)
            gains = ((size[:, None] * weights).astype(np.float32) @ waves).view(np.complex64)
            of_errors = gains * spectra
            own_power = np.square(of_errors.view(np.float32)) @ np.repeat(multiplicity, 2)
            seen = size[:, None].astype(np.float32) * is_seen
            fields = of_errors, own_power, seen, size**2 * is_seen.sum(axis=1), gains, size, size**2
            by_lead.append([added(field) for field in fields])
        return cls._make(np.stack(x, axis=1) * np.float64(1) for x in zip(*by_lead, strict=True))


def _multiplicity(width: int) -> np.ndarray:
    """Return the weights under which a real transform's squares add up to the sum of squares."""
    frequencies = np.fft.rfftfreq(width)
    return np.where((frequencies == 0) | (frequencies == 0.5), 1, 2) / width


def _weights(
    window: Window, lead: int, responses: np.ndarray, stds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of the one-step errors at a lead, of length 1, and each line's s."""
    weights, size = responses[:, :lead], stds[:, lead - 1]
    if window.is_of_sum and lead > 1:
        # The responses tell by what factor the steps' correlation raises the sum's variance.
        if_independent = (weights**2).cumsum(axis=1).sum(axis=1)
        weights = weights.cumsum(axis=1)
        size = np.sqrt((stds**2).sum(axis=1) * (weights**2).sum(axis=1) / if_independent)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True), size


class Correlation(NamedTuple):
    """The mean correlation within each total."""

    by_step: np.ndarray  # (totals, steps), or (totals, 1) for a sum over time
    is_unknown: np.ndarray  # (totals,): whether the lines share too few steps, and so count as 0


def mean_correlation(window: Window, evidence: Evidence, horizon: int) -> Correlation:
    """Return what the evidence of whole totals shows."""
    multiplicity = _multiplicity(window.width)
    products = np.abs(evidence.spectrum) ** 2 @ multiplicity - evidence.own_power
    most_products = (evidence.seen**2).sum(axis=2) - evidence.seen_squares
    most_in_a_step = evidence.size**2 - evidence.size_squares
    is_common = most_products > 1e-5 * evidence.seen_squares
    has_pairs = most_in_a_step > 1e-5 * evidence.size_squares
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.where(is_common, most_products / most_in_a_step, 0)
        pairs = most_in_a_step / evidence.size_squares  # 1 less than the effective count of lines
        raw = products / most_products * evidence.seen_squares / evidence.own_power

        # The variance over that of independent lines is judged in logs, where its error is even.
        logs = np.log(np.maximum(1 + raw * pairs, _LEAST_VARIANCE))
        at_one_step = np.log(np.maximum(1 + raw[:, :1] * pairs, _LEAST_VARIANCE))
        power = np.abs(evidence.gain) ** 2
        steps_per_error = (power**2 @ multiplicity) / (power @ multiplicity) ** 2
        variance = 2 * (steps_per_error - 1) / steps * pairs / (1 + pairs) * (1 - raw[:, :1]) ** 2
        change = logs - at_one_step
        logs = at_one_step + change * np.nan_to_num(1 - variance / change**2).clip(0, 1)
        correlations = np.expm1(logs) / pairs

    is_known = (
        is_common & has_pairs & (np.count_nonzero(evidence.seen, axis=2) >= FEWEST_COMMON_STEPS)
    )
    correlations = np.where(is_known, correlations, 0).clip(max=1)
    is_unknown = has_pairs[:, 0] & ~is_known[:, 0]
    if window.is_of_sum:
        return Correlation(correlations[:, -1:], is_unknown)
    wanted, judged = np.log(np.arange(1, horizon + 1)), np.log(window.leads)
    shares = np.array([np.interp(wanted, judged, unit) for unit in np.eye(len(judged))])
    return Correlation(correlations @ shares, is_unknown)


def variance_of_total(
    correlation: np.ndarray, sum_of_stds: np.ndarray, sum_of_variances: np.ndarray
) -> np.ndarray:
    """Return the variance of a total whose parts have this mean correlation."""
    with np.errstate(invalid="ignore"):
        variance = sum_of_variances + correlation * (sum_of_stds**2 - sum_of_variances)
    variance = np.maximum(variance, _LEAST_VARIANCE * sum_of_variances)
    return np.where(np.isinf(sum_of_variances), np.inf, variance)
