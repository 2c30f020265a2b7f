"""The groups of series that are added up."""

from __future__ import annotations

import dataclasses
import difflib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from narwhals.dependencies import is_pandas_series

from jssm.data.column_names import key
from jssm.data.history import History
from jssm.data.labels import Labels, object_array
from jssm.data.tables import attributes, ids
from jssm.data.tables.source import Source
from jssm.data.updates.matching import id_as_text, is_labelled_series, part_as_text
from jssm.errors import InputError, InputTypeError
from jssm.typing import ArrayLike, Table

By: TypeAlias = str | Sequence[str] | Mapping[Any, Any] | ArrayLike | Table

_UNNAMED = "group"  # the column of labels that come without a name


class Groups(NamedTuple):
    """Each series' group. The groups are numbered in the order of their labels."""

    of_series: np.ndarray
    labels: np.ndarray | None  # None if all the series are one group
    names: list[str]  # of the labels' parts

    @classmethod
    def of(cls, history: History, by: By | None) -> Groups:
        """Return the groups that the argument `by` asks for."""
        if by is None:
            return cls(np.zeros(len(history), int), None, [])
        columns = _label_columns(history, by)
        numbers = []
        for name, values in columns.items():
            is_lacking = np.array([x is None or x != x for x in values.tolist()])
            if is_lacking.any():
                label = "label" if name == _UNNAMED else repr(name)
                raise InputError(
                    f"{is_lacking.sum():,} series have no {label} to be grouped by, such as "
                    f"{history.ids.item(is_lacking.argmax())!r}. Give by a label for every series."
                )
            numbers.append(_ranks(values))
        _, first_series, of_series = np.unique(
            np.column_stack(numbers), axis=0, return_index=True, return_inverse=True
        )
        parts = [values[first_series] for values in columns.values()]
        labels = list(zip(*parts, strict=True))
        ids.note_lookalikes(labels, "groups")
        return cls(of_series.ravel(), ids.for_labels(labels), list(columns))

    @property
    def size(self) -> int:
        """The number of groups."""
        return 1 if self.labels is None else len(self.labels)

    def as_series_of(self, labels: Labels) -> Labels:
        """Return labels for a table in which the groups take the place of the series."""
        return dataclasses.replace(labels, ids=self.labels, id_cols=self.names, header_names=[])

    def batches(self, wanted: np.ndarray, most_series: int) -> Iterator[list[np.ndarray]]:
        """Yield the series of the `wanted` groups in order of group, as lists of blocks.

        A list is either one block of whole groups, or all the blocks of one larger group.
        """
        order = np.flatnonzero(wanted[self.of_series])
        order = order[np.argsort(self.of_series[order], kind="stable")]
        ends = np.cumsum(np.bincount(self.of_series[order]))
        start = 0
        while start < len(order):
            end_of_first = ends[np.searchsorted(ends, start, side="right")]
            within_block = ends[ends <= start + most_series]
            stop = max(end_of_first, within_block.max(initial=0))
            yield np.array_split(order[start:stop], -(-(stop - start) // most_series))
            start = stop


def _ranks(values: np.ndarray) -> np.ndarray:
    """Number the distinct labels in their order. The labels 7 and "7" are one, as ids are."""
    texts = [part_as_text(value) for value in values.tolist()]
    label_of = dict(zip(texts, values.tolist(), strict=True))
    try:
        in_order = sorted(label_of, key=label_of.__getitem__)
    except TypeError:  # Numbers are mixed with text.
        in_order = sorted(label_of)
    rank_of = {text: rank for rank, text in enumerate(in_order)}
    return np.array([rank_of[text] for text in texts])


def _label_columns(history: History, by: By) -> dict[str, np.ndarray]:
    """Return each series' label, with a column for each of its parts."""
    labels = history.labels
    known = labels.id_columns(np.arange(len(history))) | labels.attributes
    if isinstance(by, str):
        return dict([_named(by, known)])
    if is_pandas_series(by):
        name = by.name if isinstance(by.name, str) else _UNNAMED
        if not is_labelled_series(by):
            return {name: _by_position(history, by.tolist())}
        return {name: _by_id(history, list(by.items()))}
    if isinstance(by, Mapping):
        return {_UNNAMED: _by_id(history, list(by.items()))}
    if (source := Source.of(by)) is not None:
        return _from_table(history, source)
    if not isinstance(by, Sequence) and not hasattr(by, "__array__"):
        raise InputTypeError(
            "by must name columns, or give each series' group as a dict from ids, a table or a "
            f"list; got {by!r:.60}."
        )
    given: list[Any] = (
        list(by) if isinstance(by, Sequence) else np.atleast_1d(np.asarray(by)).tolist()
    )
    are_texts = bool(given) and all(isinstance(entry, str) for entry in given)
    if are_texts and (len(given) != len(history) or all(entry in known for entry in given)):
        return dict(_named(entry, known) for entry in given)
    return {_UNNAMED: _by_position(history, given)}


def _named(name: str, known: dict[str, np.ndarray]) -> tuple[str, np.ndarray]:
    """Return a column of the fitted table, by its name in any case and spacing."""
    matches = [name] if name in known else [other for other in known if key(other) == key(name)]
    if len(matches) == 1:
        return matches[0], known[matches[0]].astype(object)
    close = difflib.get_close_matches(name, known, n=1)
    hint = (
        f" Did you mean {close[0]!r}?"
        if close
        else " If the table had that column, it varies within some series, if only in spelling."
    )
    raise InputError(
        f"by names {name!r}, but the series can be grouped only by {list(known)}: their ids, and "
        f"the table's other columns that keep one value in each series.{hint} For other groups, "
        "give by a dict from ids to groups or a list with one for each series, or use --groups."
    )


def _by_position(history: History, labels: list[Any]) -> np.ndarray:
    if len(labels) != len(history):
        raise InputError(f"by has {len(labels):,} labels, but there are {len(history):,} series.")
    return _checked(labels)


def _by_id(history: History, pairs: list[tuple[Any, Any]]) -> np.ndarray:
    """Return the label of each series, or None. Ids that the fit lacks are passed over."""
    label_of: dict[tuple[str, ...], Any] = {}
    for id_, label in pairs:
        if label_of.setdefault(id_as_text(id_), label) not in (label, None):
            raise InputError(f"by puts the series {id_!r} into two groups.")
    return _checked([label_of.get(id_as_text(id_)) for id_ in history.ids.tolist()])


def _checked(labels: list[Any]) -> np.ndarray:
    for label in labels:
        if isinstance(label, list | tuple | dict | set | np.ndarray):
            raise InputTypeError(
                f"A group's label must be one text or number, got {label!r:.60}. by goes from each "
                "series to its group, and a table can give labels of several parts."
            )
    return object_array([attributes.plain(label) for label in labels])


def _from_table(history: History, source: Source) -> dict[str, np.ndarray]:
    """Return the labels in a table of ids, whose other columns are the labels' parts."""
    id_names = list(history.labels.id_columns(np.zeros(0, int)))
    id_cols = [source.find(name, "id column") for name in id_names]
    label_cols = [column for column in source.types if column not in id_cols]
    if not label_cols or not len(source):
        raise InputError(f"The table of groups needs rows, and a column beside its ids {id_cols}.")
    row_ids, indices = ids.of_rows(source, id_cols)
    of_rows, rows = [row_ids[index] for index in indices], np.arange(len(source))
    return {
        column: _by_id(
            history, list(zip(of_rows, attributes.at_rows(source, column, rows), strict=True))
        )
        for column in label_cols
    }
