"""Periodograms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# SciPy holds a value for each pair of a time and a frequency, so one call gets at most so many.
_MOST_PAIRS = 2**22


class Spectra(NamedTuple):
    """Periodograms of the data, of the smoothed fit without its noise, and of their difference.

    `frequency` is in cycles per step, or per unit of time. White noise has its variance as power.
    """

    frequency: np.ndarray
    data: np.ndarray
    fit: np.ndarray
    residual: np.ndarray


def frequencies(times: np.ndarray) -> np.ndarray:
    """Return the Fourier frequencies of as many evenly spaced times over the same span."""
    count = len(np.unique(times))
    if count < 2:
        return np.zeros(0)
    return np.arange(1, count // 2 + 1) * (count - 1) / (count * np.ptp(times))


def periodogram(times: np.ndarray, values: np.ndarray, even: bool) -> np.ndarray:
    """Return the power at `frequencies(times)`: by FFT if nothing is missing, else Lomb-Scargle."""
    grid, seen = frequencies(times), np.isfinite(values)
    if seen.sum() < 2 or len(grid) == 0:
        return np.full(len(grid), np.nan)
    centred = values[seen].astype(float) - values[seen].mean()
    if even and seen.all():
        return np.abs(np.fft.rfft(centred)[1:]) ** 2 / len(centred)
    from scipy.signal import lombscargle  # slow to import

    pieces = np.array_split(grid, 1 + len(grid) * len(centred) // _MOST_PAIRS)
    since = times[seen] - times[0]
    return np.hstack(
        [lombscargle(since, centred, 2 * np.pi * piece) for piece in pieces if len(piece)]
    )
