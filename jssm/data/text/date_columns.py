"""A column of dates, which settles the order of day and month."""

import re
from collections.abc import Sequence

import numpy as np

from jssm.data.notes import note
from jssm.data.text import dates
from jssm.data.text.numerals import Place, Style
from jssm.data.time.calendar import DAY, Calendar
from jssm.errors import InputError

# A year and a number up to 4, in either order. T stands for trimestre.
_YEAR_AND_NUMBER = (
    re.compile(r"(?P<year>\d{4})([-/ ]|[-/ ]?t)(?P<number>[1-4])"),
    re.compile(r"t?(?P<number>[1-4])([-/ ]|t[-/ ]?)(?P<year>\d{4})"),
)
_QUARTERS = "quarters"  # in place of an order, to tell later rows that such numbers are no months


def _filling(wall: np.ndarray) -> float:
    """Return the share of the steps of their own grid that some dates fill."""
    days = np.unique(wall.astype("M8[D]")).astype(wall.dtype)
    months = Calendar("month", 1).coordinate(days)
    units = months if np.diff(months).all() else days.view(np.int64) // DAY
    return len(units) / (1 + np.ptp(units) / max(np.gcd.reduce(np.diff(units)), 1))


def _numbered_quarters(texts: Sequence[str], usual: str | None) -> np.ndarray | None:
    """Return the quarters that labels such as 2020-T1 or 1/2020 name, unless they are months."""
    if usual not in (None, _QUARTERS):
        return None
    years, numbers = [], []
    for text in texts:
        label = text.strip().lower()
        match = _YEAR_AND_NUMBER[0].fullmatch(label) or _YEAR_AND_NUMBER[1].fullmatch(label)
        if match is None:
            return None
        years.append(int(match["year"]))
        numbers.append(int(match["number"]))
    if usual is None and "t" not in texts[0].lower():
        if max(numbers) < 4 or len(set(years)) < 2:
            return None
        note(
            f"{texts[0]!r} is read as a quarter, since no year goes past 4. If it is a month, "
            f"write it as {years[0]}-{numbers[0]:02}."
        )
    months = 12 * (np.array(years) - 1970) + 3 * (np.array(numbers) - 1)
    return months.astype("M8[M]").astype("M8[us]")


def read(
    texts: Sequence[str], style: Style, place: Place, usual: str | None = None
) -> tuple[np.ndarray, np.ndarray | None, str | None]:
    """Return wall-clock times under the one order that suits them, any UTC offsets, and that order.

    Where two orders do, the `usual` one is taken, or else the only one that gives a grid.
    """
    if (quarters := _numbered_quarters(texts, usual)) is not None:
        return quarters, None, _QUARTERS
    # A year of two digits comes first only if the user says so.
    orders = (
        [style.date_order] if style.date_order else ["dmy", "mdy"][: 1 + ("." not in texts[0][:3])]
    )
    # Months such as 1/2020 get an order too, so that later rows do not pass for quarters.
    if all(re.match(r"(?i)\s*(\d{4}|t?\d\d?[-/ ]\d{4}$)", text) for text in texts):
        orders = ["ymd"]
    readings = {order: [dates.moment(text, order) for text in texts] for order in orders}
    whole = {k: [x for x in reading if x] for k, reading in readings.items() if None not in reading}
    if not whole:
        i = min(readings.values(), key=lambda reading: reading.count(None)).index(None)
        problem = (
            "has another order than the other dates" if dates.is_date(texts[i]) else "is not a date"
        )
        raise InputError(f"{texts[i][:80]!r} in {place(i)} {problem}. Write dates as 2020-01-31.")
    walls = {order: np.array([x[0] for x in one], "M8[us]") for order, one in whole.items()}
    if not any(re.search(r"\d{4}", dates.clock(text)[0]) for text in texts):
        walls = {order: _in_one_century(wall) for order, wall in walls.items()}
    order: str | None = usual if usual in walls else next(iter(walls))
    if len(walls) == 2 and usual not in walls:
        order = _gridded(walls, texts, style, place)
    offsets = [offset for _, offset in whole[order or "dmy"]]
    if None in offsets and any(offset is not None for offset in offsets):
        i = offsets.index(None)
        raise InputError(f"{texts[i]!r} in {place(i)} has no UTC offset, but other times have one.")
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
        raise InputError(
            f"{texts[i]!r} in {place(i)} could be {one} or {other}, and no other date tells which. "
            + style.remedy("--date-order dmy or --date-order mdy.")
        )
    note(
        f"{texts[i]!r} is read as {one if better == 'dmy' else other}: only that order gives a "
        "grid."
    )
    return better
