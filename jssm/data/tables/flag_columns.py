"""Columns of flags beside the values, such as an OBS_STATUS that holds p for provisional."""

from __future__ import annotations

import re
from collections.abc import Sequence

from jssm.data.tables.source import Source
from jssm.data.text import publisher_marks
from jssm.notes import note

_HEADER = re.compile(
    r"(?i)((flag|footnote)s?(.?codes)?|status|symbol|qualifiers?|_cd)$|^column\d+$"
)
_FLAG = re.compile(r"[a-z]{1,3}|[A-Z]([: ,]+\w{1,3})*|\.{2,3}")  # such as "ep", "A:e" or ".."
_SHORT_WORDS = {"yes", "no", "ok"}


def flags_in(source: Source, column: str) -> list[str]:
    """Return a column's flags, if it has the name and the values of a column of flags."""
    if not _HEADER.search(column) or not source.is_text(column):
        return []
    texts = [str(value) for value in source.distinct(column).values if value is not None]
    are_flags = all(_FLAG.fullmatch(text) and text not in _SHORT_WORDS for text in texts)
    return texts if are_flags else []


def note_unused(source: Source, unused: Sequence[str]) -> None:
    """Say which of the unused columns hold flags, and what those usually mean."""
    by_column = {column: flags for column in unused if (flags := flags_in(source, column))}
    if by_column:
        every_flag = list(dict.fromkeys(flag for flags in by_column.values() for flag in flags))
        note(
            f"The flags in the column(s) {list(by_column)[:6]} change no value: "
            f"{', '.join(map(publisher_marks.explained, every_flag[:8]))}."
        )
