"""Figures of a fit. Each function returns a matplotlib `Figure`, and shows nothing by itself.

`series` picks one series of a batch, as `fit.select` does; the first is the default.
"""

from typing import Any

import numpy as np

from jssm.extras import need
from jssm.forecasting.auto_fit import AutoFit
from jssm.kalman.stability import stability
from jssm.kalman.system import System
from jssm.models.cycle import Cycle

__all__ = ["components", "diagnostics", "eigenvalues", "forecast", "overview", "spectra", "trace"]

_DATA, _MODEL, _OTHER = "0.25", "#1f6fb2", "#d1622b"


def _figure(
    rows: int, columns: int = 1, height: float = 2.0, width: float = 8, **options: Any
) -> tuple[Any, Any]:
    pyplot = need("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(
        rows,
        columns,
        figsize=(width, 0.8 + height * rows),
        layout="constrained",
        squeeze=False,
        **options,
    )
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes.ravel()


def _one(fit: Any, series: Any) -> Any:
    return fit if _holder(fit)._single else fit.select(fit.ids[0] if series is None else series)


def _modelled(fit: Any, series: Any) -> Any:
    """Return one series' `Fit`; for the result of `auto`, that of its chosen model."""
    return fit.best(series) if isinstance(fit, AutoFit) else _one(fit, series)


def _holder(fit: Any) -> Any:
    """Return the `Fit` that holds the data."""
    return fit._base if isinstance(fit, AutoFit) else fit


def _name(fit: Any) -> str:
    if not isinstance(fit, AutoFit):
        return str(fit.model)
    return f"automatic, led by {fit.chosen}" if fit._base._single else "Automatic"


def _title(figure: Any, fit: Any) -> None:
    named = _holder(fit)._labels is not None and _holder(fit)._labels.ids is not None
    text = (f"{fit.ids}: " if named else "") + _name(fit)
    figure.suptitle(
        text + ("" if fit.converged else f" ({fit.status})"),
        fontsize=10,
        wrap=True,
        parse_math=False,
    )


def _history(fit: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return one series' times, and its data as `(time, outputs)` in the model's units."""
    steps = np.arange(fit.lengths)
    times = fit._named.times(0 * steps, steps, fit._panel.times([0], len(steps))[0])
    return times, fit._data()[0].reshape(len(steps), -1)


def _tidy_dates(axis: Any, times: np.ndarray) -> None:
    if times.dtype.kind == "M":
        dates = need("matplotlib.dates", "plot")
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


def _band(
    axis: Any, times: np.ndarray, mean: Any, lower: Any, upper: Any, label: str | None = None
) -> None:
    axis.fill_between(times, lower, upper, color=_MODEL, alpha=0.2, linewidth=0)
    axis.plot(
        times,
        mean,
        color=_MODEL,
        linewidth=1.3,
        marker="." if len(times) == 1 else None,
        label=label,
    )


def _draw_forecast(axis: Any, fit: Any, row: int, ahead: Any, level: float, output: int) -> None:
    """Draw one series of a batch, and its part of the batch's forecast if there is one."""
    one = _one(_holder(fit), np.atleast_1d(fit.ids)[row])
    times, data = _history(one)
    values = one._transform.undo(data[:, output]) if one._transform else data[:, output]
    marker = "." if np.isnan(values).any() else None
    axis.plot(times, values, color=_DATA, linewidth=1, marker=marker, markersize=3, label="data")
    _tidy_dates(axis, times)
    if ahead is not None:
        later, columns = ahead
        mean, lower, upper = (
            x[row].reshape(later.shape[1], -1)[:, output] for x in columns.values()
        )
        _band(axis, later[row], mean, lower, upper, f"forecast, with its {100 * level:g}% interval")


def forecast(
    fit: Any, steps: int | None = None, series: Any = None, *, level: float = 0.95, **future: Any
) -> Any:
    """Draw the data and a forecast. `future` holds that series' `exog`, `times` and the like."""
    fit = _one(fit, series)
    figure, axes = _figure(_holder(fit).model.traits.outputs, height=3, sharex=True)
    ahead = fit._ahead(steps, level, **future)
    for output, axis in enumerate(axes):
        _draw_forecast(axis, fit, 0, ahead, level, output)
    axes[0].legend(frameon=False)
    _title(figure, fit)
    return figure


def components(fit: Any, series: Any = None, *, level: float = 0.95, output: int = 0) -> Any:
    """Draw the data, each component with its band, and each cycle's amplitude and phase."""
    fit = _modelled(fit, series)
    (times, data), panels = _history(fit), fit.components()
    for name in [part.name for part in fit.model.components if isinstance(part, Cycle)]:
        amplitude, phase = fit.cycle(name)
        unwrapped = type(phase)(np.unwrap(phase.mean, axis=0), np.minimum(phase.std, np.pi))
        panels |= {f"{name}\namplitude": amplitude, f"{name}\nphase (rad)": unwrapped}
    figure, axes = _figure(1 + len(panels), height=1.3, sharex=True)
    axes[0].plot(times, data[:, output], ".-", color=_DATA, linewidth=0.8, markersize=2)
    axes[0].set_ylabel("data")
    for axis, (name, found) in zip(axes[1:], panels.items(), strict=True):
        mean, lower, upper = (
            x.reshape(len(times), -1)[:, output] for x in (found.mean, *found.interval(level))
        )
        _band(axis, times, mean, lower, upper)
        _tidy_dates(axis, times)
        axis.set_ylabel(name)
    figure.align_ylabels()
    _title(figure, fit)
    return figure


def diagnostics(fit: Any, series: Any = None, *, lags: int = 24, output: int = 0) -> Any:
    """Draw the standardised residuals, their histogram, normal quantiles and autocorrelations."""
    from scipy.special import ndtri

    fit = _modelled(fit, series)
    times = _history(fit)[0]
    residuals = fit.residuals(standardised=True).reshape(len(times), -1)[:, output]
    known = np.sort(residuals[np.isfinite(residuals)])
    if len(known) < 3:
        raise ValueError(f"The series has too few residuals to draw; its status is {fit.status}.")
    figure, (path, histogram, quantiles, correlations) = _figure(2, 2, height=2.4)
    path.plot(times, residuals, color=_DATA, linewidth=0.8)
    _tidy_dates(path, times)
    grid, normal = np.linspace(-4, 4, 100), ndtri((np.arange(len(known)) + 0.5) / len(known))
    histogram.hist(known, bins=min(40, int(len(known) ** 0.5) + 2), density=True, color="0.7")
    histogram.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=_MODEL)
    quantiles.plot(normal, known, ".", color=_DATA, markersize=4)
    quantiles.axline((0, 0), slope=1, color=_MODEL)
    centred, lag = (
        np.where(np.isfinite(residuals), residuals - known.mean(), 0),
        np.arange(1, min(lags, len(known) - 1) + 1),
    )
    correlations.bar(
        lag, [centred[k:] @ centred[:-k] / (centred @ centred) for k in lag], width=0.5, color=_DATA
    )
    correlations.axhspan(
        *np.array([-1.96, 1.96]) / np.sqrt(len(known)), color=_MODEL, alpha=0.18, linewidth=0
    )
    titles = (
        "Standardised residuals",
        "Histogram, and N(0, 1)",
        "Against normal quantiles",
        "Autocorrelation by lag",
    )
    for axis, title in zip(figure.axes, titles, strict=True):
        axis.set_title(title, fontsize=10)
    _title(figure, fit)
    return figure


def spectra(fit: Any, series: Any = None, *, output: int = 0) -> Any:
    """Draw the periodograms of data, fit and residual."""
    fit = _modelled(fit, series)
    found, (figure, (axis,)) = fit.periodogram(), _figure(1, height=3.2)
    for name, colour, width in (("data", "0.7", 3), ("fit", _MODEL, 1), ("residual", _OTHER, 1)):
        power = getattr(found, name).reshape(len(found.frequency), -1)[:, output]
        axis.semilogy(found.frequency, power, color=colour, linewidth=width, label=name)
    axis.set(
        xlabel="cycles per step" if fit._last_times is None else "cycles per unit of time",
        ylabel="power",
    )
    axis.legend(frameon=False)
    _title(figure, fit)
    return figure


def trace(fit: Any, series: Any = None) -> Any:
    """Draw the log-likelihood at each step of EM, from a `Fit` or from the result of `jssm.em`."""
    fit = _one(fit, series) if hasattr(fit, "select") else fit
    figure, (axis,) = _figure(1, height=3, width=6)
    axis.plot(np.asarray(fit.trace)[: int(fit.iterations) + 1], ".-", color=_MODEL)
    axis.set(xlabel="EM step", ylabel="log-likelihood")
    axis.xaxis.get_major_locator().set_params(integer=True)
    return figure


def eigenvalues(system: System) -> Any:
    """Draw the eigenvalues of a system's transition on the unit circle."""
    found, (figure, (axis,)) = stability(system), _figure(1, height=3.8, width=4.5)
    circle, roots = np.exp(2j * np.pi * np.linspace(0, 1, 200)), np.asarray(found.eigenvalues)
    axis.plot(circle.real, circle.imag, color="0.7")
    axis.plot(roots.real, roots.imag, "x", color=_MODEL)
    axis.set(
        aspect="equal",
        xlabel="real part",
        ylabel="imaginary part",
        title=f"The system is {found.kind}",
    )
    return figure


def overview(
    fit: Any, steps: int | None = None, *, count: int = 9, level: float = 0.95, **future: Any
) -> Any:
    """Draw a few series, spread through a batch, with any forecasts, under a count of statuses."""
    ids, statuses = np.atleast_1d(fit.ids), np.atleast_1d(fit.status)
    chosen = np.unique(np.linspace(0, len(ids) - 1, count).astype(int))
    columns = min(len(chosen), 3)
    figure, axes = _figure(-(-len(chosen) // columns), columns, width=11)
    ahead = fit._ahead(steps, level, **future) if steps or future else None
    for axis, i in zip(axes, chosen, strict=False):
        _draw_forecast(axis, fit, i, ahead, level, 0)
        axis.set_title(
            f"{ids[i]}" + f" ({statuses[i]})" * (statuses[i] != "converged"),
            fontsize=9,
            parse_math=False,
        )
        axis.tick_params(labelsize=8)
    for axis in axes[len(chosen) :]:
        axis.remove()
    counts = ", ".join(
        f"{n:,} {name}" for name, n in zip(*np.unique(statuses, return_counts=True), strict=True)
    )
    figure.suptitle(f"{_name(fit)}: {counts}", fontsize=10, wrap=True)
    return figure
