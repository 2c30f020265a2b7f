"""A fit as the plain data and arrays of docs/format.md, and back."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from jssm import checks
from jssm.analysis.uncertainty import KINDS
from jssm.batch.job import Settings
from jssm.batch.padding import Options, survey
from jssm.batch.searches.estimates import BatchEstimate
from jssm.data.dataset import Columns, Dataset, Repeating, joined
from jssm.data.history import Changes, History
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
from jssm.results.fitted import Fitted, with_centre
from jssm.typing import PyTree


def describe_history(history: History) -> PyTree:
    """Return the entries that hold the data."""
    first, *later = history.pieces  # The data that were fitted stay apart from the updates.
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
    fields["attributes"] = list(labels.attributes.items())  # A user's text is never a key.
    return {"backend" if name == "library" else name: value for name, value in fields.items()}


def rebuild_history(record: PyTree) -> History:
    """Invert `describe_history`."""
    count = len(record["data"][0]["lengths"])
    labels = None if record["labels"] is None else _rebuild_labels(record["labels"], count)
    levels = dict(record.get("levels", ()))
    profiles = {name: Repeating(*fields) for name, fields in record.get("profiles", ())}
    for profile in profiles.values():
        _check_shape(profile.by_phase, count, round(profile.period))
        _check_shape(profile.origin, count)
    pieces = [
        dataclasses.replace(
            _rebuild_piece(piece, count),
            single=record["single"],
            labels=labels,
            levels=levels,
            profiles=profiles,
        )
        for piece in record["data"]
    ]
    return History.of(*pieces)


def _rebuild_piece(record: PyTree, count: int) -> Dataset:
    lengths = record["lengths"]
    _check_shape(lengths, count)
    if not (lengths >= 0).all():
        raise InputError("A series has a negative length.")
    columns = Columns(*(record[name] for name in Columns._fields))
    rows = sum(lengths.tolist())  # Python's integers cannot overflow.
    return Dataset.packed(columns.map(functools.partial(_with_rows, rows)), lengths)


def _rebuild_labels(record: PyTree, count: int) -> Labels:
    fields, ids = with_library_field(_upgraded(record)), record["ids"]
    if ids is not None:
        # An id of several columns is a tuple, which JSON holds as a list.
        ids = object_array([tuple(x) if isinstance(x, list) else x for x in list(ids)])
        _check_shape(ids, count)
    attributes = {name: object_array(x) for name, x in dict(record.get("attributes", ())).items()}
    fields |= {"calendar": Calendar(**fields["calendar"]), "ids": ids, "attributes": attributes}
    labels = Labels(**fields)
    for array in (labels.stamps, labels.steps, labels.days, *attributes.values()):
        _check_shape(array, count)
    return labels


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
        "header_names": ["unique_id"] if wide else [],
    }


def describe_changes(changes: Changes | None) -> PyTree:
    """Return what the latest update did, if that is known in full."""
    return None if changes is None or changes.steps is None else changes._asdict()


def rebuild_changes(record: PyTree, history: History) -> Changes | None:
    """Invert `describe_changes`."""
    if record is None:
        return None
    changes = Changes(**record)
    for array in record.values():
        _with_rows(len(changes.series), array)
    if (record["steps"] >= history.lengths[changes.series]).any():
        raise InputError("A row of the latest update lies after its series' end.")
    return changes


def describe(fit: Fitted) -> PyTree:
    """Return a whole fit. The filter's last state is left out, since it can be found again."""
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
        "pool_errors": None if fit.pool_errors is None else fit.pool_errors(),
        "dtype": fit.settings.dtype.name,
        "power": None if fit.transform is None else fit.transform.power,
        "shift": None if fit.transform is None else fit.transform.shift,
        "jacobian": fit.jacobian,
        "backend": fit.backend,
        "errors": fit.errors,
        "changes": describe_changes(fit.changes),
    }


def rebuild(record: PyTree, given: Model | None) -> Fitted:
    """Invert `describe`, with the model given if it is code."""
    model = description.rebuild(record["model"]) if given is None else given
    history = rebuild_history(record)
    first, estimate = history.pieces[0], _rebuild_estimate(record, model)
    suits_model = (
        estimate.params.keys() == model.parameters().keys()
        and first.outputs == model.traits.outputs
        and first.columns.exog.keys() == set(model.traits.regressors)
    )
    if not suits_model:
        # The file is damaged if it gave the model itself. Otherwise the user gave a wrong one.
        error = InputError if given is None else description.ModelNeededError
        raise error(
            f"The file has the parameters {list(estimate.params)}, and is not a fit of {model!r}."
        )
    for array in (estimate.status, estimate.loglik, estimate.iterations, record["jacobian"]):
        _check_shape(array, len(history))
    for name, parameter in model.parameters().items():
        _check_shape(estimate.params[name], len(history), *parameter.constraint.shape)

    suited = model.suited_to(
        first.columns.times is not None, first.columns.relative_var is not None
    )
    held, pool_errors = tuple(record["held"]), record.get("pool_errors")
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
        # A partial, unlike a lambda, can be pickled.
        pool_errors=None if pool_errors is None else functools.partial(tuple, pool_errors),
        changes=rebuild_changes(record.get("changes"), history),
        lost_penalty=record["penalised"],
    )


def _rebuild_estimate(record: PyTree, model: Model) -> BatchEstimate:
    codes = {status.label: status for status in Status}
    status = np.array([codes[label] for label in record["estimate"]["status"]], np.int32)
    fields = {"changed_share": np.full(len(status), np.inf)} | record["estimate"]
    fields |= {"status": status, "by_shortcut": np.zeros(len(status), bool)}
    estimate = BatchEstimate(**fields)
    _check_shape(estimate.changed_share, len(status))
    return with_centre(model, estimate)


def _check_shape(array: np.ndarray, *shape: int) -> None:
    if array.shape != shape:
        raise InputError(f"An array has the shape {array.shape}, not {shape}.")


def _with_rows(count: int, column: np.ndarray) -> np.ndarray:
    """Return a column, once it is known to have so many rows."""
    _check_shape(column, count, *column.shape[1:])
    return column
