"""Dates as people write them. Each function takes a column's distinct spellings."""

import datetime
import functools
import re
from collections.abc import Sequence

import numpy as np

from jssm.data.calendar import DAY, Calendar
from jssm.data.notes import note
from jssm.data.numerals import PLAIN, Place, Style

_CLOCK = re.compile(
    r"(?:^|[t ])\s*(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?"
    r"\s*(am|pm)?\s*(z|utc|[-+]\d\d:?(?:\d\d)?)?$"
)
ORDERS = ("ymd", "dmy", "mdy")
_LONGEST = 60  # characters


def of_week(year: int, week: int, from_sunday: bool = False) -> datetime.date:
    """Return a week's first day. Week 1 holds 4 January, as in ISO's weeks and America's."""

    def first(year: int) -> datetime.date:
        fourth = datetime.date(year, 1, 4)
        return fourth - datetime.timedelta((fourth.weekday() + from_sunday) % 7)

    if not 1 <= week <= (first(year + 1) - first(year)).days // 7:
        raise ValueError(f"{year} has no week {week}")
    return first(year) + datetime.timedelta(weeks=week - 1)


def _year(text: str) -> int:
    if len(text) not in (2, 4):
        raise ValueError(text)
    return int(text) if len(text) == 4 else int(text) + (2000 if int(text) < 69 else 1900)


def _in_words(text: str) -> datetime.date:
    """Read a date whose month is named. It must have a year."""
    from dateutil import parser

    if match := re.fullmatch(r"([a-z]+)[-/.' ]*(\d\d)", text):  # Jan-20, as spreadsheets show
        text = f"{match[1]} {_year(match[2])}"
    one, other = (
        parser.parse(text, default=datetime.datetime(y, m, 1), ignoretz=True)
        for y, m in ((4, 1), (8, 3))
    )
    if one != other or one.year < 100:
        raise ValueError(text)
    return one.date()


@functools.lru_cache(maxsize=4096)
def _day(text: str, order: str) -> datetime.date:
    """Read a date. `order` matters only where the text does not settle it."""
    if match := re.fullmatch(r"(\d{4})[-/ ]?q([1-4])|q([1-4])[-/ ]?(\d{4})", text):
        return datetime.date(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)
    if match := re.fullmatch(r"(\d{4})[-/ ]?w(\d\d?)", text):
        return of_week(int(match[1]), int(match[2]))
    if match := re.fullmatch(r"(1[6-9]\d\d|2[01]\d\d)m?(\d\d)(\d\d)?|(\d{4})m(\d)", text):
        return datetime.date(
            int(match[1] or match[4]), int(match[2] or match[5]), int(match[3] or 1)
        )
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,?", "", text).strip()
    digits = re.findall(r"\d+", text)
    if not digits or re.search(r"[^-/.,'\sa-z\d]", text):
        raise ValueError(text)
    if re.search("[a-z]", text):
        return _in_words(text)
    if len(digits) == 2:
        year, month = sorted(digits, key=len, reverse=True)
        return datetime.date(_year(year * (len(year) == 4)), int(month), 1)
    parts = dict(zip("ymd" if len(digits[0]) == 4 else order, digits, strict=True))
    return datetime.date(_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def clock(text: str) -> tuple[str, datetime.timedelta, int | None]:
    """Split off any time of day, and the minutes by which it is ahead of UTC if they are given."""
    text = text.translate(PLAIN).strip().lower()
    if len(text) > _LONGEST or not (match := _CLOCK.search(text)):
        return text, datetime.timedelta(), None
    hour, minute, second, half, zone = match.groups()
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    if hours > 24 or int(minute) > 59:
        return text, datetime.timedelta(), None
    seconds, size = (
        float((second or "0").replace(",", ".")),
        re.sub(r"\D", "", zone or "").ljust(4, "0"),
    )
    offset = (60 * int(size[:2]) + int(size[2:])) * (-1 if zone[0] == "-" else 1) if zone else None
    time = datetime.timedelta(hours=hours, minutes=int(minute), seconds=seconds)
    return text[: match.start()].strip(" ,"), time, offset


def _moment(text: str, order: str) -> tuple[datetime.datetime, int | None] | None:
    """Return the wall-clock time and any offset, or None."""
    day, time, offset = clock(text)
    try:
        return datetime.datetime.combine(
            _day(day[:_LONGEST], order), datetime.time()
        ) + time, offset
    except (ValueError, ArithmeticError):
        return None


def is_date(text: str) -> bool:
    """Tell whether some order of day, month and year reads `text`."""
    return any(_moment(text, order) for order in ORDERS)


def month(text: str) -> int | None:
    """Return the number of a month's English name, or of a quarter's first month."""
    found = (
        _moment(f"{text} 2000", "ymd") if re.fullmatch(r"(?i)[a-z]{3,9}\.?|q[1-4]", text) else None
    )
    return found[0].month if found else None


def _filling(wall: np.ndarray) -> float:
    """Return the share of the steps of their own grid that some dates fill."""
    days = np.unique(wall.astype("M8[D]")).astype(wall.dtype)
    months = Calendar("month", 1).coordinate(days)
    units = months if np.diff(months).all() else days.view(np.int64) // DAY
    return len(units) / (1 + np.ptp(units) / max(np.gcd.reduce(np.diff(units)), 1))


def read(
    texts: Sequence[str], style: Style, place: Place, usual: str | None = None
) -> tuple[np.ndarray, np.ndarray | None, str | None]:
    """Return wall-clock times under the one order that suits them, any UTC offsets, and that order.

    Where two orders do, the `usual` one is taken, or else the only one that gives a grid.
    """
    # A year of two digits comes first only if the user says so.
    orders = (
        [style.date_order] if style.date_order else ["dmy", "mdy"][: 1 + ("." not in texts[0][:3])]
    )
    if all(re.match(r"\s*\d{4}", text) for text in texts):
        orders = ["ymd"]
    readings = {order: [_moment(text, order) for text in texts] for order in orders}
    whole = {k: [x for x in reading if x] for k, reading in readings.items() if None not in reading}
    if not whole:
        i = min(readings.values(), key=lambda reading: reading.count(None)).index(None)
        problem = "has another order than the other dates" if is_date(texts[i]) else "is not a date"
        raise ValueError(f"{texts[i][:80]!r} in {place(i)} {problem}. Write dates as 2020-01-31.")
    walls = {order: np.array([x[0] for x in one], "M8[us]") for order, one in whole.items()}
    if not any(re.search(r"\d{4}", clock(text)[0]) for text in texts):
        walls = {order: _in_one_century(wall) for order, wall in walls.items()}
    order: str | None = usual if usual in walls else next(iter(walls))
    if len(walls) == 2 and usual not in walls:
        order = _gridded(walls, texts, style, place)
    offsets = [offset for _, offset in whole[order or "dmy"]]
    if None in offsets and any(offset is not None for offset in offsets):
        i = offsets.index(None)
        raise ValueError(f"{texts[i]!r} in {place(i)} has no UTC offset, but other times have one.")
    return walls[order or "dmy"], None if None in offsets else np.array(offsets, "m8[m]"), order


def _in_one_century(wall: np.ndarray) -> np.ndarray:
    """Place years of two digits within the shortest span that ends before 2050."""
    months = wall.astype("M8[M]")
    years = months.astype(int) // 12 + 1970
    seen = np.unique(years % 100)
    last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    last += 2000 if last < 50 else 1900
    moved = months + (12 * (last - (last - years) % 100 - years)).astype("m8[M]")
    return moved + (wall - months)


def _gridded(
    walls: dict[str, np.ndarray], texts: Sequence[str], style: Style, place: Place
) -> str | None:
    """Return the order whose dates fill a grid far better than the other's; None if they agree."""
    if not (differing := walls["dmy"] != walls["mdy"]).any():
        return None
    i, worse, better = int(differing.argmax()), *sorted(walls, key=lambda x: _filling(walls[x]))
    one, other = (f"{walls[order][i].item():%d %B}" for order in ("dmy", "mdy"))
    if _filling(walls[better]) < max(0.5, 2 * _filling(walls[worse])) or len(texts) < 4:
        raise ValueError(
            f"{texts[i]!r} in {place(i)} could be {one} or {other}, and no other date tells which. "
            + style.remedy("--date-order dmy or --date-order mdy.")
        )
    note(
        f"{texts[i]!r} is read as {one if better == 'dmy' else other}: only that order gives a "
        "grid."
    )
    return better
