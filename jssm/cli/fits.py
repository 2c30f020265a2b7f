"""From a file and the flags to a fit."""

import collections
from pathlib import Path

import jssm
from jssm.cli.flags import Flags
from jssm.cli.reports import understood
from jssm.data.notes import note
from jssm.data.tables.source import Source
from jssm.errors import InputError
from jssm.forecasting import refusals
from jssm.progress import tell


def model_of(flags: Flags, text: str | None) -> "jssm.Model | str":
    """Return the model of `--model`, or "auto" or "auto_arima", if it suits the other flags."""
    from jssm.cli import model_text

    text = "auto" if text is None else text
    is_automatic = text in ("auto", "auto_arima")
    forecaster = text if is_automatic else refusals.OWN_MODEL
    for option in flags.fit_options:
        if why := refusals.reason(forecaster, option):
            raise InputError(f"{forecaster} takes no {flags.flag_of(option)}: {why}")
    return text if is_automatic else model_text.parse(text)


def is_saved_fit(path: Path) -> bool:
    from jssm.results import storage

    return storage.is_saved_fit(path)


def fitted(
    flags: Flags, path: Path, model: str | None, new_rows: Path | None = None
) -> "jssm.Fit | jssm.AutoFit":
    """Return the fit of a table, or a saved fit; carried on through any new rows."""
    if str(path) != "-" and path.is_file() and (path.suffix == ".jssm" or is_saved_fit(path)):
        if model is not None or flags.fit_options:
            raise InputError(
                f"{path} is a saved fit, which has its model. Leave out --model and the other "
                "options of a fit."
            )
        if flags.period or any(flags.columns.values()):
            note(
                f"--id, --time, --target, --freq and --period are not used: {path} is a saved "
                "fit, which has its columns, calendar and seasons."
            )
        fit = jssm.load(path)
    else:
        parsed, source = model_of(flags, model), flags.source(path)
        fit = estimate(flags, parsed, source)
        tell(understood(source, fit.history.pieces[0]))
    if new_rows is not None:
        fit = fit.update(flags.source(new_rows))
        counts = collections.Counter(fit.update_table(library="polars")["action"]).items()
        tell(f"Rows of {new_rows}: {', '.join(f'{n:,} {action}' for action, n in counts)}.")
    return fit


def estimate(flags: Flags, model: "jssm.Model | str", source: Source) -> "jssm.Fit | jssm.AutoFit":
    """Return the fit of a table."""
    if isinstance(model, str):
        forecaster = jssm.auto if model == "auto" else jssm.auto_arima
        return forecaster(source, flags.period or None, **flags.arguments)
    if flags.period:
        note("--period is not used: give the model its own seasons, as in seasonal(12).")
    return jssm.fit(model, source, **flags.arguments)
