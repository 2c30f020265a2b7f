"""Labels that stand only on the first of their rows, as in an outline."""

import dataclasses
import itertools

import narwhals.stable.v2 as nw

from jssm.data.column_names import TIME_NAMES, key
from jssm.data.files.structure.cells import is_data
from jssm.data.notes import note
from jssm.data.tables import reports
from jssm.data.tables.source import Source
from jssm.data.tables.times.time_parts import PART_OF

_MOST_LABELS = 8  # columns


def with_labels_repeated(source: Source) -> Source:
    """Fill the first columns downwards, where a label stands only on the first of its rows."""
    names, sparse = list(source.types)[:4], []
    for name in names[:-1]:
        absent = source.absent(name)
        if len(absent) < 4 or absent[0] or absent.mean() < 0.5:
            break
        sparse.append(name)
    if not sparse or len(source.types) < len(sparse) + 2:
        return source
    after = names[len(sparse)]
    if source.kind(after) != "date" and key(after) not in (*TIME_NAMES, *PART_OF):
        return source
    # They are labels only if the times begin again under a new one.
    if source.frame[after].drop_nulls().is_unique().all():
        return source
    note(f"An empty cell in {sparse} repeats the label above it.")
    filled = source.frame.with_columns(nw.col(sparse).fill_null(strategy="forward"))
    return dataclasses.replace(source, frame=filled)


def with_outer_labels_repeated(source: Source) -> Source:
    """Fill the outer labels downwards, if the rows of a report cannot be told apart without."""
    names = list(itertools.islice(source.types, _MOST_LABELS + 3))
    labels = list(itertools.takewhile(lambda name: not is_data(name), names))
    times = names[len(labels) : len(labels) + 3]
    if len(labels) < 2 or len(source) < 2 or not reports.is_time_header(times):
        return source
    outer = [name for name in labels[:-1] if source.absent(name).any()]
    if not outer or any(source.absent(name)[0] for name in outer):
        return source
    filled = source.frame.with_columns(nw.col(outer).fill_null(strategy="forward"))
    # A row with no inner label is a caption or a total, and may repeat.
    named = filled.select(labels).drop_nulls(labels[-1])
    if not named.drop(outer).is_duplicated().any() or named.is_duplicated().any():
        return source
    note(f"An empty cell in {outer} repeats the label above it.")
    return dataclasses.replace(source, frame=filled)
