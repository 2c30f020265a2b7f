"""Made-up numbers in the layouts in which offices, gauges and websites publish their own."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jssm.data.files import table_files
from jssm.data.text.numerals import Style
from tests.data.samples import ahead, read

nan = np.nan
MONTHS = pd.date_range("2022-01-01", periods=14, freq="MS")
GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"
CHANGES = ["x", "-", "/", "...", *["+0,5"] * 10]
COMMENTS = "".join(f"# Remark {i}, of 80 about these data\n#\n" for i in range(80))
RISING = [100.5 + i for i in range(14)]


def lines(rows):
    return "".join(f"{row}\n" for row in rows)


def monthly(form):
    """Return a line for each month, with its date as `t` and a rising value as `y`."""
    return lines(form.format(t=t, y=y) for t, y in zip(MONTHS, RISING, strict=True))


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


ONS = (
    '"Title","Index of widgets, 2015=100"\n"CDID","W1DG"\n"Source dataset ID","WID"\n'
    '"PreUnit",""\n"Unit","Index"\n"Release date","15-03-2023"\n"Next release","19 April 2023"\n'
    '"Important notes",\n'
    + lines(f'"{year}","{year - 2000}.0"' for year in range(2017, 2023))
    + lines(f'"2022 Q{q}","{q}.5"' for q in range(1, 5))
    + monthly('"{t:%Y %b}","{y}"').upper()
)
WORLD_BANK = (
    '"Data Source","Made-up Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
    '"Country Name","Country Code","Indicator Name","2019","2020","2021","2022",\n'
    '"Atlantis","ATL","Output (current US$)","","","","",\n'
    '"Borduria, Rep.","BOR","Output (current US$)","","2.5","3.5","4.5",\n'
    '"Carpania","CAR","Output (current US$)","5","6","","8",\n'
)

# For each: the file, the values of its series, the time that follows, and what a note says.
FILES = {
    "Eurostat, bulk": (
        "freq,unit,geo\\TIME_PERIOD\t2022-Q1 \t2022-Q2 \t2022-Q3 \t2022-Q4 \n"
        "Q,PC,AA\t: \t1.5 e\t: c\t3.5 p\nQ,PC,BB\t4.0 \t5.0 b\t6.0 \t7.0 ep\n",
        {"Q,PC,AA": [1.5, nan, 3.5], "Q,PC,BB": [4, 5, 6, 7]},
        "2023-01-01",
        "'p' (provisional)",
    ),
    "Eurostat, SDMX": (
        "DATAFLOW,LAST UPDATE,freq,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
        + lines(
            f"ESTAT:X(1.0),21/03/24 23:00:00,A,{geo},{2020 + i},{i}.5,{'p' * (i == 2)}"
            for geo in ("AA", "BB")
            for i in range(3)
        ),
        {"AA": [0.5, 1.5, 2.5], "BB": [0.5, 1.5, 2.5]},
        "2023",
        "['OBS_FLAG'] change no value: 'p' (provisional)",
    ),
    "Eurostat, workbook": (
        workbook(
            [
                ["Data extracted on 01/04/2024 10:00:00 from [ESTAT]"],
                ["Last updated:", "21/03/2024 23:00"],
                [],
                ["Time frequency", None, "Annual"],
                [],
                ["TIME", "2020", None, "2021", None, "2022", None],
                ["GEO (Labels)"],
                ["Atlantis", 1.5, None, ":", "c", 3.5, "p"],
                ["Borduria", 4, None, 5, "e", 6, None],
                [],
                ["Special value"],
                [":", "not available"],
                ["Available flags:"],
                ["p", "provisional"],
            ]
        ),
        {"Atlantis": [1.5, nan, 3.5], "Borduria": [4, 5, 6]},
        "2023",
        "'p' (provisional)",
    ),
    "ONS, series": (ONS, RISING, "2023-03-01", "only the 14 rows of months"),
    "ONS, table": (
        "Table 1: Widgets,,\nSome shorthand is used in this table [x] = not available,,\n"
        "Time period,North [note 1],South\n2021 Q3,[x],4\n2021 Q4,2,[c]\n"
        '2022 Q1 [r],"1,300",6\n2022 Q2 [p],4 [p],7\n',
        {"North [note 1]": [nan, 2, 1300, 4], "South": [4, nan, 6, 7]},
        "2022-07-01",
        "has the flag '[r]' (revised)",
    ),
    "Destatis": (
        "Tabelle: 00000-0001\nPreisindex: Monate;;;\nDeutschland;;;\n;;Index;Veränderung\n"
        ";;2020=100;in (%)\n"
        + lines(
            f"{t.year};{GERMAN.split()[t.month - 1]};{100 + i},5;{change}"
            for i, (t, change) in enumerate(zip(MONTHS, CHANGES, strict=True))
        )
        + '__________\n"Februar 2023:\nvorläufig."\n© Amt, 2023\nStand: 01.04.2023 / 10:00:00\n',
        {("Index", "2020=100"): RISING, ("Veränderung", "in (%)"): [nan] * 4 + [0.5] * 10},
        "2023-03-01",
        "If '-' stands for zero",
    ),
    "Statistics Canada, whole": (
        zipped(
            {
                "1.csv": "REF_DATE,GEO,UOM_ID,VECTOR,COORDINATE,VALUE,STATUS,SYMBOL,DECIMALS\n"
                + monthly("{t:%Y-%m},Canada,17,v1,1.1,{y},,,1").replace("101.5,,", ",F,"),
                "1_MetaData.csv": "Cube Title\nWidgets\n",
            }
        ),
        [100.5, nan, *RISING[2:]],
        "2023-03-01",
        "['STATUS'] change no value",
    ),
    "Statistics Canada, as displayed": (
        '"Widgets, monthly 1 2"\n"Frequency: Monthly"\n\n"Geography","Canada",,,\n'
        '"Products","January 2023","February 2023","March 2023","April 2023"\n,"Dollars",,,\n'
        '"Large","1,200","..","1,400E","1,500"\n"Small","5","F","x","8r"\n\n'
        'Symbol legend:\n"..","not available for a specific period"\n"E","use with caution"\n\n'
        'Footnotes:\n1,"Values are rounded to dollars."\n\n"How to cite: Table 00-00-0000-01"\n',
        {"Large": [1200, nan, 1400, 1500], "Small": [5, nan, nan, 8]},
        "2023-05-01",
        "'E' (estimated or uncertain)",
    ),
    "BLS, flat": (
        "series_id     \tyear\tperiod\t   value\tfootnote_codes\n"
        + monthly("CU01   \t{t:%Y}\tM{t:%m}\t  {y}\t").replace("113.5\t", "113.5\tP")
        + "CU01   \t2022\tM13\t  106.0\t\n",
        RISING,
        "2023-03-01",
        "'P' (provisional)",
    ),
    "BLS, table": (
        "Series Id:,CU01\nYears:,2022 to 2023\n\n"
        "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,HALF1,HALF2\n"
        f"2022,{','.join(map(str, RISING[:12]))},103,109\n2023,112.5(P),113.5(P),,,,,,,,,,,,\n"
        "P : preliminary\n",
        RISING,
        "2023-03-01",
        "'(P)' (provisional) in 2 cell(s)",
    ),
    "FRED": (
        "observation_date,RATE\n" + monthly("{t:%F},{y}").replace("100.5", "."),
        [nan, *RISING[1:]],
        "2023-03-01",
        "missing values: '.'",
    ),
    "FRED-MD": (
        "sasdate,A,B\nTransform:,5,2\n" + monthly("{t.month}/1/{t:%Y},{y},{y}"),
        {"A": RISING, "B": RISING},
        "2023-03-01",
        "Transform: 5 2",
    ),
    "Federal Reserve": (
        '"Series Description","Yield, 1-month","Yield, 1-year"\n"Unit:","Percent","Percent"\n'
        '"Multiplier:","1","1"\n"Currency:","NA","NA"\n"Time Period","R01","R12"\n'
        + monthly("{t:%Y-%m},{y},{y}").replace("100.5,", "ND,"),
        {"R01": [nan, *RISING[1:]], "R12": RISING},
        "2023-03-01",
        "missing values: 'ND'",
    ),
    "a central bank's descriptions": (
        "G1 PRICES,,\nTitle,Goods,Services\nFrequency,Monthly,Monthly\nUnits,Index,Index\n,,\n"
        "Source,Office,Office\nPublication date,26-Apr-2023,26-Apr-2023\nSeries ID,G01,G02\n"
        + monthly("{t:%d-%b-%Y},{y},{y}"),
        {"Goods": RISING, "Services": RISING},
        "2023-03-01",
        "describe the series",
    ),
    "World Bank": (
        zipped({"API_X.csv": WORLD_BANK, "Metadata_Country_API_X.csv": "a,b\n1,2\n"}),
        {"Atlantis": [nan] * 4, "Borduria, Rep.": [2.5, 3.5, 4.5], "Carpania": [5, 6, nan, 8]},
        "2023",
        "Skipping 4 line(s)",
    ),
    "World Bank, DataBank": (
        "Country Name,Country Code,2020 [YR2020],2021 [YR2021],2022 [YR2022]\n"
        "Atlantis,ATL,..,..,..\nBorduria,BOR,1.5,..,3.5\nThe Isles of Zed,ZED,..,..,..\n,,,,\n"
        "Data from database: Made-up Indicators,,,,\nLast Updated: 06/28/2024,,,,\n",
        {"Atlantis": [nan] * 3, "Borduria": [1.5, nan, 3.5], "The Isles of Zed": [nan] * 3},
        "2023",
        "'..' in 7 cell(s)",
    ),
    "footnotes": (
        "region,2020,2021,2022,2023*\nNorth,1,2,3,4\nSouth,5,6**,7,8\n"
        "* Provisional, as of May, by one, two, three, four, five, six\n",
        {"North": [1, 2, 3, 4], "South": [5, 6, 7, 8]},
        "2024",
        "has the flag '*'",
    ),
    "NOAA, text": (
        COMMENTS + "#   monthly\n#   average   alized\n" + monthly(" {t:%Y}  {t.month:2}   {y}"),
        RISING,
        "2023-03-01",
        "read as year, month",
    ),
    "NOAA, CSV": (
        COMMENTS
        + "year,month,average\n"
        + monthly("{t:%Y},{t.month},{y}").replace("101.5", "-99.99"),
        [100.5, -99.99, *RISING[2:]],
        "2023-03-01",
        "give --missing -99.99",
    ),
    "ERDDAP": (
        "time,sst\nUTC,degree_C\n" + monthly("{t:%F}T00:00:00Z,{y}"),
        RISING,
        "2023-03-01",
        "'UTC degree_C'",
    ),
    "a model's place above its table": (
        "latitude,longitude,elevation\n52.5,13.4,38.0\n\ntime,rain (mm)\n" + monthly("{t:%F},{y}"),
        RISING,
        "2023-03-01",
        "Skipping 3 line(s)",
    ),
    "GISS": (
        "Land-Ocean: Global Means\nYear,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,J-D,DJF\n"
        f"2022,{','.join(map(str, RISING[:12]))},106,***\n2023,112.5,113.5{',***' * 11},112.5\n",
        RISING,
        "2023-03-01",
        "'***' in 10 cell(s)",
    ),
    "Met Office": (
        "Sometown\nLocation: 100E 200N, 63 metres amsl\nEstimated data is marked with a *.\n"
        "   yyyy  mm   tmax    sun\n              degC  hours\n"
        + monthly("   {t:%Y}  {t.month:2}  {y}*   {y}#")
        .replace("100.5#", "---")
        .replace("113.5#", "113.5#  Provisional"),
        {"tmax": RISING, "sun": [nan, *RISING[1:]]},
        "2023-03-01",
        "'*' in 14 cell(s)",
    ),
    "USGS": (
        COMMENTS
        + "agency_cd\tsite_no\tdatetime\t1_00060_00003\t1_00060_00003_cd\n5s\t15s\t20d\t14n\t10s\n"
        + lines(
            f"USGS\t01234567\t2023-01-0{day}\t{cells}"
            for day, cells in enumerate(["Ice\tP", "210\tA:e", "Eqp\tP", "84\tA", "93\tP"], 1)
        ),
        [nan, 210, nan, 84, 93],
        "2023-01-06",
        "'Ice' in 1 cell(s), 'Eqp' in 1 cell(s)",
    ),
    "Yahoo": (
        "Date,Close,Volume\n" + monthly("{t:%F},{y},{y}").replace("100.5", "null"),
        {"Close": [nan, *RISING[1:]], "Volume": [nan, *RISING[1:]]},
        "2023-03-01",
        "'null' in 2 cell(s)",
    ),
    "yfinance, with its index reset": (
        "Date,Close,Close\n,ABC,7203.T\n" + monthly("{t:%F},{y},{y}"),
        {"ABC": RISING, "7203.T": RISING},
        "2023-03-01",
        "2 levels",
    ),
    "Google Trends": (
        "Category: All categories\n\nWeek,kayak: (Norway),canoe: (Norway)\n"
        "2023-01-01,50,<1\n2023-01-08,100,<1\n2023-01-15,70,0\n2023-01-22,60,<1\n",
        {"kayak: (Norway)": [50, 100, 70, 60], "canoe: (Norway)": [0.5, 0.5, 0, 0.5]},
        "2023-01-29",
        "'<1' by 0.5 in 3 cell(s)",
    ),
    "two downloads joined": (
        "date,y\n" + monthly("{t:%F},{y}").replace("2022-03", "date,y\n2022-03"),
        RISING,
        "2023-03-01",
        "repeated headers",
    ),
}


def load(content, tmp_path, **roles):
    (path := tmp_path / "file").write_bytes(content if type(content) is bytes else content.encode())
    return read(table_files.read(path, Style()), **roles)


def assert_holds(data, series, following):
    if isinstance(series, dict):
        assert data.labels.ids.tolist() == list(series)
    each = list(series.values()) if isinstance(series, dict) else [series]
    assert data.lengths.tolist() == list(map(len, each))
    np.testing.assert_array_equal(data.columns.y, np.concatenate(each))
    assert {str(time)[:10] for time in ahead(data, 1).iloc[:, -1]} == {following}


@pytest.mark.parametrize("name", FILES)
def test_a_published_file_is_read_and_a_note_says_how(name, tmp_path, caplog):
    content, series, following, note = FILES[name]
    assert_holds(load(content, tmp_path), series, following)
    assert note in caplog.text


@pytest.mark.parametrize(
    ("freq", "values", "following"),
    [
        ("quarter", [1.5, 2.5, 3.5, 4.5], "2023-01-01"),
        *((x, range(17, 23), "2023") for x in (1, "year")),
    ],
)
def test_freq_chooses_among_years_quarters_and_months(freq, values, following, tmp_path):
    assert_holds(load(ONS, tmp_path, freq=freq), list(values), following)


def test_half_years_as_decimals_are_no_months_among_years(tmp_path):
    data = load("time,y\n2000,1\n2000.5,2\n2001,3\n2001.5,4\n", tmp_path)
    assert_holds(data, [1, 2, 3, 4], "2002.0")


# A number such as 1185.5 could be a month, and so could make its row look like a header of times.
TABLES = {
    "long": (1, "shop,date,sales\n" + lines(f"A,2023-0{i}-01,118{i}.5" for i in range(1, 6))),
    "wide": (1, "date;a;b\n" + lines(f"2023-0{i};200{i};200{i + 1},5" for i in range(1, 6))),
    "gaps": (1, "when,a,b\n" + lines(f"2023-0{i},{i},{'7' * (i > 3)}" for i in range(1, 6))),
    "years": (
        1,
        "t,a,b\n" + lines(f"200{i},200{i + 1},200{i + 2}" for i in range(1, 3)) + "2003,1,2\n",
    ),
    "titled": (3, "Sales, by month\n\ndate,y\n" + lines(f"2023-0{i},{i}" for i in range(1, 6))),
    "no header": (0, lines(f"2023-0{i}-01\t118{i}.5\t7" for i in range(1, 6))),
    "spaced": (1, "t y\n" + lines(f"{i} {i * i}" for i in range(1, 6))),
    "one column": (1, "y\n1\n4\n2\n"),
    "levels": (3, "Price,Close,Open\nTicker,A,A\nDate,,\n" + monthly("{t:%F},{y},{y}")),
    "report": (1, "shop,2023-01,2023-02,2023-03\nA,1,2,3\nB,4,5,6\nC,7,8,9\n"),
}


@pytest.mark.parametrize(
    "blank", ["\n", "   \n", "\t\n", "{0}{0}\n", " {0} {0} {0}\n", ";;\n", "\n" * 70]
)
@pytest.mark.parametrize("name", TABLES)
def test_a_blank_line_among_the_data_changes_nothing(name, blank, tmp_path):
    above, text = TABLES[name]
    rows, expected = text.splitlines(keepends=True), load(text, tmp_path)
    blank = blank.format(next(x for x in ";\t, \n" if x in rows[-1]))
    places = range(above + 1, min(above + 5, len(rows) + 1))
    for changed in [*([*rows[:i], blank, *rows[i:]] for i in places), [x + blank for x in rows]]:
        found = load("".join(changed), tmp_path)
        assert found.labels.targets == expected.labels.targets
        np.testing.assert_array_equal(found.columns.y, expected.columns.y)
        pd.testing.assert_frame_equal(ahead(found, 1), ahead(expected, 1))


@pytest.mark.parametrize(
    "top",
    ["date,y\n,5", "date,y\noops,5", "when,y\n2021-13-01,5", "when,y\noops,5.5", "when,y\n,5"],
)
def test_a_first_row_without_its_time_is_reported_and_is_no_header(top, tmp_path):
    with pytest.raises(ValueError, match="line 2"):
        load(top + "\n" + monthly("{t:%F},{y}"), tmp_path)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("a,b,year\nNA,1,2001\n5.5,2,2002\n4.5,3,2003\n3.5,4,2004\n", 8),
        ("shop,t,y\nA,1,5\nA,2,6\n0,1,7\n0,2,8\n1,1,9\n1,2,10\n", 6),
    ],
)
def test_numbers_that_happen_to_be_in_order_make_no_header_of_the_rows_above(text, count, tmp_path):
    assert load(text, tmp_path).lengths.sum() == count


def test_a_gap_that_pandas_quotes_in_a_lone_column_is_a_step(tmp_path):
    text = pd.Series([1, nan, 3], name="y").to_csv(index=False)
    np.testing.assert_array_equal(load(text, tmp_path).columns.y, [1, nan, 3])


@pytest.mark.parametrize("header", ["year", "Financial year", "season"])
@pytest.mark.parametrize("years", [(2001, 2012), (1998, 2016), (2012, 2018)])
@pytest.mark.parametrize("form", ["{0}-{2:02}", "{0}/{2:02}", "{0}-{1}", "FY{0}/{2:02}"])
def test_fiscal_years_are_years(form, years, header, tmp_path, caplog):
    labels = [form.format(year, year + 1, (year + 1) % 100) for year in range(*years)]
    values = [i + 0.5 for i in range(len(labels))]
    down = f"{header},value\n" + lines(f"{t},{y}" for t, y in zip(labels, values, strict=True))
    across = lines(",".join(map(str, row)) for row in (["shop", *labels], ["A", *values]))
    for text in (down, across):
        data = load(text, tmp_path)
        np.testing.assert_array_equal(data.columns.y, values)
        assert ahead(data, 1).iloc[0, -1] == years[1]
    assert f"{labels[0]} is read as {years[0]}" in caplog.text


def test_months_that_begin_like_a_fiscal_year_stay_months(tmp_path):
    assert_holds(
        load("date,y\n2001-02,1\n2001-03,2\n2001-04,3\n", tmp_path), [1, 2, 3], "2001-05-01"
    )


def test_a_quarter_may_follow_its_year_after_a_point(tmp_path):
    rows = lines(f"{2000 + i // 4}.{i % 4 + 1},{i}" for i in range(2, 11))
    assert_holds(load("date,y\n" + rows, tmp_path), range(2, 11), "2002-10-01")


@pytest.mark.parametrize(("step", "count"), [(0.1, 4), (0.1, 24), (0.25, 9)])
def test_decimal_years_are_no_quarters(step, count, tmp_path):
    rows = lines(f"{2000 + step * i:g},{i}" for i in range(1, count + 1))
    following = ahead(load("date,y\n" + rows, tmp_path), 1).iloc[0, -1]
    assert following == pytest.approx(2000 + step * (count + 1))


@pytest.mark.parametrize(("step", "following"), [("10min", "02:10"), ("h", "08:50")])
def test_a_buoy_has_minutes_and_a_row_of_units(step, following, tmp_path, caplog):
    stamps = pd.date_range("2024-01-01 00:50", periods=8, freq=step)
    top = "#YY  MM DD hh mm WSPD GST\n#yr  mo dy hr mn m/s  m/s\n"
    rows = lines(f"{t:%Y %m %d %H %M}  {i}.5  {i}.7" for i, t in enumerate(stamps))
    data = load(top + rows, tmp_path)
    np.testing.assert_allclose(np.sort(data.columns.y), np.add.outer(range(8), [0.5, 0.7]).ravel())
    future = ahead(data, 1)
    assert set(future.iloc[:, 0]) == {"WSPD", "GST"}
    assert set(future.iloc[:, -1]) == {pd.Timestamp(f"2024-01-01 {following}")}
    assert "line(s) of units" in caplog.text


def test_millimetres_after_the_hour_are_no_minutes(tmp_path):
    rows = lines(f"2024,1,1,{hour},{hour % 3}" for hour in range(5))
    data = load("year,month,day,hh,mm\n" + rows, tmp_path)
    np.testing.assert_array_equal(data.columns.y, [0, 1, 2, 0, 1])
    assert ahead(data, 1).iloc[0, -1] == pd.Timestamp("2024-01-01 05:00")


@pytest.mark.parametrize("form", ["{}-S{}", "{}H{}"])
def test_half_years_are_six_months_apart(form, tmp_path):
    rows = lines(f"{form.format(2000 + i // 2, i % 2 + 1)},{i}" for i in range(5))
    assert_holds(load("date,y\n2000,9\n" + rows, tmp_path), range(5), "2002-07-01")
