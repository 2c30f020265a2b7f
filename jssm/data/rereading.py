"""The data of some series as a whole again, read as the first data were and matched to those."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jssm.data import reading
from jssm.data.dataset import Dataset
from jssm.data.history import History
from jssm.data.labels import Labels
from jssm.data.reading import Extras
from jssm.data.tables.layout import Needs
from jssm.data.tables.regressors import Wanted
from jssm.data.tables.roles import Roles
from jssm.data.tables.source import Source
from jssm.data.updates.matching import id_as_text
from jssm.errors import InputError
from jssm.notes import note
from jssm.typing import ArrayLike, Table

_NAMED_IDS = 5  # in a note
# Data with less than this share of the earlier steps are taken for new rows, given by mistake.
_LEAST_SHARE = 0.25


class Reread(NamedTuple):
    """A packed dataset, and the number that each of its series had before, or -1 if it is new."""

    data: Dataset
    earlier: np.ndarray

    def of_earlier(self, values: np.ndarray, if_new: float) -> np.ndarray:
        """Return an array over the earlier series as one over these."""
        return np.where(self.earlier >= 0, values[self.earlier].T, if_new).T


def reread(history: History, y: ArrayLike | Table, extras: Extras) -> Reread:
    """Read a table or arrays that take the place of a history, and note what series differ."""
    found = _read_and_matched(history, y, extras)
    is_matched = found.earlier >= 0
    now, before = (
        found.data.lengths[is_matched].sum(),
        history.lengths[found.earlier[is_matched]].sum(),
    )
    if now < _LEAST_SHARE * before:
        raise InputError(
            f"The data have {now:,} steps of the series of which the fit holds {before:,}. refit "
            "takes all the data, and would lose the rest. Take new rows in first, by update or "
            "--new-rows. To use only these, make a new fit."
        )
    return found


def _read_and_matched(history: History, y: ArrayLike | Table, extras: Extras) -> Reread:
    first, source = history.pieces[0], Source.of(y)
    needs = Needs(first.outputs, Wanted.of(first))
    if first.labels is None:
        data = reading.read(y, needs, extras)
        if len(data) != len(history):
            raise InputError(
                f"y has {len(data):,} series, but the fit has {len(history):,}. It was made from "
                "arrays, so its series are matched by position. A table's ids would match others."
            )
        return Reread(_like(data, first), np.arange(len(data)))
    if source is None:
        raise InputError("The fit was made from a table, so y must be one too, to match its ids.")
    if extras.relative_var is None:
        extras = extras._replace(relative_var=first.labels.variance_col)
    data = _like(reading.read(source, needs, extras, _roles(first.labels, source)), first)
    return Reread(data, _matched(history, History.of(data)))


def _roles(labels: Labels, source: Source) -> Roles:
    """Return the roles that the first table's columns had. The layout may have changed since."""

    def if_present(names: list[str]) -> list[str] | None:
        return names if names and all(map(source.lookup, names)) else None

    if ids := if_present(labels.id_cols + labels.header_names):
        targets = None if labels.header_names else if_present(labels.targets)
    else:  # In a wide table without ids, any further column is a new series.
        ids = if_present(labels.id_cols)
        targets = if_present(labels.targets) if ids or not labels.header_names else None
    # The holidays of a business calendar are found from the dates, which now reach further.
    calendar = labels.calendar
    freq = "uneven" if not calendar.even else None if calendar.holidays else calendar
    return Roles(ids, if_present(labels.time_cols), targets, freq if labels.time_cols else None)


def _like(data: Dataset, first: Dataset) -> Dataset:
    """Return data that have the columns of the first ones, or refuse them."""
    for name in ("times", "relative_var"):
        had, has = (getattr(x.columns, name) is not None for x in (first, data))
        if had != has:
            remedy = "Give it again." if had else "Leave it out, or call jssm.fit."
            raise InputError(f"{name} must be given exactly if the fit had it. {remedy}")
    return dataclasses.replace(data, single=data.single or (first.single and len(data) == 1))


def _matched(before: History, now: History) -> np.ndarray:
    """Return the earlier number of each series, and note those that came and went."""
    if before.labels.ids is None and len(now) == 1:
        return np.zeros(1, int)
    number_of = {id_as_text(id_): number for number, id_ in enumerate(before.ids.tolist())}
    earlier = np.array([number_of.get(id_as_text(id_), -1) for id_ in now.ids.tolist()])
    if before.labels.ids is None or now.labels.ids is None:
        earlier[:] = -1
    absent = np.setdiff1d(np.arange(len(before)), earlier)
    if len(absent) > 0:
        note(
            f"{_listed(before.ids[absent])} are absent from the table, and are left out of the fit."
        )
    if (earlier < 0).any():
        note(f"{_listed(now.ids[earlier < 0])} are new, and are fitted afresh.")
    return earlier


def _listed(ids: np.ndarray) -> str:
    names = ", ".join(map(repr, ids[:_NAMED_IDS].tolist()))
    return f"{len(ids):,} series ({names}{', ...' if len(ids) > _NAMED_IDS else ''})"


def changed_share(before: Dataset, now: Reread) -> np.ndarray:
    """Return the values that were added, dropped or changed, over those that stayed the same.

    A series that kept none gets infinity. Both datasets must be on one scale.
    """
    data, old = now.data, before.subset(now.earlier.clip(0))
    lead = np.zeros(len(data), int)  # the steps by which the earlier series begins first
    if data.labels is not None and old.labels is not None and data.columns.times is None:
        calendar, series = data.labels.calendar, np.arange(len(data))
        starts = (
            calendar.coordinate(x.times(series, 0 * series)) for x in (old.labels, data.labels)
        )
        lead, _ = calendar.steps_between(*starts)
    common = np.minimum(old.lengths - lead.clip(0), data.lengths + lead.clip(max=0)).clip(0)
    old, new = old.window(lead.clip(0), common), data.window(-lead.clip(max=0), common)
    old_places, new_places = old.places(), new.places()

    def same(old_column: np.ndarray, new_column: np.ndarray) -> np.ndarray:
        return old_column[old_places] == new_column[new_places]

    is_same = same(old.columns.y, new.columns.y)
    for name, column in new.columns.exog.items():
        is_same = (is_same.T & same(old.columns.exog[name], column)).T
    kept = Dataset.packed(new.columns, common).total(is_same) * (now.earlier >= 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        others = before.observed()[now.earlier] + data.observed() - 2 * kept
        return np.where(kept > 0, others / kept, np.inf)
