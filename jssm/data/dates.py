"""Dates as people write them. Each function takes a column's distinct spellings."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from jssm.data.numerals import PLAIN, Place, Style

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_CLOCK = re.compile(
    r"[t ]\s*(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(am|pm)?\s*(z|utc|[-+]\d\d:?(?:\d\d)?)?$"
)
_ORDERS = ("ymd", "dmy", "mdy")


def _year(text: str) -> int:
    if len(text) not in (2, 4):
        raise ValueError(text)
    return int(text) if len(text) == 4 else int(text) + (2000 if int(text) < 69 else 1900)


def _day(text: str, order: str) -> datetime.date:
    """Read a date. `order` matters only where the text does not settle it."""
    if match := re.fullmatch(r"(\d{4})[-/ ]?q([1-4])|q([1-4])[-/ ]?(\d{4})", text):
        return datetime.date(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)
    if match := re.fullmatch(r"(\d{4})-?w(\d\d?)", text):
        return datetime.date.fromisocalendar(int(match[1]), int(match[2]), 1)
    if match := re.fullmatch(r"(1[6-9]\d\d|2[01]\d\d)m?(\d\d)(\d\d)?|(\d{4})m(\d)", text):
        return datetime.date(
            int(match[1] or match[4]), int(match[2] or match[5]), int(match[3] or 1)
        )
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", text)
    if re.search(r"[^-/.,\sa-z\d]", text):
        raise ValueError(text)
    digits, words = re.findall(r"\d+", text), re.findall(r"[a-z]+", text)
    if words:
        (month,) = (
            i + 1
            for i, name in enumerate(_MONTHS)
            if len(words[0]) >= 3 and [name[: len(words[0])]] == words
        )
        if len(digits) == 1:
            return datetime.date(_year(digits[0]), month, 1)
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
        return datetime.date(_year(year), month, int(day))
    if len(digits) == 2:
        year, month_text = sorted(digits, key=len, reverse=True)
        return datetime.date(_year(year * (len(year) == 4)), int(month_text), 1)
    parts = dict(zip("ymd" if digits and len(digits[0]) == 4 else order, digits, strict=True))
    return datetime.date(_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def _moment(text: str, order: str) -> tuple[datetime.datetime, int | None] | None:
    """Return the wall-clock time, and the minutes by which it is ahead of UTC if that is given."""
    text, time, offset = text.translate(PLAIN).strip().lower(), datetime.timedelta(), None
    if clock := _CLOCK.search(text):
        hour, minute, second, half, zone = clock.groups()
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        time = datetime.timedelta(
            hours=hours, minutes=int(minute), seconds=float((second or "0").replace(",", "."))
        )
        if hours > 24 or int(minute) > 59:
            return None
        if zone:
            size = re.sub(r"\D", "", zone).ljust(4, "0")
            offset = (60 * int(size[:2]) + int(size[2:])) * (-1 if zone[0] == "-" else 1)
        text = text[: clock.start()]
    try:
        return datetime.datetime.combine(
            _day(text.strip(" ,"), order), datetime.time()
        ) + time, offset
    except (ValueError, OverflowError):
        return None


def is_date(text: str) -> bool:
    """Tell whether some order of day, month and year reads `text`."""
    return any(_moment(text, order) for order in _ORDERS)


def packed_dates(texts: Sequence[str]) -> bool:
    """Tell whether whole numbers are dates such as 202001 or 20200131."""
    return all(re.fullmatch(r"\d{6}|\d{8}", text.strip()) and is_date(text) for text in texts)


def dates(texts: Sequence[str], style: Style, place: Place) -> tuple[np.ndarray, np.ndarray | None]:
    """Return wall-clock times under the one order that suits them all, and any UTC offsets."""
    if style.date_order not in (None, *_ORDERS):
        raise ValueError(
            f"--date-order must be one of {', '.join(_ORDERS)}; got {style.date_order!r}."
        )
    # A year of two digits comes first only if the user says so.
    orders = (
        [style.date_order]
        if style.date_order
        else ["dmy"]
        if "." in texts[0][:3]
        else ["dmy", "mdy"]
    )
    if all(re.match(r"\s*\d{4}", text) for text in texts):
        orders = ["ymd"]
    readings = [[_moment(text, order) for text in texts] for order in orders]
    whole = [[x for x in reading if x] for reading in readings if None not in reading]
    if not whole:
        i = min(readings, key=lambda reading: reading.count(None)).index(None)
        problem = "has another order than the other dates" if is_date(texts[i]) else "is not a date"
        raise ValueError(f"{texts[i]!r} in {place(i)} {problem}. Write dates as 2020-01-31.")
    for i, (one, other) in enumerate(zip(whole[0], whole[-1], strict=True)):
        if one != other:
            raise ValueError(
                f"{texts[i]!r} in {place(i)} could be {one[0]:%d %B} or {other[0]:%d %B}, and no "
                "other "
                "date tells which. Settle it with --date-order dmy or --date-order mdy."
            )
    wall, offsets = zip(*whole[0], strict=True)
    if None in offsets and any(offset is not None for offset in offsets):
        i = offsets.index(None)
        raise ValueError(f"{texts[i]!r} in {place(i)} has no UTC offset, but other times have one.")
    return np.array(wall, "M8[us]"), None if None in offsets else np.array(offsets, "m8[m]")
