"""The subcommands that lead from a fit to a decision.

Whatever needs JAX is imported when a command runs, so that help and usage errors come at once.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Exit, Option

import jssm
from jssm.cli import fits, future_table, outputs, reports
from jssm.cli.flags import (
    Data,
    Flags,
    Future,
    Levels,
    ModelText,
    NewRows,
    Output,
    Plot,
    Quantiles,
    Steps,
    probabilities,
    quantile_probabilities,
)
from jssm.errors import InputError
from jssm.progress import tell

Series = Annotated[
    str | None, Option(help="The id of the series in the figure; the first if left out.")
]


def total(
    flags: Flags,
    file: Data,
    model: ModelText = None,
    steps: Steps = None,
    across: Annotated[
        str, Option(help="Add up each series over `time`, each step over `series`, or `both`.")
    ] = "time",
    by: Annotated[
        list[str] | None, Option(help="A column that groups the series; repeat it for several.")
    ] = None,
    groups: Annotated[
        Path | None, Option(help="A table of ids and their groups, in place of --by.")
    ] = None,
    without_failed: Annotated[
        bool,
        Option("--without-failed", help="Leave out the series that could not be fitted."),
    ] = False,
    without_ended: Annotated[
        bool,
        Option("--without-ended", help="Leave out the series that end before the latest one."),
    ] = False,
    level: Levels = None,
    quantile: Quantiles = None,
    new_rows: NewRows = None,
    future: Future = None,
    output: Output = None,
) -> None:
    """Forecast totals: over a lead time, over series, or over both.

    `jssm total sales.csv --steps 14 --quantile 95`

    `jssm total sales.jssm --steps 4 --across series --by region`
    """
    outputs.check_paths(output)
    if by and groups:
        raise InputError("--by and --groups both say how to group the series. Give one of them.")
    levels, quantiles = probabilities(level), quantile_probabilities(quantile)
    exog, grouping = future_table.read(flags, steps, future), flags.read(groups) if groups else by
    fit = fits.to_forecast(flags, file, model, new_rows, exog)
    future_table.check(fit, exog)
    if without_failed and np.any(fit.failed):
        tell(f"The totals leave out the {np.sum(fit.failed):,} series that could not be fitted.")
        fit = fit.take(~fit.failed)
    if without_ended and (has_ended := fit.history.steps_behind() > 0).any():
        tell(f"The totals leave out the {has_ended.sum():,} series that end before the others.")
        fit = fit.take(~has_ended)
    table = fit.total_table(
        steps,
        across=across,
        by=grouping or None,
        level=levels,
        quantiles=quantiles,
        exog=exog,
        executor=flags.executor,
        library="polars",
    )
    outputs.write(table, output)


def explain(
    flags: Flags,
    file: Data,
    model: ModelText = None,
    steps: Steps = None,
    baseline: Annotated[
        list[str] | None,
        Option(
            help="Where a regressor's part is zero, such as price=4.5 or price=average.",
            metavar="NAME=VALUE",
        ),
    ] = None,
    new_rows: NewRows = None,
    future: Future = None,
    output: Output = None,
    plot: Plot = None,
    series: Series = None,
) -> None:
    """Split each forecast into its level, seasons, holidays and regressors.

    `jssm explain sales.jssm --future prices.csv --plot parts.png`
    """
    outputs.check_paths(output, plot=plot)
    baselines, exog = dict(map(_baseline, baseline or ())), future_table.read(flags, steps, future)
    fit = fits.to_forecast(flags, file, model, new_rows, exog)
    future_table.check(fit, exog)
    table = fit.explain(
        steps, exog=exog, baseline=baselines, executor=flags.executor, library="polars"
    )
    figure = None
    if plot is not None:
        figure = jssm.plot.explanation(fit, steps, series, baseline=baselines, exog=exog)
    outputs.write(table, output, figure, plot)


def _baseline(text: str) -> tuple[str, float | str]:
    name, _, value = (part.strip() for part in text.rpartition("="))
    try:
        return name, value if value == "average" else float(value)
    except ValueError:
        raise InputError(
            f"--baseline takes a regressor and a number or 'average', as price=4.5; got {text!r}."
        ) from None


def alerts(
    flags: Flags,
    file: Data,
    new_rows: Annotated[Path, Option(help="The table of new or revised rows.")],
    model: ModelText = None,
    threshold: Annotated[
        float, Option(help="The size of score beyond which a value is an alert.")
    ] = 3.0,
    every_row: Annotated[bool, Option("--all", help="Write the other new rows too.")] = False,
    level: Annotated[float, Option(help="The interval's probability in percent.")] = 95,
    save: Annotated[Path | None, Option(help="Save the fit with the new rows taken in.")] = None,
    output: Output = None,
) -> None:
    """Take in new rows, and write those whose values are far from what was expected.

    `jssm alerts sales.jssm --new-rows today.csv --save sales.jssm`
    """
    outputs.check_paths(output, save)
    (probability,) = probabilities([level])
    fit = fits.with_new_rows(flags, fits.of_file(flags, file, model), new_rows)
    table = fit.update_table(level=probability, threshold=threshold, library="polars")
    is_alert = np.any(
        [x.to_numpy() for x in table if x.dtype.to_python() is bool and x.name.startswith("alert")],
        axis=0,
    )
    tell(f"{is_alert.sum():,} of {len(table):,} rows are alerts.")
    outputs.write(table if every_row else table.filter(is_alert), output)
    if save is not None:
        fit.save(save)
    reports.tell_statuses(fit)


def events(
    flags: Flags,
    file: Data,
    model: ModelText = None,
    threshold: Annotated[
        float, Option(help="The size of score beyond which a spike or a shift is listed.")
    ] = 4.0,
    output: Output = None,
) -> None:
    """List the spikes, shifts and outages of each series' past.

    `jssm events sales.csv`
    """
    outputs.check_paths(output)
    fit = fits.of_file(flags, file, model)
    reports.tell_statuses(fit)
    outputs.write(fit.events_table(threshold=threshold, library="polars"), output)


def refit(
    flags: Flags,
    saved: Annotated[Path, Argument(help="A saved fit.", metavar="FIT")],
    save: Annotated[Path, Option(help="Where to save the new fit. It may be the same file.")],
    file: Annotated[
        Path | None,
        Argument(help="All the data. Left out, it is what the fit holds.", metavar="[FILE]"),
    ] = None,
    new_rows: NewRows = None,
    output: Output = None,
) -> None:
    """Estimate a saved fit again, starting from its estimates, and write its parameters.

    `jssm refit sales.jssm sales.csv --save sales.jssm`
    """
    outputs.check_paths(output, save)
    if not fits.is_saved_fit(saved):
        raise InputError(f"{saved} is no saved fit. Make one with `jssm fit FILE --save FIT`.")
    if file is not None and new_rows is not None:
        raise InputError("FILE takes the place of all the data, so --new-rows would be lost.")
    fit = fits.with_new_rows(flags, fits.of_file(flags, saved, None), new_rows)
    table = None if file is None else flags.read(file)
    fit = fit.refit(table, progress=flags.progress, executor=flags.executor)
    reports.tell_statuses(fit)
    fit.save(save)
    outputs.write(fit.params_table(library="polars"), output)


def impact(
    flags: Flags,
    file: Data,
    at: Annotated[str, Option(help="The first time of the action, such as 2024-07-01.")],
    treated: Annotated[
        list[str] | None,
        Option(help="The id or the column of a treated series; repeat it for several."),
    ] = None,
    control: Annotated[
        list[str] | None,
        Option(help="That of a control; repeat it for several. All the others if left out."),
    ] = None,
    until: Annotated[str | None, Option(help="The last time that is judged.")] = None,
    by_step: Annotated[
        bool, Option("--by-step", help="Write a row for each step, and not for each series.")
    ] = False,
    placebo: Annotated[
        int, Option(min=0, help="Also look for an effect at so many earlier dates.")
    ] = 0,
    level: Levels = None,
    output: Output = None,
    plot: Plot = None,
    series: Series = None,
) -> None:
    """Estimate what an action did to some series, from controls that it did not reach.

    `jssm impact shops.csv --at 2024-07-01 --treated north --placebo 20 --plot impact.png`
    """
    outputs.check_paths(output, plot=plot)
    levels, options = probabilities(level), flags.arguments
    if refused := [name for name in flags.fit_options if name not in ("transform", "seed")]:
        raise InputError(
            f"impact has a model of its own, and takes no {flags.flag_of(refused[0])}."
        )
    if flags.period:
        if len(flags.period) > 1 or flags.period[0] % 1:
            raise InputError("impact takes one --period, which is a whole number of steps.")
        options["period"] = int(flags.period[0])
    if not treated and flags.target_col:
        options["target_col"] = _one_or_several(flags.target_col)
    treated_ids, controls = (_ids(texts, flags) for texts in (treated, control))
    found = jssm.impact(
        flags.read(file),
        at,
        treated=treated_ids and _one_or_several(treated_ids),
        controls=controls,
        until=until,
        **options,
    )
    tell(found.summary(levels[0]))
    if np.all(np.isnan(found.p_value)):
        raise Exit(reports.NOTHING_FITTED)
    if placebo:
        tell(repr(found.placebo(placebo, level=levels[0])))
    table = (found.table if by_step else found.summary_table)(level=levels, library="polars")
    shown = series and _one_or_several(_ids([series], flags) or [])
    figure = None if plot is None else jssm.plot.impact(found, shown, level=levels[0])
    outputs.write(table, output, figure, plot)


def _ids(texts: list[str] | None, flags: Flags) -> list[Any] | None:
    """Return the ids that a flag gave. The parts of one of several columns are joined by commas."""
    has_parts = len(flags.id_col or ()) > 1
    return [tuple(text.split(",")) if has_parts else text for text in texts] if texts else None


def _one_or_several(ids: list[Any]) -> Any:
    return ids[0] if len(ids) == 1 else ids


COMMANDS: list[Callable[..., None]] = [total, explain, alerts, events, refit, impact]
