"""From a file and the flags to a fit."""

from pathlib import Path

import jssm
from jssm.cli import future_table, reports
from jssm.cli.flags import Flags
from jssm.data.tables.source import Source
from jssm.errors import InputError
from jssm.forecasting import refusals
from jssm.notes import note

SAVED_SUFFIX = ".jssm"


def of_file(flags: Flags, path: Path, model_text: str | None) -> "jssm.Fit | jssm.AutoFit":
    """Return the fit that a file holds, or else that of its table."""
    if is_saved_fit(path):
        return _loaded(flags, path, model_text)
    model = model_of(flags, model_text)
    source = flags.read(path)
    fit = of_table(flags, source, model)
    reports.tell_columns(source, fit, len(source))
    return fit


def to_forecast(
    flags: Flags, path: Path, model_text: str | None, new_rows: Path | None, future: Source | None
) -> "jssm.Fit | jssm.AutoFit":
    """Return the fit of a file after any new rows, and tell its statuses."""
    fit = with_new_rows(flags, of_file(flags, path, model_text), new_rows)
    # Bad input comes before the statuses, which may end the command with another code.
    future_table.require_if_needed(fit, future)
    reports.tell_statuses(fit)
    return fit


def with_new_rows(
    flags: Flags, fit: "jssm.Fit | jssm.AutoFit", new_rows: Path | None
) -> "jssm.Fit | jssm.AutoFit":
    """Return a fit after the rows in any file, and tell what became of them."""
    if new_rows is not None:
        fit = fit.update(flags.read(new_rows))
        reports.tell_update(fit, new_rows)
    return fit


def of_table(flags: Flags, source: Source, model: "jssm.Model | str") -> "jssm.Fit | jssm.AutoFit":
    """Return the fit of a table by a model, or by "auto" or "auto_arima"."""
    if isinstance(model, str):
        forecaster = jssm.auto if model == "auto" else jssm.auto_arima
        return forecaster(source, flags.period or None, **flags.arguments)
    if flags.period:
        note("--period is not used: give the model its own seasons, as in seasonal(12).")
    return jssm.fit(model, source, **flags.arguments)


def model_of(flags: Flags, text: str | None) -> "jssm.Model | str":
    """Return the model of `--model`, or "auto" or "auto_arima", if it suits the other flags."""
    from jssm.cli import model_text  # imports JAX

    text = "auto" if text is None else text
    is_automatic = text in ("auto", "auto_arima")
    forecaster = text if is_automatic else refusals.OWN_MODEL
    for option in flags.fit_options:
        if why := refusals.reason(forecaster, option):
            raise InputError(f"{forecaster} takes no {flags.flag_of(option)}: {why}")
    return text if is_automatic else model_text.parse(text)


def is_saved_fit(path: Path) -> bool:
    """Tell by its name or its content whether a file is a saved fit. Standard input never is."""
    from jssm.results import storage  # imports JAX

    if str(path) == "-" or not path.is_file():
        return False
    return path.suffix == SAVED_SUFFIX or storage.is_saved_fit(path)


def _loaded(flags: Flags, path: Path, model_text: str | None) -> "jssm.Fit | jssm.AutoFit":
    if model_text is not None or flags.fit_options:
        raise InputError(
            f"{path} is a saved fit, which has its model. Leave out --model and the other "
            "options of a fit."
        )
    if flags.period or any(flags.columns.values()):
        note(
            f"--id, --time, --target, --freq and --period are not used: {path} is a saved "
            "fit, which has its columns, calendar and seasons."
        )
    return jssm.load(path)
