"""An automatic fit as the plain data and arrays of docs/format.md, and back."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

from jssm.data.history import History
from jssm.forecasting.auto.members import Member
from jssm.forecasting.auto.pool import Dropped, Pool
from jssm.forecasting.auto.preparation import Seasons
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


def describe(saved: Saved) -> dict[str, PyTree]:
    """Return the content of a file."""
    return {
        "fit": records.describe_history(saved.history),
        "members": [_describe_member(member) for member in saved.pool.members],
        "dropped": saved.pool.dropped,
        "status": saved.pool.status,
        "periods": saved.seasons.periods,
        "nonnegative": saved.nonnegative,
        "by_orders": saved.by_orders,
    }


def rebuild(content: dict[str, PyTree]) -> Saved:
    """Invert `describe`. The files of early releases lack some of the entries."""
    history = records.rebuild_history(content["fit"])
    members = [_rebuild_member(entry, history) for entry in content["members"]]
    dropped = [Dropped(*entry) for entry in content.get("dropped", ())]
    return Saved(
        history,
        Pool(members, dropped, content["status"]),
        Seasons(tuple(content.get("periods", history.labels.calendar.seasons))),
        nonnegative=content.get("nonnegative", False),
        by_orders=content.get("by_orders", False),
    )


def _describe_member(member: Member) -> PyTree:
    """Return a member without its labels, which follow from those of the whole batch."""
    return {
        "fit": records.describe(record_of(member.fit)) | {"labels": None},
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
