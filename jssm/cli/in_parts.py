"""Forecasting a large Parquet table part by part, so that memory does not grow with it."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import jssm
from jssm.cli import fits, reports
from jssm.cli.flags import Flags
from jssm.data.files import table_output
from jssm.data.files.atomic import scratch_folder
from jssm.data.files.parquet_parts import Parquet
from jssm.data.tables import roles
from jssm.data.tables.roles import Roles
from jssm.data.tables.source import Source
from jssm.errors import InputError
from jssm.extras import need
from jssm.progress import Bar, hidden, tell
from jssm.typing import Table

PART_ROWS = 2_000_000
# What is inferred from a part's times, and must be as it would for the whole table.
_SAME = "calendar", "local_zone", "date_order", "whole_days"


def forecast(
    flags: Flags,
    file: Parquet,
    model: "jssm.Model | str",
    size: int,
    table: "Callable[[jssm.Fit | jssm.AutoFit], Table]",
    output: Path | None,
) -> bool:
    """Write the `table` of each part's fit. If the parts cannot stand alone, return False."""
    tally, damage = reports.Tally(), need("polars", "cli").exceptions.PolarsError
    paths: list[Path] = []
    with scratch_folder() as folder:
        try:
            for fit in _fits(flags, file, model, size):
                paths.append(folder / f"{len(paths)}.parquet")
                table_output.write(table(fit), paths[-1])
                tally.add(fit)
        except (InputError, damage) as error:
            tell(f"Reading the file as a whole, since a part of it does not stand alone. {error}")
            return False
        if not paths:
            return False
        tally.report()
        with hidden():
            table_output.write_joined(paths, output)
    return True


def _fits(
    flags: Flags, file: Parquet, model: "jssm.Model | str", size: int
) -> "Iterator[jssm.Fit | jssm.AutoFit]":
    """Yield the fit of each part; or none, if the table has no column of ids."""
    taken = list(flags.exog or ())
    if not isinstance(model, str):
        taken += model.traits.regressors
    if flags.relative_var is not None:
        taken.append(flags.relative_var)
    if not (ids := roles.find(file.head(size), Roles(**flags.columns), taken).ids):
        return
    first = None
    with Bar("parts", file.rows, " rows", flags.progress) as bar:
        flags = dataclasses.replace(flags, progress=False)
        for source in file.parts(ids, size):
            fit = fits.estimate(flags, model, source)
            labels = fit.history.labels
            _refuse_spellings(source, [*labels.targets, *taken], labels.time_cols)
            if first is None:
                tell(reports.understood(source, fit.history.pieces[0], file.rows))
                first, names = labels, {"id_col": labels.id_cols, "time_col": labels.time_cols}
                names |= {"target_col": labels.targets} if not labels.header_names else {}
                flags = dataclasses.replace(flags, **names)  # type: ignore[arg-type]
            if not set(ids) <= set(labels.id_cols):
                raise InputError("Its ids are not those of the first rows. Name them, with --id.")
            if any(getattr(labels, x) != getattr(first, x) for x in _SAME):
                raise InputError(
                    f"Its times, {labels.calendar}, differ from the first's. Give --freq."
                )
            yield fit
            bar.advance(len(source))


def _refuse_spellings(source: Source, values: list[str], time_cols: list[str]) -> None:
    """Refuse text whose reading only its whole column can settle."""
    for column in (source.find(name, "column") for name in values):
        if source.is_text(column) and source.kind(column) == "number" and not source.style.decimal:
            raise InputError(f"Column {column!r} holds numbers as text. Give --decimal.")
    first = " ".join(str(source.frame[column][0]) for column in time_cols)
    if any(map(source.is_text, time_cols)) and not re.search(r"\d{4}", first):
        raise InputError(f"Its times, such as {first!r}, do not give their century.")
