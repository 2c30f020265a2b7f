"""A fit as text."""

import collections
from collections.abc import Iterator, Sequence

import numpy as np

from jssm.batch.padding import Values
from jssm.distributions.gaussian import Gaussian
from jssm.estimation.status import Status
from jssm.results import inference
from jssm.results.fitted import Fitted


class Text(str):
    """Text that a notebook or a prompt shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def _table(rows: Sequence[tuple[str, ...]]) -> list[str]:
    widths = [
        max(len(row[i]) for row in rows if len(row) > i + 1) for i in range(max(map(len, rows)) - 1)
    ]
    return ["  " + "  ".join([*map(str.ljust, row[:-1], widths), row[-1]]).rstrip() for row in rows]


def _entries(name: str, *arrays: np.ndarray) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Yield a label, and each array's values over the series, for each entry of a quantity."""
    for index in np.ndindex(arrays[0].shape[1:]):
        yield name + (str(list(index)) if index else ""), [x[:, *index] for x in arrays]


def _typical(values: np.ndarray) -> str:
    known = values[~np.isnan(values)]
    return f"{np.median(known):.6g}" if len(known) else "-"


def _heading(fit: Fitted) -> list[str]:
    lengths, statuses = fit.history.lengths, list(map(Status, fit.estimate.status.tolist()))
    span = " to ".join(f"{n:,}" for n in sorted({lengths.min(), lengths.max()}))
    title = f"Fit of {fit.model!r} to {len(lengths):,} series of {span} steps"
    if fit.transform:
        power = fit.transform.power
        title += f", after a Box-Cox transform of power {power}" if power else ", in logs"
        title += " of 1 + y" * bool(fit.transform.shift)
    if fit.history.single:
        return [title, f"Status: {statuses[0].label}. {statuses[0].reason}"]
    counts = ", ".join(f"{n:,} {x.label}" for x, n in collections.Counter(statuses).most_common())
    return [title, f"Status: {counts}." + " Medians:" * (not fit.estimate.failed.all())]


def brief(fit: Fitted) -> str:
    """Return the statuses and the parameters."""
    if fit.estimate.failed.all():
        return "\n".join(_heading(fit))
    named = {"loglik": fit.estimate.loglik} | {
        n: fit.estimate.params[n] for n in fit.model.parameters()
    }
    rows = [(label, _typical(*x)) for name in named for label, x in _entries(name, named[name])]
    return "\n".join(_heading(fit) + _table(rows))


def full(fit: Fitted, errors: Values, boundary: Values, coefficients: dict[str, Gaussian]) -> Text:
    """Return the estimates with their errors, the information criteria and the residual tests."""
    problem, single = fit.problem, fit.history.single

    def note(flags: np.ndarray, words: str) -> str:
        return "" if not flags.any() else words if single else f"{words} in {flags.sum():,}"

    def batched(*arrays: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(x)[None] if single else x for x in arrays]

    rows: list[tuple[str, ...]] = [
        ("", "estimate", "std. error", "" if fit.errors == "hessian" else f"({fit.errors})")
    ]
    for name in fit.model.parameters():
        value, shared = (
            fit.estimate.params[name],
            "shared" * (problem.pooled or name in problem.shared),
        )
        if name not in errors:
            rows += [(label, _typical(*x), "", "fixed") for label, x in _entries(name, value)]
            continue
        for label, (x, error, flags) in _entries(name, value, errors[name], boundary[name]):
            rows.append(
                (label, _typical(x), _typical(error), note(flags, "on a boundary") or shared)
            )
    for name in coefficients:
        moments = batched(coefficients[name].mean, coefficients[name].std)
        for label, (x, error) in _entries(name, *moments):
            open_ = np.isinf(error)
            rows.append((label, _typical(x), _typical(error[~open_]), note(open_, "unidentified")))

    criteria = fit.estimate.loglik, *batched(*inference.criteria(fit))
    scores = list(zip(("loglik", "AIC", "AICc", "BIC"), map(_typical, criteria), strict=True))
    lines = [*_heading(fit), "", *_table(rows), "", *_table(scores)]
    if fit.model.family is not None:
        return Text("\n".join(lines))
    tests: list[tuple[str, ...]] = [("", "statistic", "p-value", "")]
    names = "Ljung-Box (10 lags)", "normality", "heteroskedasticity"
    for name, test in zip(names, inference.residual_tests(fit, 10), strict=True):
        for label, (statistic, pvalue) in _entries(name, *batched(*test)):
            verdict = note(pvalue < 0.05, "rejected at 5%")
            tests.append((label, _typical(statistic), _typical(pvalue), verdict))
    return Text("\n".join([*lines, "", *_table(tests)]))
