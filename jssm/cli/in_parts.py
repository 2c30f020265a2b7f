"""Forecasting a large Parquet table part by part, so that memory does not grow with it.

Each part holds whole series. If a part could be read otherwise than the whole table would be, the
work is given up, and the caller reads the table as a whole.
"""

import dataclasses
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import jssm
from jssm.cli import fits, reports
from jssm.cli.flags import Flags
from jssm.data.files import table_output
from jssm.data.files.atomic import scratch_folder
from jssm.data.files.parquet_parts import Parquet
from jssm.data.labels import Labels
from jssm.data.tables import roles
from jssm.data.tables.roles import Roles
from jssm.data.tables.source import Source
from jssm.errors import InputError
from jssm.extras import need
from jssm.progress import Bar, hidden, tell
from jssm.typing import Table

if TYPE_CHECKING:
    from jssm.results.result import Result

PART_ROWS = 2_000_000
# The fields of `Labels` that are inferred from a part's times, and must agree in all parts.
_INFERRED_FROM_TIMES = "calendar", "local_zone", "date_order", "whole_days"


def forecast(
    flags: Flags,
    file: Parquet,
    model: "jssm.Model | str",
    part_rows: int,
    forecast_table: "Callable[[Result], Table]",
    output: Path | None,
) -> bool:
    """Write the forecasts of all parts as one table, and tell whether that could be done."""
    damaged_file = need("polars", "cli").exceptions.PolarsError
    tally = reports.Tally()
    paths: list[Path] = []
    with scratch_folder() as folder:
        try:
            for number, fit in enumerate(_fits_of_parts(flags, file, model, part_rows)):
                path = folder / f"{number}.parquet"
                table_output.write(forecast_table(fit), path)
                paths.append(path)
                tally.add(fit)
        except (InputError, damaged_file) as error:
            tell(f"Reading the file as a whole, since a part of it does not stand alone. {error}")
            return False
        if not paths:
            return False
        tally.tell()
        with hidden():
            table_output.write_joined(paths, output)
    return True


def _fits_of_parts(
    flags: Flags, file: Parquet, model: "jssm.Model | str", part_rows: int
) -> "Iterator[Result]":
    """Yield the fit of each part; or none, if the table has no column of ids."""
    inputs = _input_columns(flags, model)
    ids = roles.find(file.head(part_rows), Roles(**flags.columns), inputs).ids
    if not ids:
        return
    first: Labels | None = None
    with Bar("parts", file.rows, " rows", flags.progress) as bar:
        flags = dataclasses.replace(flags, progress=False)
        for source in file.parts(ids, part_rows):
            fit = fits.of_table(flags, source, model)
            labels = fit.history.labels
            _refuse_doubtful_text(source, [*labels.targets, *inputs], labels.time_cols)
            if first is None:
                reports.tell_columns(source, fit, file.rows)
                first, flags = labels, _with_roles_of(labels, flags)
            _refuse_other_reading(labels, first, ids)
            yield fit
            bar.advance(len(source))


def _input_columns(flags: Flags, model: "jssm.Model | str") -> list[str]:
    """Return the columns of regressors and of variances, which can be no ids."""
    columns = list(flags.exog or ())
    if not isinstance(model, str):
        columns += model.traits.regressors
    if flags.relative_var is not None:
        columns.append(flags.relative_var)
    return columns


def _with_roles_of(labels: Labels, flags: Flags) -> Flags:
    """Return the flags that give later parts the columns which were found in the first."""
    flags = dataclasses.replace(flags, id_col=labels.id_cols, time_col=labels.time_cols)
    if labels.header_names:  # The headers name series, so the targets are no plain columns.
        return flags
    return dataclasses.replace(flags, target_col=labels.targets)


def _refuse_other_reading(labels: Labels, first: Labels, ids: list[str]) -> None:
    """Refuse a part whose ids are not those that it was cut by, or whose times were read anew."""
    if not set(ids) <= set(labels.id_cols):
        raise InputError("Its ids are not those of the first rows. Name them, with --id.")
    if any(getattr(labels, name) != getattr(first, name) for name in _INFERRED_FROM_TIMES):
        raise InputError(f"Its times, {labels.calendar}, differ from the first's. Give --freq.")


def _refuse_doubtful_text(source: Source, values: list[str], time_cols: list[str]) -> None:
    """Refuse text that only its whole column can settle, as "1,234" or "01/02/03"."""
    for name in values:
        column = source.find(name, "column")
        if source.is_text(column) and source.kind(column) == "number" and not source.style.decimal:
            raise InputError(f"Column {column!r} holds numbers as text. Give --decimal.")
    first_time = " ".join(str(source.frame[column][0]) for column in time_cols)
    has_full_year = re.search(r"\d{4}", first_time)
    if any(map(source.is_text, time_cols)) and not has_full_year:
        raise InputError(f"Its times, such as {first_time!r}, do not give their century.")
