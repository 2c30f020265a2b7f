"""The methods of `Fit` that describe the span of the data."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jssm import checks
from jssm.analysis import decomposition, spectra
from jssm.analysis.distributions import Gaussian
from jssm.analysis.spectra import Spectra
from jssm.models.cycle import Cycle
from jssm.models.trend import Trend
from jssm.results.fitted import Fitted


class Oscillation(NamedTuple):
    """A cycle as `amplitude * cos(2 pi time / period - phase)`, with the phase in radians."""

    amplitude: Gaussian
    phase: Gaussian


class History(Fitted):
    """Components, fitted values and their kin.

    Results are `(series, time)`, with NaN after a series' end and a last axis for several outputs.
    Under a transform, only `fitted` and `impute` return to the data's units.
    """

    def _normals(self, moments: dict[str, Any]) -> dict[str, Gaussian]:
        return {name: Gaussian(*self._out(self._scalar(pair))) for name, pair in moments.items()}

    def _data(self) -> np.ndarray:
        return self._panel.padded(self._panel.columns.y, slice(None), int(self._lengths.max()))

    def components(self) -> dict[str, Gaussian]:
        """Return each component given all the data, by name. Their means add up to the data.

        A model without components gives "signal" and "noise".
        """
        found = self._normals(self._map(decomposition.components))
        return {
            name: found[name]
            for name in [part.name for part in self.model.components] or ("signal", "noise")
        }

    def states(self) -> Gaussian:
        """Return the states of `model.system` given all the data, as `(series, time, states)`."""
        return Gaussian(*self._out(self._map(decomposition.states)))

    def fitted(self) -> Gaussian:
        """Return each observation's prediction from those before it; NaN while that is diffuse."""
        self._gaussian_only("fitted()")
        return self._in_data_units(*self._out(self._scalar(self._map(decomposition.one_step))))

    def residuals(self, *, standardised: bool = False) -> np.ndarray:
        """Return the errors of the one-step predictions; NaN where diffuse or missing."""
        return self._out(self._residuals(standardised))

    def _residuals(self, standardised: bool) -> np.ndarray:
        self._gaussian_only("A residual")
        mean, std = self._scalar(self._map(decomposition.one_step))
        with np.errstate(invalid="ignore", divide="ignore"):
            return ((self._data() - mean) / (std if standardised else 1)).astype(self._dtype)

    def impute(self) -> Gaussian:
        """Return the series with missing values filled in. An observed value has `std` zero."""
        mean, std = self._out(self._scalar(self._map(decomposition.imputed)))
        return self._in_data_units(mean, std, self._out(self._data()))

    @functools.cached_property
    def coefficients(self) -> dict[str, Gaussian]:
        """The effects of regressors and interventions, by name. One that varies has a time axis.

        A coefficient that the data do not identify has mean NaN and `std` inf.
        """
        parts = [part for part in self._model.components if part.coefficient_names]
        constants = tuple(name for name in self._problem.estimated if name.endswith(".mean"))
        found: dict[str, Gaussian] = {}
        for moving in {part.coefficients_move for part in parts}:
            found |= self._normals(
                self._map(decomposition.coefficients, static=(moving, constants), timed=moving)
            )
        return {name: found[name] for part in parts for name in part.coefficient_names}

    def _part(self, kind: type, name: str | None) -> Any:
        parts = {part.name: part for part in self.model.components if isinstance(part, kind)}
        if not parts:
            raise ValueError(f"The model has no {kind.__name__}.")
        return parts[
            checks.choice(
                "name", next(iter(parts)) if name is None and len(parts) == 1 else name, parts
            )
        ]

    def cycle(self, name: str | None = None) -> Oscillation:
        """Return the amplitude and phase of a `Cycle` through time, with delta-method errors."""
        static = (self._part(Cycle, name).name,)
        return Oscillation(**self._normals(self._map(decomposition.cycle, static=static)))

    def mean_slope(
        self, start: Any = None, end: Any = None, *, name: str | None = None
    ) -> Gaussian:
        """Return the mean slope of a `Trend` from `start` to `end`, or over all the data.

        Both ends are included. They are steps counted from 1, or times if the data had them, and
        may differ by series. On uneven times the mean is weighted by the trapezoid rule.
        """
        trend = self._part(Trend, name)
        if trend.order < 2:
            raise ValueError(f"{trend!r} has no slope.")
        span = np.empty((len(self._lengths), 2), self._dtype)
        span[:, 0] = -np.inf if start is None else checks.real_array("start", start)
        span[:, 1] = np.inf if end is None else checks.real_array("end", end)
        if not (span[:, 0] <= span[:, 1]).all():
            raise ValueError(f"start must not lie after end, got {start} and {end}.")
        found = self._map(decomposition.mean_slope, span, static=(trend.name,), timed=False)
        return Gaussian(*self._out(self._scalar(found)))

    def periodogram(self) -> Spectra:
        """Return the spectra of data, fit and residual, each `(series, frequencies)`."""
        self._gaussian_only("periodogram()")
        data, parts = self._data(), self._scalar(self._map(decomposition.components))
        noises = (
            [part.name for part in self.model.components if part.is_noise]
            if self.model.components
            else ["noise"]
        )
        residual = sum((parts[name][0] for name in noises), 0 * np.nan_to_num(data))
        residual = np.where(
            np.isnan(data) | self._failed.reshape(-1, *[1] * (data.ndim - 1)), np.nan, residual
        )
        count, longest = data.shape[:2]
        grid = np.full((count, longest // 2), np.nan)
        power = np.full((3, *grid.shape, *data.shape[2:]), np.nan)
        for i, length in enumerate(self._lengths):
            times = self._panel.times([i], length)[0]
            own = spectra.frequencies(times)
            grid[i, : len(own)] = own
            columns = np.stack([data[i], data[i] - residual[i], residual[i]])[:, :length]
            find = functools.partial(spectra.periodogram, times, even=self._last_times is None)
            power[:, i, : len(own)] = np.apply_along_axis(find, 1, columns)
        used = np.isfinite(grid).any(0)
        return self._out(Spectra(grid[:, used], *power[:, :, used]))
