"""A fit as the plain data and arrays of docs/format.md, and back."""

import dataclasses
import functools

import numpy as np

from jssm import checks
from jssm.analysis.uncertainty import KINDS
from jssm.batch.job import Settings
from jssm.batch.padding import Options, survey
from jssm.batch.searches.estimates import BatchEstimate
from jssm.data.dataset import Columns, Dataset, Repeating, joined
from jssm.data.history import History
from jssm.data.labels import Labels, object_array, with_library_field
from jssm.data.tables.roles import listed
from jssm.data.time.calendar import Calendar
from jssm.distributions.transformed import BoxCox
from jssm.errors import InputError
from jssm.estimation.forms.collapsed import CollapsedForm
from jssm.estimation.problem import Problem
from jssm.estimation.status import Status
from jssm.models import description
from jssm.models.model import Model
from jssm.results.fitted import Fitted
from jssm.typing import PyTree


def describe_history(history: History) -> PyTree:
    """Return the entries that hold the data."""
    first, *later = history.pieces
    pieces = [first, joined(later)] if later else [first]
    return {
        "data": [piece.columns._asdict() | {"lengths": piece.lengths} for piece in pieces],
        "single": first.single,
        "levels": list(first.levels.items()),
        "profiles": list(first.profiles.items()),
        "labels": None if first.labels is None else _describe_labels(first.labels),
    }


def _describe_labels(labels: Labels) -> PyTree:
    """Return the fields of labels. The file format's key for `library` is "backend"."""
    fields = dataclasses.asdict(labels)
    return {"backend" if name == "library" else name: value for name, value in fields.items()}


def rebuild_history(record: PyTree) -> History:
    """Invert `describe_history`."""
    labels, pieces, count = record["labels"], [], len(record["data"][0]["lengths"])
    if labels is not None:
        fields, ids = with_library_field(_upgraded(labels)), labels["ids"]
        if ids is not None:
            ids = object_array([tuple(x) if isinstance(x, list) else x for x in list(ids)])
        fields |= {"calendar": Calendar(**fields["calendar"]), "ids": ids}
        labels = Labels(**fields)
        for array in (
            labels.stamps,
            labels.steps,
            labels.days,
            labels.days if ids is None else ids,
        ):
            _check_shape(array, count)
    profiles = {name: Repeating(*x) for name, x in record.get("profiles", ())}
    for period, by_phase, origin, _ in profiles.values():
        _check_shape(by_phase, count, round(period))
        _check_shape(origin, count)
    for piece in record["data"]:
        columns, lengths = Columns(*(piece[name] for name in Columns._fields)), piece["lengths"]
        _check_shape(lengths[lengths >= 0], count)
        columns.map(functools.partial(_check_rows, sum(lengths.tolist())))
        data = Dataset.packed(columns, lengths)
        extras = record["single"], labels, dict(record.get("levels", ())), profiles
        pieces.append(Dataset(columns, data.first, lengths, data.skipped, *extras))
    return History.of(*pieces)


def _upgraded(labels: PyTree) -> PyTree:
    """Return labels of the format's versions 1 and 2 as those of today."""
    if "id_cols" in labels:
        return labels
    labels = dict(labels)
    id_col, time_col = labels.pop("id_col"), labels.pop("time_col")
    wide = id_col is None and labels["ids"] is not None
    return labels | {
        "id_cols": listed(id_col),
        "time_cols": listed(time_col),
        "header_names": ["unique_id"] * wide,
    }


def describe(fit: Fitted) -> PyTree:
    """Return a whole fit. The filter's state is left to be found again."""
    estimate, problem = fit.estimate._asdict(), fit.problem
    estimate["status"] = np.array([status.label for status in Status])[fit.estimate.status]
    del estimate["by_shortcut"]
    return describe_history(fit.history) | {
        "model": description.describe(fit.model),
        "estimate": estimate,
        "held": problem.held,
        "pooled": problem.pooled,
        "shared": problem.shared,
        "penalised": bool(fit.options.penalty) or fit.lost_penalty,
        "pool_errors": fit.pool_errors and fit.pool_errors(),
        "dtype": fit.settings.dtype.name,
        "power": fit.transform and fit.transform.power,
        "shift": fit.transform and fit.transform.shift,
        "jacobian": fit.jacobian,
        "backend": fit.backend,
        "errors": fit.errors,
    }


def rebuild(record: PyTree, given: Model | None) -> Fitted:
    """Invert `describe`, with the model given if it is code."""
    model = description.rebuild(record["model"]) if given is None else given
    history, codes = rebuild_history(record), {status.label: status for status in Status}
    status = np.array([codes[label] for label in record["estimate"]["status"]], np.int32)
    estimate = BatchEstimate(
        **record["estimate"] | {"status": status, "by_shortcut": np.zeros(len(status), bool)}
    )
    first, parameters = history.pieces[0], model.parameters()
    if model.centring is not None:  # A file that has no centre was fitted without one.
        for name, (constraint, _) in model.centring.parameters().items():
            zeros = np.zeros((len(status), *constraint.shape), record["dtype"])
            estimate.params.setdefault(name, zeros)
    expected = parameters.keys(), model.traits.outputs, set(model.traits.regressors)
    if (estimate.params.keys(), first.outputs, first.columns.exog.keys()) != expected:
        raise (InputError if given is None else description.ModelNeededError)(
            f"The file has the parameters {list(estimate.params)}, and is not a fit of {model!r}."
        )
    for array in (status, estimate.loglik, estimate.iterations, record["jacobian"]):
        _check_shape(array, len(history))
    for name, parameter in parameters.items():
        _check_shape(estimate.params[name], len(history), *parameter.constraint.shape)
    suited = model.suited_to(
        first.columns.times is not None, first.columns.relative_var is not None
    )
    held, errors = tuple(record["held"]), record.get("pool_errors")
    problem = Problem.of(suited, record["pooled"]).holding(held, tuple(record.get("shared", ())))
    collapsed = CollapsedForm.suited_to(problem, survey(first, record["penalised"]))
    return Fitted(
        model=model,
        problem=problem.in_form(collapsed or problem.form),
        history=history,
        options=Options(fixed={name: estimate.params[name] for name in held}),
        transform=BoxCox.read("log1p" if record.get("shift") else record["power"]),
        jacobian=record["jacobian"],
        estimate=estimate,
        settings=Settings(np.dtype(record["dtype"])),
        backend=str(record.get("backend", "scan")),
        errors=checks.choice("errors", record.get("errors", "hessian"), KINDS),
        pool_errors=errors and functools.partial(tuple, errors),
        lost_penalty=record["penalised"],
    )


def _check_shape(array: np.ndarray, *shape: int) -> None:
    if array.shape != shape:
        raise InputError(f"An array has the shape {array.shape}, not {shape}.")


def _check_rows(count: int, column: np.ndarray) -> np.ndarray:
    _check_shape(column, count, *column.shape[1:])
    return column
