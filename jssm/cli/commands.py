"""The subcommands. Those that lead from a fit to a decision are in `decisions`.

Whatever needs JAX is imported when a command runs, so that help and usage errors come at once.
"""

from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Exit, Option, Typer

import jssm
from jssm.cli import decisions, fits, future_table, in_parts, outputs, reports
from jssm.cli.flags import (
    LARGEST_SEED,
    Data,
    Flags,
    Future,
    Levels,
    ModelText,
    NewRows,
    Output,
    Plot,
    Quantiles,
    Save,
    Steps,
    probabilities,
    quantile_probabilities,
    with_shared_flags,
)
from jssm.data.files.parquet_parts import Parquet
from jssm.errors import InputError
from jssm.progress import tell
from jssm.typing import Table

if TYPE_CHECKING:
    from jssm.results.result import Result

app = Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    help="""Fit state-space models to the time series in a table, and forecast them.

    `jssm forecast sales.csv --model "trend + seasonal(12) + noise" --steps 18 -o forecast.csv`

    Exit codes: 0 done, 1 bad input or a failed write, 2 bad usage, 3 no series could be fitted,
    70 a bug in jssm, 130 interrupted.
    """,
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"jssm {jssm.__version__}")
        raise Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
@with_shared_flags
def fit(
    flags: Flags,
    file: Data,
    model: ModelText = None,
    output: Output = None,
    save: Save = None,
    plot: Plot = None,
) -> None:
    """Fit each series, and write its status and parameters.

    `jssm fit sales.csv --model "arima(0,1,1)(0,1,1,12)" --save sales.jssm`
    """
    if output is not None and output.suffix == fits.SAVED_SUFFIX:
        output, save = None, output
    outputs.check_paths(output, save, plot=plot)
    result = fits.of_file(flags, file, model)
    reports.tell_statuses(result)
    if save is not None:
        result.save(save)
    table, figure = result.params_table(library="polars"), None
    if plot is not None:
        draw = jssm.plot.diagnostics if result.history.single else jssm.plot.overview
        figure = draw(result)
    outputs.write(table, output, figure, plot)


@app.command()
@with_shared_flags
def forecast(
    flags: Flags,
    file: Data,
    model: ModelText = None,
    steps: Steps = None,
    level: Levels = None,
    quantile: Quantiles = None,
    new_rows: NewRows = None,
    future: Future = None,
    part_rows: Annotated[
        int, Option(min=1, help="A longer Parquet table is forecast in parts of so many rows.")
    ] = in_parts.PART_ROWS,
    output: Output = None,
    plot: Plot = None,
) -> None:
    """Forecast each series of a table, or of a saved fit.

    `jssm forecast sales.csv --model "trend + seasonal(12) + noise" --steps 18 -o forecast.csv`

    `jssm forecast sales.jssm --new-rows january.csv --steps 6`
    """
    outputs.check_paths(output, plot=plot)
    levels, quantiles = probabilities(level), quantile_probabilities(quantile)
    exog = future_table.read(flags, steps, future)

    def forecast_table(fit: "Result") -> Table:
        future_table.check(fit, exog)
        return fit.forecast_table(
            steps,
            level=levels,
            quantiles=quantiles,
            exog=exog,
            executor=flags.executor,
            library="polars",
        )

    needs_whole_fit = new_rows is not None or plot is not None or bool(flags.shrink)
    parquet = None if needs_whole_fit else Parquet.of(file, flags.style)
    if parquet is not None and parquet.rows > part_rows:
        parsed = fits.model_of(flags, model)
        is_done = in_parts.forecast(flags, parquet, parsed, part_rows, forecast_table, output)
        if is_done:
            return

    result = fits.to_forecast(flags, file, model, new_rows, exog)
    table, figure = forecast_table(result), None
    if plot is not None and result.history.single:
        figure = jssm.plot.forecast(result, steps, level=levels[0], exog=exog)
    elif plot is not None:
        figure = jssm.plot.overview(result, steps, level=levels[0], exog=exog)
    outputs.write(table, output, figure, plot)


for command in decisions.COMMANDS:
    app.command()(with_shared_flags(command))


@app.command()
@with_shared_flags
def decompose(
    flags: Flags, file: Data, model: ModelText = None, output: Output = None, plot: Plot = None
) -> None:
    """Write each component through time. The figure shows the first series.

    `jssm decompose co2.csv --model "trend + seasonal(52.18, harmonics=3) + noise" --plot co2.png`
    """
    outputs.check_paths(output, plot=plot)
    has_a_model = model is not None or fits.is_saved_fit(file)
    result = fits.of_file(flags, file, model) if has_a_model else None
    if not isinstance(result, jssm.Fit):  # An automatic fit has no components either.
        raise InputError('Give the components, such as --model "trend + seasonal(12) + noise".')
    reports.tell_statuses(result)
    table = result.components_table(library="polars")
    figure = None if plot is None else jssm.plot.components(result)
    outputs.write(table, output, figure, plot)


@app.command()
@with_shared_flags
def regimes(
    flags: Flags,
    file: Data,
    model: ModelText = None,
    filtered: Annotated[
        bool, Option("--filtered", help="Judge each step by the data up to it alone.")
    ] = False,
    output: Output = None,
    plot: Plot = None,
) -> None:
    """Write the probability of each regime through time. The figure shows the first series.

    `jssm regimes gdp.csv --model "switching(arima((1,0,0), constant=true), 2, [arima.mean])"`
    """
    outputs.check_paths(output, plot=plot)
    has_a_model = model is not None or fits.is_saved_fit(file)
    result = fits.of_file(flags, file, model) if has_a_model else None
    if not (isinstance(result, jssm.Fit) and result.model.traits.has_regimes):
        raise InputError(
            'Give a model with regimes, such as --model "switching(level + noise, 2, [noise.var])".'
        )
    reports.tell_statuses(result)
    table = result.regimes_table(filtered=filtered, library="polars")
    figure = None if plot is None else jssm.plot.regimes(result, filtered=filtered)
    outputs.write(table, output, figure, plot)


@app.command()
@with_shared_flags
def backtest(
    flags: Flags,
    file: Data,
    steps: Annotated[int, Option("--steps", "--horizon", "-n", help="How far each forecast goes.")],
    model: ModelText = None,
    origins: Annotated[int, Option(help="How many forecasts, going back from the end.")] = 1,
    step: Annotated[
        int | None, Option(help="How far apart the forecasts begin; --steps if left out.")
    ] = None,
    level: Levels = None,
    output: Output = None,
) -> None:
    """Score forecasts of each series' own end: MASE, sMAPE, CRPS and coverage.

    `jssm backtest sales.csv --steps 12 --origins 3`
    """
    outputs.check_paths(output)
    levels = probabilities(level)
    result = jssm.backtest(
        fits.model_of(flags, model),
        flags.read(file),
        steps,
        origins=origins,
        step=step,
        level=levels if len(levels) > 1 else levels[0],
        period=flags.period or None,
        **flags.arguments,
    )
    tell(repr(result))
    if not np.any(result.scored):
        raise Exit(reports.NOTHING_FITTED)
    outputs.write(result.table(library="polars"), output)


@app.command()
def simulate(
    model: Annotated[str, Option("--model", "-m", help="A model whose parameters are all given.")],
    steps: Annotated[int, Option("--steps", "-n", min=1, help="The length of each series.")] = 100,
    series: Annotated[int, Option(min=1, help="How many series to draw.")] = 1,
    seed: Annotated[int, Option(min=0, max=LARGEST_SEED, help="For the random draws.")] = 0,
    output: Output = None,
    plot: Plot = None,
) -> None:
    """Draw series from a model. Diffuse states start at zero.

    `jssm simulate --model "level(0.5) + noise(2)" --steps 100 --series 3 -o simulated.csv`
    """
    from jssm.cli import model_text, simulation

    outputs.check_paths(output, plot=plot)
    parsed = model_text.parse(model)
    y = simulation.draw(parsed, series, steps, seed)
    figure = None if plot is None else simulation.figure(y, parsed)
    outputs.write(simulation.table(y), output, figure, plot)
