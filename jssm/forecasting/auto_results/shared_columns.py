"""The members' data in a saved automatic result, which holds each series' columns only once.

Every member has a copy of its series' values and regressors. In a file, such a column gives way to
a reference: to the data that were given, to those data after cleaning, or to a store of stretches
that the members share. docs/format.md has the details.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jssm import memory
from jssm.data.dataset import Dataset, packed_starts
from jssm.distributions.transformed import BoxCox
from jssm.errors import InputError
from jssm.forecasting.auto.members import Member
from jssm.typing import PyTree

_GIVEN, _CLEANED = "given", "cleaned"
_TYPES = "uint8", "float32", "float64"
# Stretches that may be the same are found by so many of their last values.
_KEY_VALUES = 8


def shared(whole: Dataset, members: Sequence[Member], fits: Sequence[PyTree]) -> PyTree:
    """Put references into the members' described `fits`, and return what those refer to."""
    cleaned = whole.columns.y.copy()
    # The members without logs come last, since they hold the very values.
    for member in sorted(members, key=lambda member: member.fit.transform is None):
        own, transform = member.fit.history.whole, member.fit.transform
        places = _last_places(whole, member.rows, own.lengths)
        if transform is None:
            cleaned[places] = own.columns.y
        else:
            differs = ~_are_same(transform.apply(cleaned[places]), own.columns.y)
            cleaned[places[differs]] = transform.undo(own.columns.y[differs])

    stores = {dtype: _Store(dtype) for dtype in _TYPES}
    for member, fit in zip(members, fits, strict=True):
        for piece, sources in _pieces(fit, whole, cleaned, member.rows):
            for columns, name, reference, source in _columns(piece, sources):
                if source is not None and _are_same(source, columns[name]).all():
                    columns[name] = reference
                else:
                    columns[name] = _stored(stores, columns[name], piece["lengths"])
        fit["profiles"] = [
            (name, profile._replace(by_phase=_stored_rows(stores, profile.by_phase)))
            for name, profile in fit["profiles"]
        ]
    places = np.flatnonzero(~_are_same(cleaned, whole.columns.y))
    changes = {"places": places, "values": cleaned[places]}
    return {_CLEANED: changes} | {name: store.values() for name, store in stores.items()}


def expand(whole: Dataset, sources: PyTree, entries: Sequence[PyTree]) -> None:
    """Invert `shared`: put the columns back into the fits of the members' entries."""
    cleaned = whole.columns.y.copy()
    cleaned[sources[_CLEANED]["places"]] = sources[_CLEANED]["values"]
    memory.require("The result", "Load it on a larger machine.", sum(map(_floats, entries)))
    for entry in entries:
        fit, rows = entry["fit"], entry["rows"]
        for piece, candidates in _pieces(fit, whole, cleaned, rows):
            for columns, name, reference, source in _columns(piece, candidates):
                is_stored = columns[name] != reference
                columns[name] = (
                    _read(sources, columns[name], piece["lengths"]) if is_stored else source
                )
        for _, profile in fit["profiles"]:
            period, reference = profile[:2]
            by_phase = _read(sources, reference, np.full(len(rows), round(period)))
            profile[1] = by_phase.reshape(len(rows), -1)


def narrowest(column: np.ndarray) -> np.ndarray:
    """Return a column in the smallest type that holds all its values exactly."""
    with np.errstate(over="ignore", invalid="ignore"):
        narrowed = (column.astype(dtype) for dtype in _TYPES)
        return next(x for x in narrowed if _are_same(x, column).all())


def _floats(entry: PyTree) -> int:
    """Count the numbers that a member's columns and profiles will hold."""
    fit = entry["fit"]
    steps = sum(sum(x["lengths"].tolist()) * (len(x["exog"]) + 2) for x in fit["data"])
    return steps + len(entry["rows"]) * sum(round(profile[0]) for _, profile in fit["profiles"])


class _Sources(NamedTuple):
    """What the columns of one piece of a member's data may equal."""

    y: np.ndarray  # cleaned, and on the member's scale
    times: np.ndarray | None
    exog: dict[str, np.ndarray]


def _pieces(
    fit: PyTree, whole: Dataset, cleaned: np.ndarray, rows: np.ndarray
) -> Iterator[tuple[PyTree, _Sources]]:
    """Yield each piece of a member's data. Together they are the last steps of its series."""
    transform = BoxCox.read("log1p" if fit["shift"] else fit["power"])
    remaining = sum(piece["lengths"] for piece in fit["data"])
    for piece in fit["data"]:
        lengths = piece["lengths"]
        if not ((lengths >= 0) & (lengths <= remaining) & (remaining <= whole.lengths[rows])).all():
            raise InputError("A model has more steps than its series.")
        places = whole.subset(rows).window(whole.lengths[rows] - remaining, lengths).places()
        remaining = remaining - lengths
        given = whole.columns.map(operator.itemgetter(places))
        y = cleaned[places] if transform is None else transform.apply(cleaned[places])
        yield piece, _Sources(y, given.times, given.exog)


def _columns(
    piece: PyTree, sources: _Sources
) -> Iterator[tuple[dict[str, PyTree], str, str, np.ndarray | None]]:
    """Yield where each column of a piece lies, with the reference and the values it may have."""
    yield piece, "y", _CLEANED, sources.y
    if piece["times"] is not None:
        yield piece, "times", _GIVEN, sources.times
    piece["exog"] = dict(piece["exog"])  # The member itself keeps its own.
    for name in piece["exog"]:
        yield piece["exog"], name, _GIVEN, sources.exog.get(name)


def _last_places(whole: Dataset, rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return whole.subset(rows).window(whole.lengths[rows] - lengths, lengths).places()


def _are_same(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (one == other) | (np.isnan(one) & np.isnan(other))


class _Store:
    """Stretches of values, end to end. One that equals the end of another is not held again."""

    def __init__(self, dtype: str) -> None:
        self._dtype = dtype
        self._bytes = 0
        # The byte at which each stretch ends; and for some last values, the longest that has them.
        self._ends: dict[bytes, int] = {b"": 0}
        self._longest: dict[bytes, bytes] = {}

    def add(self, column: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Take in the series of a packed column, and return where each begins."""
        starts, begins = packed_starts(lengths), np.zeros(len(lengths), int)
        for i in np.argsort(-lengths, kind="stable").tolist():
            stretch = column[starts[i] : starts[i] + lengths[i]].tobytes()
            key = stretch[-_KEY_VALUES * column.itemsize :]
            longest = self._longest.get(key, b"")
            holder = longest if longest.endswith(stretch) else stretch
            if holder not in self._ends:
                self._bytes = self._ends[holder] = self._bytes + len(holder)
                self._longest[key] = max(longest, holder, key=len)
            begins[i] = (self._ends[holder] - len(stretch)) // column.itemsize
        return begins

    def values(self) -> np.ndarray:
        """Return all that is held."""
        return np.frombuffer(b"".join(self._ends), self._dtype)


def _stored(stores: dict[str, _Store], column: np.ndarray, lengths: np.ndarray) -> PyTree:
    """Put a column into the narrowest store that holds it exactly, and return its reference."""
    column = narrowest(column)
    return {"store": column.dtype.name, "first": stores[column.dtype.name].add(column, lengths)}


def _stored_rows(stores: dict[str, _Store], matrix: np.ndarray) -> PyTree:
    return _stored(stores, matrix.ravel(), np.full(len(matrix), matrix.shape[1]))


def _read(sources: PyTree, reference: PyTree, lengths: np.ndarray) -> np.ndarray:
    shifts = reference["first"] - packed_starts(lengths)
    places = np.arange(lengths.sum()) + np.repeat(shifts, lengths)
    return sources[reference["store"]][places].astype(float)
