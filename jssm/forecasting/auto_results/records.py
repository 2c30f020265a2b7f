"""An automatic fit as the plain data and arrays of docs/format.md, and back."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jssm.data.history import Changes, History
from jssm.errors import InputError
from jssm.forecasting.auto.calibration import Calibration, Form
from jssm.forecasting.auto.cleaning.risks import Risks
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto.pool import Dropped, Pool
from jssm.forecasting.auto.seasons import Seasons
from jssm.forecasting.auto_results import shared_columns
from jssm.models import description
from jssm.results import records
from jssm.results.fit import Fit, record_of
from jssm.typing import PyTree


class Saved(NamedTuple):
    """The fields of an `AutoFit` that a file holds."""

    history: History
    pool: Pool
    seasons: Seasons
    nonnegative: bool
    by_orders: bool
    changes: Changes | None
    earlier_risks: Risks | None


def describe(saved: Saved) -> dict[str, PyTree]:
    """Return the content of a file."""
    members = [_describe_member(member) for member in saved.pool.members]
    fits = [member["fit"] for member in members]
    return {
        "fit": _with_columns(shared_columns.narrowest, records.describe_history(saved.history)),
        "members": members,
        "shared": shared_columns.shared(saved.history.whole, saved.pool.members, fits),
        "dropped": saved.pool.dropped,
        "status": saved.pool.status,
        "calibration": _describe_calibration(saved.pool.calibrations),
        "periods": saved.seasons.periods,
        "nonnegative": saved.nonnegative,
        "by_orders": saved.by_orders,
        "changes": records.describe_changes(saved.changes),
        "earlier_risks": None if saved.earlier_risks is None else saved.earlier_risks._asdict(),
    }


def rebuild(content: dict[str, PyTree]) -> Saved:
    """Invert `describe`. The files of early releases lack some of the entries."""
    history = records.rebuild_history(_with_columns(lambda x: x.astype(float), content["fit"]))
    if "shared" in content:
        shared_columns.expand(history.whole, content["shared"], content["members"])
    members = [_rebuild_member(entry, history) for entry in content["members"]]
    dropped = [Dropped(*entry) for entry in content.get("dropped", ())]
    return Saved(
        history,
        Pool(members, dropped, content["status"], _rebuild_calibration(content, len(history))),
        Seasons(tuple(content.get("periods", history.labels.calendar.seasons))),
        nonnegative=content.get("nonnegative", False),
        by_orders=content.get("by_orders", False),
        changes=records.rebuild_changes(content.get("changes"), history),
        earlier_risks=Risks(**content["earlier_risks"]) if content.get("earlier_risks") else None,
    )


def _with_columns(convert: Callable[[np.ndarray], np.ndarray], history: PyTree) -> PyTree:
    """Return a described history whose values and regressors have been converted."""
    pieces = [
        piece
        | {
            "y": convert(piece["y"]),
            "exog": {name: convert(x) for name, x in piece["exog"].items()},
        }
        for piece in history["data"]
    ]
    return history | {"data": pieces}


def _describe_calibration(calibration: Calibration) -> PyTree:
    return calibration._asdict() | {"risks": calibration.risks._asdict()}


def _rebuild_calibration(content: dict[str, PyTree], count: int) -> Calibration | None:
    if "calibration" not in content:
        return None
    fields = content["calibration"]
    calibration = Calibration(**fields | {"risks": Risks(**fields["risks"])})
    shapes = (jax.tree.map(np.shape, x) for x in (calibration, Calibration.blank(count)))
    if next(shapes) != next(shapes) or not np.isin(calibration.form, list(Form)).all():
        raise InputError("The calibration does not suit the series.")
    return calibration


def _describe_member(member: Member) -> PyTree:
    """Return a member without its labels, which follow from those of the whole batch."""
    return {
        "fit": records.describe(dataclasses.replace(record_of(member.fit), changes=None))
        | {"labels": None},
        "rows": member.rows,
        "weights": member.weights,
        "model": description.describe(member.model),
    }


def _rebuild_member(entry: PyTree, history: History) -> Member:
    rows, labels = entry["rows"], history.pieces[0].labels
    label_fields = None
    if labels is not None:
        # A member holds only each series' last steps, so its labels count from a later one.
        lengths = sum(piece["lengths"] for piece in entry["fit"]["data"])
        labels, cut_off = labels.subset(rows), history.lengths[rows] - lengths
        label_fields = dataclasses.asdict(dataclasses.replace(labels, steps=labels.steps - cut_off))
    fit = Fit(records.rebuild(entry["fit"] | {"labels": label_fields}, None))
    return Member(fit, rows, entry["weights"], description.rebuild(entry.get("model")))
