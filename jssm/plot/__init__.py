"""Figures of a fit. Each function returns a matplotlib `Figure`, and shows nothing by itself.

`series` picks one series of a batch, as `fit.select` does; the first is the default.

Example:
    >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
    >>> jssm.plot.forecast(fit, 3).savefig("forecast.png")
"""

import itertools
from collections.abc import Sequence

import numpy as np

from jssm import checks
from jssm.data.history import History
from jssm.data.reading import Extras
from jssm.distributions.gaussian import normal_quantile
from jssm.errors import InputError, InputTypeError
from jssm.estimation.estimator import Estimate
from jssm.extras import need
from jssm.forecasting.auto_fit import AutoFit
from jssm.kalman.stability import stability
from jssm.kalman.system import System
from jssm.models.components.cycle import Cycle
from jssm.models.multivariate.varma import VAR, VARMA
from jssm.results.fit import Fit
from jssm.typing import ArrayLike, Axes, Figure

__all__ = [
    "components",
    "diagnostics",
    "eigenvalues",
    "forecast",
    "impulse_responses",
    "overview",
    "spectra",
    "trace",
    "variance_decomposition",
]

_DATA, _MODEL, _OTHER = "0.25", "#1f6fb2", "#d1622b"
_MOST_PANELS = 6


def _figure(
    rows: int, columns: int = 1, height: float = 2.0, width: float = 8, **options: bool
) -> tuple[Figure, Axes]:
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


def _checked(fit: Fit | AutoFit) -> Fit | AutoFit:
    if not isinstance(fit, Fit | AutoFit):
        raise InputTypeError(
            f"fit must be what jssm.fit or jssm.auto gives, got a {type(fit).__name__}."
        )
    return fit


def _one(fit: Fit | AutoFit, series: object) -> Fit | AutoFit:
    if _checked(fit).history.single and series is None:
        return fit
    return fit.select(fit.ids[0] if series is None else series)


def _modelled(fit: Fit | AutoFit, series: object) -> Fit:
    """Return one series' `Fit`; for the result of `auto`, that of its chosen model."""
    one = _one(fit, series)
    return one.best() if isinstance(one, AutoFit) else one


def _name(fit: Fit | AutoFit) -> str:
    if isinstance(fit, Fit):
        return str(fit.model)
    return f"automatic, led by {fit.chosen}" if fit.history.single else "Automatic"


def _title(figure: Figure, fit: Fit | AutoFit) -> None:
    text = ("" if fit.history.labels.ids is None else f"{fit.ids}: ") + _name(fit)
    text += "" if fit.converged else f" ({fit.status})"
    figure.suptitle(text, fontsize=10, wrap=True, parse_math=False)


def _observed(history: History) -> tuple[np.ndarray, np.ndarray]:
    """Return one series' times, and its data as `(time, outputs)` in the model's units."""
    data = history.whole
    return history.stamps(data)[0], data.columns.y.reshape(-1, data.outputs)


def _ahead(
    fit: Fit | AutoFit, steps: int | None, level: float, given: dict[str, ArrayLike]
) -> list[np.ndarray]:
    """Return a forecast's stamps; and its mean and interval, as `(series, steps, outputs)`."""
    if unknown := [name for name in given if name not in Extras._fields]:
        raise InputTypeError(f"A plot's forecast takes {list(Extras._fields)}, but not {unknown}.")
    future = fit.history.future(steps, Extras(**given))
    result = fit.forecast(int(future.lengths[0]), exog=future)
    shape = len(future), -1, future.outputs
    return [
        fit.history.stamps(future),
        *(x.reshape(shape) for x in (result.mean, *result.interval(level))),
    ]


def _tidy_dates(axis: Axes, times: np.ndarray) -> None:
    if times.dtype.kind == "M":
        dates = need("matplotlib.dates", "plot")
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


def _band(
    axis: Axes,
    times: np.ndarray,
    mean: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    label: str | None = None,
) -> None:
    if len(times) == 1:
        axis.vlines(times, lower, upper, color=_MODEL, alpha=0.3, linewidth=5)
    axis.fill_between(times, lower, upper, color=_MODEL, alpha=0.2, linewidth=0)
    axis.plot(
        times,
        mean,
        color=_MODEL,
        linewidth=1.3,
        marker="." if len(times) == 1 else None,
        label=label,
    )


def _draw_forecast(
    axis: Axes, fit: Fit | AutoFit, row: int, ahead: list[np.ndarray], level: float, output: int
) -> None:
    """Draw one series of a batch, and its part of the batch's forecast if there is one."""
    times, data = _observed(fit.history.subset(np.array([row])))
    transform = fit.transform if isinstance(fit, Fit) else None
    values = transform.undo(data[:, output]) if transform else data[:, output]
    marker = "." if np.isnan(values).any() else None
    axis.plot(times, values, color=_DATA, linewidth=1, marker=marker, markersize=3, label="data")
    _tidy_dates(axis, times)
    if ahead:
        later, (mean, lower, upper) = ahead[0], (x[row, :, output] for x in ahead[1:])
        _band(axis, later[row], mean, lower, upper, f"forecast, with its {100 * level:g}% interval")


def forecast(
    fit: Fit | AutoFit,
    steps: int | None = None,
    series: object = None,
    *,
    level: float = 0.95,
    **future: ArrayLike,
) -> Figure:
    """Draw the data and a forecast. `future` holds that series' `exog`, `times` and the like.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.forecast(fit, 3)
    """
    fit = _one(fit, series)
    figure, axes = _figure(fit.history.whole.outputs, height=3, sharex=True)
    ahead = _ahead(fit, steps, level, future)
    for output, axis in enumerate(axes):
        _draw_forecast(axis, fit, 0, ahead, level, output)
    axes[0].legend(frameon=False)
    _title(figure, fit)
    return figure


def components(
    fit: Fit | AutoFit, series: object = None, *, level: float = 0.95, output: int | str = 0
) -> Figure:
    """Draw the data, each component with its band, and each cycle's amplitude and phase.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.components(fit)
    """
    fit = _modelled(fit, series)
    output = fit.history.labels.output_number("output", output)
    (times, data), panels = _observed(fit.history), fit.components()
    for name in [part.name for part in fit.model.components if isinstance(part, Cycle)]:
        amplitude, phase = fit.cycle(name)
        unwrapped = type(phase)(np.unwrap(phase.mean, axis=0), np.minimum(phase.std, np.pi))
        panels |= {f"{name}\namplitude": amplitude, f"{name}\nphase (rad)": unwrapped}
    figure, axes = _figure(1 + len(panels), height=1.3, sharex=True)
    axes[0].plot(times, data[:, output], ".-", color=_DATA, linewidth=0.8, markersize=2)
    axes[0].set_ylabel("data")
    for axis, (name, estimate) in zip(axes[1:], panels.items(), strict=True):
        mean, lower, upper = (
            x.reshape(len(times), -1)[:, output] for x in (estimate.mean, *estimate.interval(level))
        )
        _band(axis, times, mean, lower, upper)
        _tidy_dates(axis, times)
        axis.set_ylabel(name)
    figure.align_ylabels()
    _title(figure, fit)
    return figure


def diagnostics(
    fit: Fit | AutoFit, series: object = None, *, lags: int = 24, output: int | str = 0
) -> Figure:
    """Draw the standardised residuals, their histogram, normal quantiles and autocorrelations.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.diagnostics(fit)
    """
    from scipy.special import ndtri

    fit = _modelled(fit, series)
    output = fit.history.labels.output_number("output", output)
    times, lags = _observed(fit.history)[0], checks.whole_number("lags", lags, 1)
    residuals = fit.residuals(standardised=True).reshape(len(times), -1)[:, output]
    known = np.sort(residuals[np.isfinite(residuals)])
    if len(known) < 3:
        raise InputError(f"The series has too few residuals to draw; its status is {fit.status}.")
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


def spectra(fit: Fit | AutoFit, series: object = None, *, output: int | str = 0) -> Figure:
    """Draw the periodograms of data, fit and residual.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.spectra(fit)
    """
    fit = _modelled(fit, series)
    output = fit.history.labels.output_number("output", output)
    periodogram, (figure, (axis,)) = fit.periodogram(), _figure(1, height=3.2)
    for name, colour, width in (("data", "0.7", 3), ("fit", _MODEL, 1), ("residual", _OTHER, 1)):
        power = getattr(periodogram, name).reshape(len(periodogram.frequency), -1)[:, output]
        axis.semilogy(periodogram.frequency, power, color=colour, linewidth=width, label=name)
    axis.set(
        xlabel="cycles per step" if fit.history.last_times is None else "cycles per unit of time",
        ylabel="power",
    )
    axis.legend(frameon=False)
    _title(figure, fit)
    return figure


def trace(fit: Fit | Estimate, series: object = None) -> Figure:
    """Draw the log-likelihood at each step of EM, from a `Fit` or from the result of `jssm.em`.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5], method="em")
        >>> figure = jssm.plot.trace(fit)
    """
    if not isinstance(fit, Estimate):
        fit = _modelled(fit, series)
    elif series is not None:
        raise InputError("series picks one of a Fit's series, but an Estimate has only one.")
    if fit.trace is None:
        raise InputError("Only EM leaves a trace: draw the result of jssm.em.")
    figure, (axis,) = _figure(1, height=3, width=6)
    axis.plot(np.asarray(fit.trace)[: int(fit.iterations) + 1], ".-", color=_MODEL)
    axis.set(xlabel="EM step", ylabel="log-likelihood")
    axis.xaxis.get_major_locator().set_params(integer=True)
    return figure


def eigenvalues(system: System) -> Figure:
    """Draw the eigenvalues of a system's transition on the unit circle.

    Example:
        >>> figure = jssm.plot.eigenvalues(jssm.Level(1).system())
    """
    report, (figure, (axis,)) = stability(system), _figure(1, height=3.8, width=4.5)
    circle, roots = np.exp(2j * np.pi * np.linspace(0, 1, 200)), np.asarray(report.eigenvalues)
    axis.plot(circle.real, circle.imag, color="0.7")
    axis.plot(roots.real, roots.imag, "x", color=_MODEL)
    axis.set(
        aspect="equal",
        xlabel="real part",
        ylabel="imaginary part",
        title=f"The system is {report.kind}",
    )
    return figure


def _outputs_and_shocks(
    fit: Fit, outputs: Sequence[int | str] | None, count: int
) -> tuple[dict[int, str], list[str]]:
    """Return the outputs to draw by number, and a name for each shock."""
    names = fit.history.labels.targets
    chosen = range(min(len(names), _MOST_PANELS)) if outputs is None else outputs
    chosen = [chosen] if isinstance(chosen, int | str) else chosen
    numbers = [fit.history.labels.output_number("outputs", x) for x in chosen]
    own = names if isinstance(fit.model, VAR | VARMA) else [f"shock {i}" for i in range(count)]
    return {i: names[i] for i in numbers}, own


def impulse_responses(
    fit: Fit | AutoFit,
    steps: int,
    series: object = None,
    *,
    orthogonal: bool = False,
    cumulative: bool = False,
    level: float = 0.95,
    outputs: Sequence[int | str] | None = None,
) -> Figure:
    """Draw the responses of some outputs, or the first six, to the first six shocks, with bands.

    Example:
        >>> fit = jssm.fit(jssm.ARIMA((1, 0, 0)), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.impulse_responses(fit, 8)
    """
    fit = _modelled(fit, series)
    found = fit.impulse_responses(steps, orthogonal=orthogonal, cumulative=cumulative)
    rows, shocks = _outputs_and_shocks(fit, outputs, found.mean.shape[2])
    shocks, curves = shocks[:_MOST_PANELS], (found.mean, *found.interval(level))
    figure, axes = _figure(len(rows), len(shocks), 1.9, max(3 * len(shocks), 6), sharex=True)
    for axis, (i, j) in zip(axes, itertools.product(rows, range(len(shocks))), strict=True):
        axis.axhline(0, color="0.7", linewidth=0.8)
        mean, lower, upper = (x[:, i, j] for x in curves)
        _band(axis, np.arange(steps + 1), mean, lower, upper)
        axis.set_title(f"{rows[i]}, to {shocks[j]}", fontsize=9, parse_math=False)
        axis.xaxis.get_major_locator().set_params(integer=True)
    figure.supxlabel("steps after the shock", fontsize=10)
    _title(figure, fit)
    return figure


def variance_decomposition(
    fit: Fit | AutoFit,
    steps: int,
    series: object = None,
    *,
    outputs: Sequence[int | str] | None = None,
) -> Figure:
    """Draw each shock's share in the forecast error variance of some outputs, or the first six.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.variance_decomposition(fit, 8)
    """
    fit = _modelled(fit, series)
    shares = fit.variance_decomposition(steps)[..., :_MOST_PANELS]
    rows, shocks = _outputs_and_shocks(fit, outputs, shares.shape[2])
    figure, axes = _figure(len(rows), height=1.7, sharex=True)
    for axis, (i, name) in zip(axes, rows.items(), strict=True):
        rest, bottom, bars = 1 - shares[:, i].sum(1), np.zeros(steps), []
        for j, share in enumerate([*shares[:, i].T, rest]):
            colour = f"C{j}" if j < shares.shape[2] else "0.8"
            bars.append(axis.bar(np.arange(1, steps + 1), share, bottom=bottom, color=colour))
            bottom = bottom + share
        axis.set_ylabel(name, parse_math=False)
        axis.set_ylim(0, 1)
    names = shocks[: shares.shape[2]] + ["the rest"] * bool((shares.sum(2) < 0.999).any())
    for text in figure.legend(
        bars[: len(names)], names, frameon=False, loc="outside right center"
    ).texts:
        text.set_parse_math(False)
    axes[-1].set_xlabel("steps ahead")
    axes[-1].xaxis.get_major_locator().set_params(integer=True)
    _title(figure, fit)
    return figure


def overview(
    fit: Fit | AutoFit,
    steps: int | None = None,
    *,
    count: int = 9,
    level: float = 0.95,
    **future: ArrayLike,
) -> Figure:
    """Draw a few series, spread through a batch, with any forecasts, under a count of statuses.

    Example:
        >>> fit = jssm.fit(jssm.Level() + jssm.Noise(), [1, 3, 2, 4, 6, 5])
        >>> figure = jssm.plot.overview(fit, 3)
    """
    ids, statuses = np.atleast_1d(_checked(fit).ids), np.atleast_1d(fit.status)
    count = checks.whole_number("count", count, 1)
    normal_quantile(level)  # checks the level
    chosen = np.unique(np.linspace(0, len(ids) - 1, count).astype(int))
    columns = min(len(chosen), 3)
    figure, axes = _figure(-(-len(chosen) // columns), columns, width=11)
    ahead = _ahead(fit, steps, level, future) if steps or future else []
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
