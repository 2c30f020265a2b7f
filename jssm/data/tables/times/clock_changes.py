"""What a clock change leaves in a table, which must not be taken for a sign of several series."""

from __future__ import annotations

import re

import numpy as np

from jssm.data.column_names import key
from jssm.data.tables.source import Source
from jssm.data.time import zones
from jssm.data.time.calendar import HOUR

_ZONE_HEADER = re.compile(r"(tz|timezone|zeitzone|(utc|gmt)offset|(is)?dst)(cd|code|name|flag)?")
_ZONE = re.compile(r"[A-Z]{1,3}[SD]T|[CEW]ET|MES?Z|GMT|(UTC|GMT)?[-+]\d\d:\d\d")


def names_zones(source: Source, column: str) -> bool:
    """Tell whether a column holds time zones, by its header or by values such as EDT and EST."""
    if _ZONE_HEADER.fullmatch(key(column)):
        return True
    if not source.is_text(column):
        return False
    if not _ZONE.fullmatch(str(source.frame[column][0]).strip()):
        return False
    labels = source.distinct(column).values
    # Alone, EST may be Estonia.
    return len(labels) > 1 and all(_ZONE.fullmatch(str(label)) for label in labels)


def explain_repeats(wall: np.ndarray, series: np.ndarray) -> bool:
    """Tell whether series repeat only the times that the clocks of some zone show twice."""
    order = np.lexsort((wall, series))
    wall, series = wall[order], series[order]
    continues, gaps = np.diff(series) == 0, np.diff(wall).astype(np.int64)
    is_repeat, true_gaps = continues & (gaps == 0), gaps[continues & (gaps > 0)]
    comes_thrice = (is_repeat[1:] & is_repeat[:-1]).any()
    if comes_thrice or not 0 < is_repeat.sum() < len(true_gaps) or true_gaps.min() > HOUR:
        return False
    return zones.find_with_repeated_times(wall[1:][is_repeat], wall) is not None
