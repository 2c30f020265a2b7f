"""A fit as text."""

from __future__ import annotations

import collections
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jssm.analysis.diagnostics import Diagnostics
from jssm.batch.padding import Values
from jssm.distributions.gaussian import Gaussian
from jssm.estimation.status import Status
from jssm.results.analyses import inference
from jssm.results.fitted import Fitted

LAGS = 10  # of the Ljung-Box test in a summary
_SIGNIFICANCE = 0.05

_QUOTED = r"'[^']*'|\"[^\"]*\""  # a name, as `repr` gives it
_MOST_NAMES = 4

Row = tuple[str, ...]


class Text(str):
    """Text that a notebook or a prompt shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def brief(fit: Fitted) -> str:
    """Return the statuses and the parameters."""
    if fit.estimate.failed.all():
        return "\n".join(_heading(fit))
    rows: list[Row] = [("loglik", typical(fit.estimate.loglik))]
    for name in fit.model.parameters():
        for label, (values,) in entries(name, fit.estimate.params[name]):
            rows.append((label, typical(values)))
    return "\n".join(_heading(fit) + aligned(rows))


def full(
    fit: Fitted, errors: Values, on_boundary: Values, coefficients: dict[str, Gaussian]
) -> Text:
    """Return the estimates with their errors, the information criteria and the residual tests."""
    single = fit.history.single
    kind_of_errors = "" if fit.errors == "hessian" else f"({fit.errors})"
    estimates = [
        ("", "estimate", "std. error", kind_of_errors),
        *_parameter_rows(fit, errors, on_boundary),
        *_coefficient_rows(coefficients, single),
    ]
    criteria = inference.criteria(fit)
    scores = [
        ("loglik", typical(fit.estimate.loglik)),
        ("AIC", typical(criteria.aic)),
        ("AICc", typical(criteria.aicc)),
        ("BIC", typical(criteria.bic)),
    ]
    sections = [_heading(fit), aligned(estimates), aligned(scores)]
    if fit.model.family is None:
        sections.append(table_of_tests(inference.residual_tests(fit, LAGS), single))
    return joined(sections)


def table_of_tests(tests: Diagnostics, single: bool) -> list[str]:
    """Return the lines that give the residual tests, which are shaped as a user's."""
    names = f"Ljung-Box ({LAGS} lags)", "normality", "heteroskedasticity"
    rows: list[Row] = [("", "statistic", "p-value", "")]
    for name, test in zip(names, tests, strict=True):
        for label, (statistic, pvalue) in entries(name, *_with_series_axis(test, single)):
            verdict = _remark(f"rejected at {_SIGNIFICANCE:.0%}", pvalue < _SIGNIFICANCE, single)
            rows.append((label, typical(statistic), typical(pvalue), verdict))
    return aligned(rows)


def joined(sections: Sequence[Sequence[str]]) -> Text:
    """Return groups of lines as one text, with an empty line between them."""
    return Text("\n\n".join("\n".join(lines) for lines in sections))


def aligned(rows: Sequence[Row]) -> list[str]:
    """Return the lines of an indented table. A row's last cell does not widen its column."""
    columns = itertools.zip_longest(*(row[:-1] for row in rows), fillvalue="")
    widths = [max(map(len, column)) for column in columns]
    lines = []
    for *cells, last in rows:
        padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=False)]
        lines.append("  " + "  ".join([*padded, last]).rstrip())
    return lines


def entries(
    name: str, *arrays: np.ndarray, separator: str = ", "
) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Yield a label for each entry of a quantity, such as "cov[0, 1]", and its values.

    The arrays are `(series, ...)`, and the values are each array's entry for all the series.
    """
    for index in np.ndindex(arrays[0].shape[1:]):
        label = f"{name}[{separator.join(map(str, index))}]" if index else name
        yield label, [array[:, *index] for array in arrays]


def abridged(model_name: str) -> str:
    """Return a model's text with each long list of names, such as of holidays, cut short."""

    def cut(listing: re.Match[str]) -> str:
        first, *others = re.findall(_QUOTED, listing[0])
        return f"{first} and {len(others)} more"

    return re.sub(f"(?:{_QUOTED})(?:, (?:{_QUOTED})){{{_MOST_NAMES},}}", cut, model_name)


def typical(values: np.ndarray) -> str:
    """Return the median over the series as text, or "-" if none has a value."""
    values = np.ravel(values)
    known = values[~np.isnan(values)]
    return f"{np.median(known):.6g}" if len(known) else "-"


def series_and_steps(lengths: np.ndarray) -> str:
    """Return the size of a batch, as in "3 series of 20 to 48 steps"."""
    span = " to ".join(f"{length:,}" for length in sorted({lengths.min(), lengths.max()}))
    return f"{len(lengths):,} series of {span} steps"


def counted(words: Sequence[str]) -> str:
    """Return how often each word occurs, as in "9 converged, 1 empty"."""
    counts = collections.Counter(words).most_common()
    return ", ".join(f"{count:,} {word}" for word, count in counts)


def _heading(fit: Fitted) -> list[str]:
    title = f"Fit of {fit.model!r} to {series_and_steps(fit.history.lengths)}"
    if fit.transform is not None:
        if fit.transform.power:
            title += f", after a Box-Cox transform of power {fit.transform.power}"
        else:
            title += ", in logs of 1 + y" if fit.transform.shift else ", in logs"
    statuses = [Status(code) for code in fit.estimate.status.tolist()]
    if fit.history.single:
        return [title, f"Status: {statuses[0].label}. {fit.reason(statuses[0])}"]
    line = f"Status: {counted([status.label for status in statuses])}."
    return [title, line if fit.estimate.failed.all() else f"{line} Medians:"]


def _parameter_rows(fit: Fitted, errors: Values, on_boundary: Values) -> Iterator[Row]:
    for name in fit.model.parameters():
        estimates = fit.estimate.params[name]
        if name not in errors:
            for label, (values,) in entries(name, estimates):
                yield label, typical(values), "", "fixed"
            continue
        is_shared = fit.problem.pooled or name in fit.problem.shared
        arrays = estimates, errors[name], on_boundary[name]
        for label, (values, error, flags) in entries(name, *arrays):
            remark = _remark("on a boundary", flags, fit.history.single)
            if is_shared and not remark:
                remark = "shared"
            yield label, typical(values), typical(error), remark


def _coefficient_rows(coefficients: dict[str, Gaussian], single: bool) -> Iterator[Row]:
    for name, coefficient in coefficients.items():
        moments = _with_series_axis((coefficient.mean, coefficient.std), single)
        for label, (values, error) in entries(name, *moments):
            unidentified = np.isinf(error)
            remark = _remark("unidentified", unidentified, single)
            yield label, typical(values), typical(error[~unidentified]), remark


def _remark(words: str, flags: np.ndarray, single: bool) -> str:
    """Return the words if any series is flagged; for a batch, with the number that are."""
    if not flags.any():
        return ""
    return words if single else f"{words} in {flags.sum():,}"


def _with_series_axis(arrays: Sequence[np.ndarray], single: bool) -> list[np.ndarray]:
    return [np.asarray(array)[None] if single else array for array in arrays]
