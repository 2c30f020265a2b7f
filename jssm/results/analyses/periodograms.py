"""The spectra of a fit's data, of what the model makes of them, and of what is left."""

from __future__ import annotations

import functools

import numpy as np

from jssm.analysis import decomposition, spectra
from jssm.analysis.spectra import Spectra
from jssm.results.fitted import Fitted


def periodogram(fit: Fitted) -> Spectra:
    """Return the spectra of data, fit and residual, with NaN after a series' last frequency."""
    fit.require_gaussian("periodogram()")
    data = fit.history.whole
    y = data.values()
    residual = _smoothed_noise(fit, y)
    curves = np.stack([y, y - residual, residual])  # (3, series, time, ...)

    frequencies = np.full((len(y), y.shape[1] // 2), np.nan)
    power = np.full((len(curves), *frequencies.shape, *y.shape[2:]), np.nan)
    for row, (length, padded_times) in enumerate(zip(data.lengths, data.times(), strict=True)):
        times = padded_times[:length]
        grid = spectra.frequencies(times)
        power_of = functools.partial(spectra.periodogram, times, even=data.columns.times is None)
        frequencies[row, : len(grid)] = grid
        power[:, row, : len(grid)] = np.apply_along_axis(power_of, 1, curves[:, row, :length])
    used = np.isfinite(frequencies).any(0)
    return fit.drop_series_axis(Spectra(frequencies[:, used], *power[:, :, used]))


def _smoothed_noise(fit: Fitted, y: np.ndarray) -> np.ndarray:
    """Return the sum of the components that are noise; NaN where y is, or the fit failed."""
    components = fit.model.components
    names = [part.name for part in components if part.is_noise] if components else ["noise"]
    moments = fit.drop_output_axis(fit.mapper.over_past(decomposition.components))
    total = np.where(np.isfinite(y), 0.0, np.nan)
    for name in names:
        mean, _ = moments[name]
        total += mean
    total[fit.estimate.failed] = np.nan
    return total
