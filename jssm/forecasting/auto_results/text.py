"""An automatic fit as text."""

from __future__ import annotations

import collections
from typing import TYPE_CHECKING

import numpy as np

from jssm.analysis import diagnostics
from jssm.batch import chunks
from jssm.forecasting.auto.calibration import Form
from jssm.forecasting.auto_results.combination import SLIGHT_WEIGHT
from jssm.forecasting.auto_results.standing import Standing
from jssm.kalman.timeline import index_tree
from jssm.results import tables, text
from jssm.results.text import Row, Text

if TYPE_CHECKING:
    from jssm.forecasting.auto_fit import AutoFit

# A summary lists at most this many models. A large batch of `auto_arima` has hundreds.
_MOST_MODELS = 20


def brief(standing: Standing) -> str:
    """Return how many series have each status, chose each model, and dropped each."""
    lines = [
        f"Automatic fit to {len(standing.status):,} series",
        f"Status: {text.counted(standing.status.tolist())}. Chosen:",
    ]
    for name, count in collections.Counter(standing.chosen()).most_common():
        lines.append(f"  {count:>7,}  {text.abridged(name)}")
    return "\n".join(lines + _ties(standing) + _dropped(standing))


def full(fit: AutoFit, standing: Standing, function_name: str) -> Text:
    """Return the models with their weights, and how well they predict one step together."""
    single = fit.history.single
    heading = [f"Fit by {function_name} to {text.series_and_steps(fit.history.lengths)}"]
    if fit.periods:
        heading[0] += f", with seasons of {' and '.join(f'{x:g}' for x in fit.periods)} steps"
    if single:
        heading.append(f"Status: {fit.status}. {fit.reason}")
    else:
        heading.append(f"Status: {text.counted(standing.status.tolist())}.")
    if standing.failed().all():
        return text.joined([heading])

    sections = [heading, _models(standing, single) + ([] if single else _ties(standing))]
    if standing.dropped and not single:  # The reason of a single series names them.
        sections.append(_dropped(standing))
    sections += _errors_and_tests(fit, standing)
    if single:
        sections.append(
            [
                "The chosen model alone. Its Ljung-Box test allows for its parameters:",
                fit.best().summary(),
            ]
        )
    return text.joined(sections)


def _ties(standing: Standing) -> list[str]:
    count = standing.are_tied().sum()
    return [f"In {count:,} series, the chosen model ties with others."] if count else []


def _dropped(standing: Standing) -> list[str]:
    lines = []
    for name, causes in standing.causes_by_name().items():
        for cause, count in collections.Counter(causes[causes != ""]).most_common():
            lines.append(f"  {count:>7,}  {text.abridged(name)} ({cause})")
    return ["Dropped:", *lines] if lines else []


def _models(standing: Standing, single: bool) -> list[str]:
    """Return a table of the models by their mean weight, without those that are only in reserve."""
    has_model = ~standing.failed()
    weights = {name: x[has_model].mean() for name, x in standing.weights_by_name().items()}
    names = [name for name in weights if weights[name] > SLIGHT_WEIGHT]
    names.sort(key=lambda name: -weights[name])
    chosen = collections.Counter(standing.chosen())

    rows: list[Row] = [("weight", "model") if single else ("mean weight", "chosen by", "model")]
    for name in names[:_MOST_MODELS]:
        weight, shown = f"{weights[name]:.3f}", text.abridged(name)
        rows.append((weight, shown) if single else (weight, f"{chosen[name]:,}", shown))
    lines = text.aligned(rows)
    if len(names) > _MOST_MODELS:
        lines.append(f"  and {len(names) - _MOST_MODELS:,} more, which fit.weights has")
    return lines


def _errors_and_tests(fit: AutoFit, standing: Standing) -> list[list[str]]:
    """Return a section on the sizes of the one-step errors, and one on their tests."""
    single, count = fit.history.single, len(fit.history)
    # The tests are for continuous values, so the summary of a `Fit` of counts has none either.
    tested = ~np.isin(standing.pool.calibrations.form, [Form.UNITS, Form.AMOUNTS])
    for member in standing.pool.members:
        tested[member.rows] &= member.fit.model.family is None

    absolute, squared, tests = np.empty(count), np.empty(count), None
    for rows, part in tables.by_length(fit):
        errors = np.atleast_2d(part.residuals())
        absolute[rows], squared[rows] = _mean(np.abs(errors)), _mean(errors**2)
        scores = np.where(tested[rows, None], part.residuals(standardised=True), np.nan)
        tests = chunks.stored(tests, count, rows, diagnostics.diagnose(scores, text.LAGS, 0))
    assert tests is not None

    sizes = [("MAE", text.typical(absolute)), ("RMSE", text.typical(np.sqrt(squared)))]
    title = "One-step errors:" if single else "One-step errors, as medians over the series:"
    sections = [[title, *text.aligned(sizes)]]
    if tested.any():
        sections.append(text.table_of_tests(index_tree(tests, 0) if single else tests, single))
    return sections


def _mean(values: np.ndarray) -> np.ndarray:
    """Return each row's mean without NaN, or NaN if it has nothing else."""
    count = (~np.isnan(values)).sum(1)
    return np.nansum(values, 1) / np.where(count > 0, count, np.nan)
