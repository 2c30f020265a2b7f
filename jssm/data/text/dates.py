"""One date as people write it, perhaps with a time of day.

"01/02/2020" alone does not show whether its day or its month comes first. The functions here are
told the order, or try each. `date_columns` settles it for a whole column.
"""

from __future__ import annotations

import datetime
import functools
import re
from typing import NamedTuple

from jssm.data.text.numerals import TO_ASCII
from jssm.errors import InputError

ORDERS = ("ymd", "dmy", "mdy")
_LONGEST = 60  # characters

# These patterns are for text in lower case.
_TIME_OF_DAY = re.compile(
    r"""
    (?:^|[t ]) \s*
    (?P<hour>\d{1,2}) : (?P<minute>\d\d) (?: : (?P<second>\d\d (?:[.,]\d+)? ) )?
    \s* (?P<half>am|pm)?
    \s* (?P<zone> z | utc | [-+]\d\d :? (?:\d\d)? )?
    $
    """,
    re.VERBOSE,
)
# pandas writes a week as 2020-01-06/2020-01-12.
_RANGE_OF_DAYS = re.compile(r"(?P<first>\d{4}-\d\d-\d\d)(?:/| - )\d{4}-\d\d-\d\d")
_YEAR_QUARTER = re.compile(r"(?P<year>\d{4})[-/ ]?q(?P<quarter>[1-4])")  # 2020-q1
_QUARTER_YEAR = re.compile(r"q(?P<quarter>[1-4])[-/ ]?(?P<year>\d{4})")  # q1 2020
_YEAR_HALF = re.compile(r"(?P<year>\d{4})[-/ ]?[sh](?P<half>[12])")  # 2020-s1 or 2020h2
_YEAR_WEEK = re.compile(r"(?P<year>\d{4})[-/ ]?w(?P<week>\d\d?)")  # 2020-w05
_YEAR_MONTH = re.compile(r"(?P<year>\d{4})m(?P<month>\d)")  # 2020m1
_RUN_TOGETHER = re.compile(  # 20200131, 202001 or 2020m01
    r"(?P<year>1[6-9]\d\d|2[01]\d\d)m?(?P<month>\d\d)(?P<day>\d\d)?"
)
_EAST_ASIAN = re.compile(  # 2020年1月31日 or 2020년 1월
    r"(?P<year>\d{4}) ?[年년] ?(?P<month>\d\d?) ?[月월](?: ?(?P<day>\d\d?) ?[日일])?"
)
_MONTH_SHORT_YEAR = re.compile(r"(?P<month>[a-z]+)[-/.' ]*(?P<year>\d\d)")  # jan-20
_LEADING_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?")
_WORD = re.compile(r"(?P<letters>[^\W\d]+)\.?")
_FOREIGN_TO_DATES = re.compile(r"[^-/.,'\sa-z\d]")  # a character that no date has

# These are for text in any case.
_FISCAL_YEAR = re.compile(  # 2012/13, 2012-2013 or FY2012/13
    r"(?:fy ?)?(?P<first>[12]\d{3}) ?[-/\N{EN DASH}] ?(?P<second>\d\d|\d{4})", re.IGNORECASE
)
_MONTH_CODE = re.compile(r"m(?P<month>0[1-9]|1[012])", re.IGNORECASE)  # M03
_QUARTER_CODE = re.compile(r"q0(?P<quarter>[1-4])", re.IGNORECASE)  # Q02
_GERMAN_QUARTER = re.compile(r"(?P<quarter>[1-4])\. quartal", re.IGNORECASE)  # 2. Quartal
_MONTH_WORD_OR_QUARTER = re.compile(r"[a-z]{3,9}\.?|q[1-4]", re.IGNORECASE)  # Sept. or Q2

_ENGLISH_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_FOREIGN_MONTHS = {
    name: number
    for language in (
        "januar februar märz april mai juni juli august september oktober november dezember",
        "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    )
    for number, name in enumerate(language.split(), 1)
}
_NO_TIME = datetime.timedelta()


class Clock(NamedTuple):
    """Text such as "2020-01-31 09:30+01:00", with its time of day taken off."""

    rest: str  # in lower case. It is empty if the text was a time of day alone.
    since_midnight: datetime.timedelta
    utc_offset: int | None  # the minutes by which the clock is ahead of UTC, if the text says


class Moment(NamedTuple):
    """A time as a wall clock shows it."""

    wall: datetime.datetime
    utc_offset: int | None  # as in `Clock`


def moment(text: str, order: str) -> Moment | None:
    """Read a date and any time of day, or return None. `order` is one of `ORDERS`."""
    day, since_midnight, utc_offset = split_clock(text)
    try:
        midnight = datetime.datetime.combine(_read_day(day[:_LONGEST], order), datetime.time())
        return Moment(midnight + since_midnight, utc_offset)
    except (ValueError, ArithmeticError):
        return None


def is_date(text: str) -> bool:
    """Tell whether some order of day, month and year reads `text`."""
    return any(moment(text, order) for order in ORDERS)


def fiscal_year(text: str) -> int | None:
    """Return the first of the two successive years in a label such as 2012/13 or 2012-2013."""
    match = _FISCAL_YEAR.fullmatch(text)
    if match is None:
        return None
    first = int(match["first"])
    return first if str(first + 1).endswith(match["second"]) else None


def is_period(text: str) -> bool:
    """Tell whether `text` is a date or a fiscal year."""
    return is_date(text) or fiscal_year(text) is not None


def month_number(text: str) -> int | None:
    """Return the number of a month such as "Apr", "avril" or "M04". "Q2" gives its first month."""
    if match := _MONTH_CODE.fullmatch(text):
        return int(match["month"])
    if match := _QUARTER_CODE.fullmatch(text) or _GERMAN_QUARTER.fullmatch(text):
        return _first_month_of_quarter(int(match["quarter"]))
    if text.lower() in _FOREIGN_MONTHS:
        return _FOREIGN_MONTHS[text.lower()]
    if not _MONTH_WORD_OR_QUARTER.fullmatch(text):
        return None
    in_some_year = moment(f"{text} 2000", "ymd")
    return None if in_some_year is None else in_some_year.wall.month


def week_start(year: int, week: int, from_sunday: bool = False) -> datetime.date:
    """Return a week's first day. ISO's weeks begin on Monday, and America's on Sunday."""
    start = _start_of_first_week(year, from_sunday)
    weeks_in_year = (_start_of_first_week(year + 1, from_sunday) - start).days // 7
    if not 1 <= week <= weeks_in_year:
        raise InputError(f"{year} has no week {week}")
    return start + datetime.timedelta(weeks=week - 1)


def _start_of_first_week(year: int, from_sunday: bool) -> datetime.date:
    """Return the first day of week 1, which is the week that holds 4 January."""
    fourth = datetime.date(year, 1, 4)
    days_into_week = fourth.isoweekday() % 7 if from_sunday else fourth.weekday()
    return fourth - datetime.timedelta(days_into_week)


def split_clock(text: str) -> Clock:
    """Split off the time of day at the end of some text. Without one, the time is midnight."""
    text = text.translate(TO_ASCII).strip().lower()
    match = _TIME_OF_DAY.search(text) if len(text) <= _LONGEST else None
    if match is None:
        return Clock(text, _NO_TIME, None)
    hours, minutes = int(match["hour"]), int(match["minute"])
    if match["half"] == "am":
        hours = hours % 12
    elif match["half"] == "pm":
        hours = hours % 12 + 12
    if hours > 24 or minutes > 59:
        return Clock(text, _NO_TIME, None)
    seconds = float(match["second"].replace(",", ".")) if match["second"] else 0.0
    return Clock(
        text[: match.start()].strip(" ,"),
        datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds),
        _minutes_ahead_of_utc(match["zone"]) if match["zone"] else None,
    )


def _minutes_ahead_of_utc(zone: str) -> int:
    """Read "z", "utc", "+01", "+0530" or "-03:00"."""
    if zone in ("z", "utc"):
        return 0
    digits = zone[1:].replace(":", "")
    minutes = 60 * int(digits[:2]) + int(digits[2:] or 0)
    return -minutes if zone.startswith("-") else minutes


@functools.lru_cache(maxsize=4096)
def _read_day(text: str, order: str) -> datetime.date:
    """Read a date in lower case, or raise a `ValueError`. A longer period gives its first day."""
    if match := _RANGE_OF_DAYS.fullmatch(text):
        text = match["first"]
    coded = _read_code(text)
    if coded is not None:
        return coded
    text = _with_english_month(_LEADING_WEEKDAY.sub("", text).strip())
    numbers = re.findall(r"\d+", text)
    if not numbers or _FOREIGN_TO_DATES.search(text):
        raise InputError(text)
    if re.search("[a-z]", text):
        return _read_with_named_month(text)
    return _read_numbers(numbers, order)


def _read_code(text: str) -> datetime.date | None:
    """Read the forms that show which part is which, such as 2020q1, 2020-w05 or 20200131."""
    if match := _YEAR_QUARTER.fullmatch(text) or _QUARTER_YEAR.fullmatch(text):
        return datetime.date(int(match["year"]), _first_month_of_quarter(int(match["quarter"])), 1)
    if match := _YEAR_HALF.fullmatch(text):
        return datetime.date(int(match["year"]), 1 if match["half"] == "1" else 7, 1)
    if match := _YEAR_WEEK.fullmatch(text):
        return week_start(int(match["year"]), int(match["week"]))
    if match := _YEAR_MONTH.fullmatch(text):
        return datetime.date(int(match["year"]), int(match["month"]), 1)
    if match := _RUN_TOGETHER.fullmatch(text) or _EAST_ASIAN.fullmatch(text):
        return datetime.date(int(match["year"]), int(match["month"]), int(match["day"] or 1))
    return None


def _first_month_of_quarter(quarter: int) -> int:
    return 3 * quarter - 2


def _read_numbers(numbers: list[str], order: str) -> datetime.date:
    """Read the numbers of a date such as 31/01/20, or of a month such as 1/2020 or 2020-01."""
    if len(numbers) == 2:
        year, month = sorted(numbers, key=len, reverse=True)
        if len(year) != 4:
            raise InputError(year)
        return datetime.date(int(year), int(month), 1)
    if len(numbers) != 3:
        raise InputError(" ".join(numbers))
    if len(numbers[0]) == 4:
        order = "ymd"
    parts = dict(zip(order, numbers, strict=True))
    return datetime.date(_full_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def _full_year(digits: str) -> int:
    """Read a year of four digits, or one of two as a year from 1969 to 2068, as POSIX does."""
    if len(digits) not in (2, 4):
        raise InputError(digits)
    year = int(digits)
    if len(digits) == 4:
        return year
    return 2000 + year if year < 69 else 1900 + year


def _read_with_named_month(text: str) -> datetime.date:
    """Read a date such as "31 january 2020" or "jan-20". It must have a year and a month."""
    from dateutil import parser

    if match := _MONTH_SHORT_YEAR.fullmatch(text):  # dateutil would take the year for a day.
        text = f"{match['month']} {_full_year(match['year'])}"
    # dateutil takes what the text lacks from a default. If two defaults give two dates, the text
    # lacks its year or its month. Both are in leap years, so that 29 February is valid.
    date = parser.parse(text, default=datetime.datetime(4, 1, 1), ignoretz=True)
    other = parser.parse(text, default=datetime.datetime(8, 3, 1), ignoretz=True)
    if date != other or date.year < 100:
        raise InputError(text)
    return date.date()


def _with_english_month(text: str) -> str:
    """Translate the month of a date such as "févr. 2020" or "3 de enero de 2020"."""

    def translated(word: re.Match[str]) -> str:
        number = _foreign_month(word["letters"])
        return word.group() if number is None else _ENGLISH_MONTHS[number - 1]

    return _WORD.sub(translated, text.replace(" de ", " "))


def _foreign_month(word: str) -> int | None:
    """Return the month whose name begins with a word of three letters or more, if just one does."""
    months = {number for name, number in _FOREIGN_MONTHS.items() if name.startswith(word)}
    return months.pop() if len(word) >= 3 and len(months) == 1 else None
