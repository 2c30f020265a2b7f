"""Whatever goes into the parsers, only a result or a message of jssm's own comes out."""

import contextlib
import datetime
import os

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jssm import InputError
from jssm.cli import model_text
from jssm.data.files import delimited
from jssm.data.text import date_columns, numerals
from jssm.data.text.numerals import Style
from jssm.data.time import frequency
from tests.data.samples import ahead, read

many = settings(max_examples=int(os.environ.get("JSSM_FUZZ", 200)))
HEADERS = [
    "id",
    "date",
    "y",
    "year",
    "month",
    "week",
    "hour",
    "t",
    "",
    "Jan",
    "2020-01",
    "2020-02",
    "x y",
]
ODD = [
    "",
    "NA",
    "Total",
    "a",
    "yes",
    "1,5",
    '"',
    '"a\nb"',
    "1e400",
    "1e18",
    "#REF!",
    "12:30",
    "202053",
    "43861",
    "2020Q1",
    "Feb",
    "²",
    "0001-01-01",
    "9999-12-31",
]
CELLS = st.one_of(
    st.sampled_from(ODD),
    st.integers(-3, 14).map(str),
    st.integers(2018, 2021).map(str),
    st.floats().map(str),
    st.text("0123456789-/.:+ TZWQaj", max_size=12),
)
STAMPS = st.builds(
    lambda first, step, form: [(first + k * step).strftime(form) for k in range(12)],
    st.datetimes(datetime.datetime(1600, 1, 1), datetime.datetime(2300, 1, 1)),
    st.sampled_from([datetime.timedelta(hours=k) for k in (0.5, 1, 23, 24, -24, 168, 730)]),
    st.sampled_from(
        ["%F", "%F %H:%M", "%d/%m/%Y", "%m/%d/%y", "%Y%m", "%Y", "%b %Y", "%FT%H:00+01:00"]
    ),
)


def result_or_message():
    return contextlib.suppress(InputError)


@st.composite
def texts(draw):
    rows, columns = draw(st.integers(0, 12)), []
    for _ in range(draw(st.integers(1, 4))):
        column = draw(STAMPS | st.lists(CELLS, min_size=1, max_size=12) | st.just([*"123456789"]))
        columns.append([draw(st.sampled_from(HEADERS)), *(column * 12)[:rows]])
    for _ in range(draw(st.integers(0, 2))):
        draw(st.sampled_from(columns))[draw(st.integers(0, rows))] = draw(CELLS)
    return "\n".join(map(draw(st.sampled_from(",;\t ")).join, zip(*columns, strict=True)))


@many
@given(
    texts(), st.sampled_from([None, None, None, "day", "W", "MS", "SMS", "bh", "B", "uneven", 1])
)
def test_a_text_file(text, freq):
    with result_or_message():
        data = read(delimited.read(text, Style()), freq=freq)
        assert data.lengths.sum() == len(data.columns.y) > 0
        assert not data.labels.calendar.even or len(ahead(data, 2)) == 2 * len(data)


@many
@given(st.floats(allow_nan=False, allow_infinity=False, width=32), st.sampled_from(".,"))
def test_numbers_survive_their_spellings(number, mark):
    grouped = f"{number:,.3f}".translate(str.maketrans(".,", mark + ".,".strip(mark)))
    found = numerals.read_numbers([grouped, numerals.unambiguous(number)], Style(mark), str)
    assert found.tolist() == [float(f"{number:.3f}"), number]


@many
@given(
    st.dates(datetime.date(1700, 1, 1), datetime.date(2199, 1, 1)),
    st.sampled_from(["%F", "%d.%m.%Y", "%b %d, %Y", "%A, %d %B %Y", "%Y%m%d", "%d-%b-%Y"]),
)
def test_dates_survive_their_spellings(day, form):
    assert date_columns.read([day.strftime(form)], Style(), str)[0] == np.datetime64(day)


@many
@given(st.text("0129.- hminSBWDE²", max_size=8), st.booleans())
def test_a_frequency(text, dated):
    with result_or_message():
        assert frequency.named(text, dated).step > 0


VALUES = [
    "0",
    "1",
    "12",
    "-1",
    "0.5",
    "1e999",
    "9" * 400,
    "99999999",
    "x",
    "true",
    "None",
    "'a.b'",
    "[1,2]",
    "(0,1,1)",
    "[]",
    "{}",
    "{1}",
    "1j",
    "b''",
    "2020-03-01",
    "[[1]]",
    "...",
]


@st.composite
def terms(draw):
    term = draw(st.sampled_from(list(model_text.term_classes().values())))
    value = st.sampled_from(VALUES)
    named = st.builds("{}={}".format, st.sampled_from([*term.__dataclass_fields__, "z"]), value)
    arguments = draw(st.lists(value, max_size=2)) + draw(st.lists(named, max_size=2))
    return f"{term.__name__}({', '.join(arguments)})"


@many
@given(st.lists(terms() | st.text(max_size=5), min_size=1, max_size=3).map("+".join))
def test_a_model_text(text):
    with result_or_message():
        assert model_text.parse(text).traits.states >= 0
