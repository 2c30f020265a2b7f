"""Dates as people write them. Each function takes a column's distinct spellings."""

import datetime
import functools
import re

from jssm.data.text.numerals import PLAIN
from jssm.errors import InputError

_CLOCK = re.compile(
    r"(?:^|[t ])\s*(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?"
    r"\s*(am|pm)?\s*(z|utc|[-+]\d\d:?(?:\d\d)?)?$"
)
_FOREIGN_MONTHS = {
    name: number
    for names in (
        "januar februar märz april mai juni juli august september oktober november dezember",
        "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    )
    for number, name in enumerate(names.split(), 1)
}
_ENGLISH_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
ORDERS = ("ymd", "dmy", "mdy")
_LONGEST = 60  # characters


def of_week(year: int, week: int, from_sunday: bool = False) -> datetime.date:
    """Return a week's first day. Week 1 holds 4 January, as in ISO's weeks and America's."""

    def first(year: int) -> datetime.date:
        fourth = datetime.date(year, 1, 4)
        return fourth - datetime.timedelta((fourth.weekday() + from_sunday) % 7)

    if not 1 <= week <= (first(year + 1) - first(year)).days // 7:
        raise InputError(f"{year} has no week {week}")
    return first(year) + datetime.timedelta(weeks=week - 1)


def _year(text: str) -> int:
    if len(text) not in (2, 4):
        raise InputError(text)
    return int(text) if len(text) == 4 else int(text) + (2000 if int(text) < 69 else 1900)


def _foreign_month(word: str) -> int | None:
    """Return the month that a word of three letters or more begins, if there is just one."""
    months = {number for name, number in _FOREIGN_MONTHS.items() if name.startswith(word)}
    return months.pop() if len(word) >= 3 and len(months) == 1 else None


def _with_english_month(text: str) -> str:
    """Translate the month of a date such as "févr. 2020" or "3 de enero de 2020"."""

    def translated(word: re.Match[str]) -> str:
        number = _foreign_month(word[1])
        return word[0] if number is None else _ENGLISH_MONTHS[number - 1]

    return re.sub(r"([^\W\d]+)\.?", translated, text.replace(" de ", " "))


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
        raise InputError(text)
    return one.date()


@functools.lru_cache(maxsize=4096)
def _day(text: str, order: str) -> datetime.date:
    """Read a date. `order` matters only where the text does not settle it."""
    if match := re.fullmatch(r"(\d{4}-\d\d-\d\d)(/| - )\d{4}-\d\d-\d\d", text):  # a week
        text = match[1]
    if match := re.fullmatch(r"(\d{4})[-/ ]?q([1-4])|q([1-4])[-/ ]?(\d{4})", text):
        return datetime.date(int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)
    if match := re.fullmatch(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?", text):
        return datetime.date(int(match[1]), int(match[2]), int(match[3] or 1))
    if match := re.fullmatch(r"(\d{4})[-/ ]?[sh]([12])", text):  # half a year
        return datetime.date(int(match[1]), 6 * int(match[2]) - 5, 1)
    if match := re.fullmatch(r"(\d{4})[-/ ]?w(\d\d?)", text):
        return of_week(int(match[1]), int(match[2]))
    if match := re.fullmatch(r"(1[6-9]\d\d|2[01]\d\d)m?(\d\d)(\d\d)?|(\d{4})m(\d)", text):
        return datetime.date(
            int(match[1] or match[4]), int(match[2] or match[5]), int(match[3] or 1)
        )
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,?", "", text).strip()
    text = _with_english_month(text)
    digits = re.findall(r"\d+", text)
    if not digits or re.search(r"[^-/.,'\sa-z\d]", text):
        raise InputError(text)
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


def moment(text: str, order: str) -> tuple[datetime.datetime, int | None] | None:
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
    return any(moment(text, order) for order in ORDERS)


def fiscal_year(text: str) -> int | None:
    """Return the first of the two successive years in a label such as 2012/13 or 2012-2013."""
    match = re.fullmatch(r"(?i)(?:fy ?)?([12]\d{3}) ?[-/\N{EN DASH}] ?(\d\d|\d{4})", text)
    return int(match[1]) if match and str(int(match[1]) + 1).endswith(match[2]) else None


def is_period(text: str) -> bool:
    """Tell whether `text` is a date or a fiscal year."""
    return is_date(text) or fiscal_year(text) is not None


def month(text: str) -> int | None:
    """Return the number of a month's name or code, or of a quarter's first month."""
    if match := re.fullmatch(r"(?i)m(0[1-9]|1[012])|q0([1-4])|([1-4])\. quartal", text):
        return int(match[1]) if match[1] else 3 * int(match[2] or match[3]) - 2
    if text.lower() in _FOREIGN_MONTHS:
        return _FOREIGN_MONTHS[text.lower()]
    found = (
        moment(f"{text} 2000", "ymd") if re.fullmatch(r"(?i)[a-z]{3,9}\.?|q[1-4]", text) else None
    )
    return found[0].month if found else None
