"""Picking the series and the output that a figure shows, and naming them."""

from __future__ import annotations

import textwrap

import numpy as np

from jssm.data.history import History
from jssm.errors import InputTypeError
from jssm.forecasting.auto_fit import AutoFit
from jssm.results.fit import Fit

_LONGEST_MODEL_NAME = 80  # characters, which is about one line


def check_fit(fit: object) -> None:
    """Refuse anything but the result of `jssm.fit` or `jssm.auto`."""
    if not isinstance(fit, Fit | AutoFit):
        raise InputTypeError(
            f"fit must be what jssm.fit or jssm.auto gives, got a {type(fit).__name__}."
        )


def one_series(fit: Fit | AutoFit, series: object) -> Fit | AutoFit:
    """Return the result for the series with this id, or for the first if that is None."""
    check_fit(fit)
    if series is not None:
        return fit.select(series)
    return fit if fit.history.single else fit.select(fit.ids[0])


def one_series_and_model(fit: Fit | AutoFit, series: object) -> Fit:
    """Return one series' `Fit`. For the result of `auto`, that is the fit of its chosen model."""
    selected = one_series(fit, series)
    return selected.best() if isinstance(selected, AutoFit) else selected


def times_and_data(history: History) -> tuple[np.ndarray, np.ndarray]:
    """Return one series' times, and its data as `(time, outputs)` in the model's units."""
    data = history.whole
    return history.stamps(data)[0], data.columns.y.reshape(-1, data.outputs)


def one_output(values: np.ndarray, output: int) -> np.ndarray:
    """Return one output's values from `(time, outputs)`, or from `(time,)` if there is one."""
    return values if values.ndim == 1 else values[:, output]


def model_name(fit: Fit | AutoFit) -> str:
    """Return the words by which a title names the model."""
    if isinstance(fit, Fit):
        name = str(fit.model)
    else:
        name = f"automatic, led by {fit.chosen}" if fit.history.single else "Automatic"
    return textwrap.shorten(name, _LONGEST_MODEL_NAME, placeholder=" ...")


def title_of(fit: Fit | AutoFit) -> str:
    """Return one series' title: its id if it has one, its model, and any trouble with the fit."""
    title = model_name(fit)
    if fit.history.labels.ids is not None:
        title = f"{fit.ids}: {title}"
    if not fit.converged:
        title = f"{title} ({fit.status})"
    return title
