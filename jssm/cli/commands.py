"""fit, forecast, decompose, backtest and simulate.

Whatever needs JAX is imported when a command runs, so that help and usage errors come at once.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Exit, Option, Typer

import jssm
from jssm import checks
from jssm.cli import fits, future_table, in_parts, outputs, reports
from jssm.cli.flags import (
    LARGEST_SEED,
    Data,
    Flags,
    Levels,
    ModelText,
    Output,
    Plot,
    probabilities,
    with_shared_flags,
)
from jssm.data.files import table_output
from jssm.data.files.parquet_parts import Parquet
from jssm.data.tables.rows import MOST_STEPS
from jssm.errors import InputError
from jssm.extras import need
from jssm.progress import hidden, tell
from jssm.typing import Figure, Table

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


@app.command()
@with_shared_flags
def fit(
    flags: Flags,
    file: Data,
    model: ModelText = None,
    output: Output = None,
    save: Annotated[
        Path | None, Option(help="Save the fit, for `forecast` and `decompose`.")
    ] = None,
    plot: Plot = None,
) -> None:
    """Fit each series, and write its status and parameters.

    `jssm fit sales.csv --model "arima(0,1,1)(0,1,1,12)" --save sales.jssm`
    """
    if output is not None and output.suffix == ".jssm":
        output, save = None, output
    outputs.check_outputs(output, save, plot=plot)
    result = fits.fitted(flags, file, model)
    if save is not None and not np.all(result.failed):
        result.save(save)
    draw = jssm.plot.diagnostics if result.history.single else jssm.plot.overview
    outputs.finish(
        result, lambda: result.params_table(library="polars"), output, plot, lambda: draw(result)
    )


@app.command()
@with_shared_flags
def forecast(
    flags: Flags,
    file: Data,
    model: ModelText = None,
    steps: Annotated[
        int | None, Option("--steps", "--horizon", "-n", help="How far to forecast.")
    ] = None,
    level: Levels = None,
    new_rows: Annotated[
        Path | None, Option(help="A table of new or revised rows, to take in without refitting.")
    ] = None,
    future: Annotated[
        Path | None, Option(help="A table of future regressors, or of uneven times.")
    ] = None,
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
    outputs.check_outputs(output, plot=plot)
    if steps is None and future is None:
        raise InputError("Give --steps, the number of steps to forecast.")
    steps = None if steps is None else checks.horizon(steps)
    levels = probabilities(level)
    ahead = None if future is None else flags.source(future)

    def table(fit: "jssm.Fit | jssm.AutoFit") -> Table:
        future_table.require_future(fit, ahead)
        if ahead is not None:
            future_table.note_unused(fit, ahead)
        return fit.forecast_table(
            steps, level=levels, exog=ahead, executor=flags.executor, library="polars"
        )

    large = None if new_rows or plot else Parquet.of(file, flags.style)
    if large is not None and large.rows > part_rows:
        parsed = fits.model_of(flags, model)
        if in_parts.forecast(flags, large, parsed, part_rows, table, output):
            return
    result = fits.fitted(flags, file, model, new_rows)
    future_table.require_future(result, ahead)
    draw: Callable[..., Figure] = (
        jssm.plot.forecast if result.history.single else jssm.plot.overview
    )
    outputs.finish(
        result,
        lambda: table(result),
        output,
        plot,
        lambda: draw(result, steps, level=levels[0], exog=ahead),
    )


@app.command()
@with_shared_flags
def decompose(
    flags: Flags, file: Data, model: ModelText = None, output: Output = None, plot: Plot = None
) -> None:
    """Write each component through time. The figure shows the first series.

    `jssm decompose co2.csv --model "trend + seasonal(52.18, harmonics=3) + noise" --plot co2.png`
    """
    outputs.check_outputs(output, plot=plot)
    result = (
        None if model is None and not fits.is_saved_fit(file) else fits.fitted(flags, file, model)
    )
    if not isinstance(result, jssm.Fit):
        raise InputError('Give the components, such as --model "trend + seasonal(12) + noise".')
    outputs.finish(
        result,
        lambda: result.components_table(library="polars"),
        output,
        plot,
        lambda: jssm.plot.components(result),
    )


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
    outputs.check_outputs(output)
    levels = probabilities(level)
    result = jssm.backtest(
        fits.model_of(flags, model),
        flags.source(file),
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
    with hidden():
        table_output.write(result.table(library="polars"), output)


@app.command()
def simulate(
    model: Annotated[str, Option("--model", "-m", help="A model whose parameters are all given.")],
    steps: Annotated[int, Option("--steps", "-n", min=1)] = 100,
    series: Annotated[int, Option(min=1)] = 1,
    seed: Annotated[int, Option(min=0, max=LARGEST_SEED)] = 0,
    output: Output = None,
    plot: Plot = None,
) -> None:
    """Draw series from a model. Diffuse states start at zero.

    `jssm simulate --model "level(0.5) + noise(2)" --steps 100 --series 3 -o simulated.csv`
    """
    import jax

    from jssm.cli import model_text
    from jssm.distributions import compound

    outputs.check_outputs(output, plot=plot)
    parsed = model_text.parse(model)
    if parsed.param_names:
        raise InputError(
            f'Give values for {", ".join(parsed.param_names)}, as in "level(0.5) + noise(2)".'
        )
    if parsed.traits.outputs > 1 or parsed.traits.regressors:
        raise InputError("simulate takes a model of one output, with no regressor.")
    if steps * series > MOST_STEPS:
        raise InputError(
            f"That is {steps * series:,} values, over the limit of {MOST_STEPS:,}. Ask for fewer."
        )
    with jax.enable_x64(True):
        system, keys = parsed.system(steps=steps), jax.random.split(jax.random.key(seed), series)
        y = np.asarray(
            jax.jit(jax.vmap(lambda key: jssm.simulate(key, system, steps).observations[:, 0]))(
                keys
            )
        )
        if parsed.family is not None:
            params = jax.device_get(parsed.family.own_params(parsed.complete_params({})))
            y = compound.draw(
                np.random.default_rng(seed), y, parsed.family, params | parsed.family.known({})
            )
    ids, times = np.mgrid[1 : series + 1, 1 : steps + 1]
    table_output.write(
        need("polars", "cli").DataFrame(
            {"unique_id": ids.ravel(), "ds": times.ravel(), "y": y.ravel()}
        ),
        output,
    )
    if plot is not None:
        figure, axis = need("matplotlib.pyplot", "plot").subplots(
            figsize=(8, 3.8), layout="constrained"
        )
        axis.plot(times[0], y[:10].T, linewidth=1)
        axis.set(xlabel="step", title=str(parsed))
        outputs.save_figure(figure, plot)
