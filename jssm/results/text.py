"""A fit as text."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np


class Text(str):
    """Text that a notebook or a prompt shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def _table(rows: Sequence[tuple[str, ...]]) -> list[str]:
    widths = [
        max(len(row[i]) for row in rows if len(row) > i + 1) for i in range(max(map(len, rows)) - 1)
    ]
    return ["  " + "  ".join([*map(str.ljust, row[:-1], widths), row[-1]]).rstrip() for row in rows]


def _entries(fit: Any, name: str, *arrays: Any) -> Iterator[tuple[Any, ...]]:
    """Yield a label, and each array's values over the series, for each entry of a quantity."""
    stacked = [np.asarray(x)[None] if fit._single else np.asarray(x) for x in arrays]
    for index in np.ndindex(stacked[0].shape[1:]):
        yield name + (str(list(index)) if index else ""), *(x[:, *index] for x in stacked)


def _typical(values: np.ndarray) -> str:
    known = values[~np.isnan(values)]
    return f"{np.median(known):.6g}" if len(known) else "-"


def _heading(fit: Any) -> list[str]:
    lengths = fit._lengths
    span = " to ".join(f"{n:,}" for n in sorted({lengths.min(), lengths.max()}))
    lines = [f"Fit of {fit.model!r} to {len(lengths):,} series of {span} steps"]
    if fit._transform:
        power = fit._transform.power
        lines[0] += f", after a Box-Cox transform of power {power}" if power else ", in logs"
    if fit._single:
        return [*lines, f"Status: {fit.status}. {fit.reason}"]
    counts = collections.Counter(fit.status).most_common()
    return [*lines, f"Status: {', '.join(f'{n:,} {label}' for label, n in counts)}. Medians:"]


def brief(fit: Any) -> str:
    """Return the statuses and the parameters."""
    if fit._failed.all():
        return "\n".join(_heading(fit)).removesuffix(" Medians:")
    named = {"loglik": fit.loglik, **fit.params}
    rows = [(label, _typical(x)) for name in named for label, x in _entries(fit, name, named[name])]
    return "\n".join(_heading(fit) + _table(rows))


def full(fit: Any) -> Text:
    """Return the estimates with their errors, the information criteria and the residual tests."""
    if fit._failed.all():
        return Text(brief(fit))

    def note(flags: np.ndarray, words: str) -> str:
        return "" if not flags.any() else words if fit._single else f"{words} in {flags.sum():,}"

    rows: list[tuple[str, ...]] = [("", "estimate", "std. error", "")]
    errors, boundary = fit.std_errors, fit.on_boundary
    for name, value in fit.params.items():
        if name not in errors:
            rows += [(label, _typical(x), "", "fixed") for label, x in _entries(fit, name, value)]
            continue
        for label, x, error, flags in _entries(fit, name, value, errors[name], boundary[name]):
            shared = "shared" * (fit._problem.pooled or name in fit._problem.shared)
            rows.append(
                (label, _typical(x), _typical(error), note(flags, "on a boundary") or shared)
            )
    fixed = [
        n
        for part in fit._model.components
        if not part.coefficients_move
        for n in part.coefficient_names
    ]
    for name in fixed:
        for label, x, error in _entries(
            fit, name, fit.coefficients[name].mean, fit.coefficients[name].std
        ):
            open_ = np.isinf(error)
            rows.append((label, _typical(x), _typical(error[~open_]), note(open_, "unidentified")))

    criteria = {"loglik": fit.loglik, "AIC": fit.aic, "AICc": fit.aicc, "BIC": fit.bic}
    scores = [(name, _typical(np.atleast_1d(value))) for name, value in criteria.items()]
    lines = [*_heading(fit), "", *_table(rows), "", *_table(scores)]
    if fit.model.family is not None:
        return Text("\n".join(lines))
    tests: list[tuple[str, ...]] = [("", "statistic", "p-value", "")]
    for name, test in zip(
        ("Ljung-Box (10 lags)", "normality", "heteroskedasticity"), fit.diagnostics(), strict=True
    ):
        for label, statistic, pvalue in _entries(fit, name, *test):
            tests.append(
                (
                    label,
                    _typical(statistic),
                    _typical(pvalue),
                    note(pvalue < 0.05, "rejected at 5%"),
                )
            )
    return Text("\n".join([*lines, "", *_table(tests)]))
