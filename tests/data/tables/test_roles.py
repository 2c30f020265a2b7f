"""Tables that could be misread without any error."""

import numpy as np
import pandas as pd
import pytest

import jssm
from jssm.data.files import delimited
from jssm.data.text.numerals import Style
from tests.data.samples import MONTHS, ONE, PANEL, SALES, TWO, ahead, assert_reads_as, read

LEVEL, Y = jssm.Level() + jssm.Noise(), SALES[0]
QUARTERS = pd.date_range("2012-01-01", periods=30, freq="QS")
HOURS = pd.date_range("2020-01-15", periods=30, freq="h")
WEEKS = pd.date_range("2021-08-01", periods=30, freq="W")
OLD = pd.date_range("1967-06-01", periods=30, freq="MS")
BY_YEAR = Y[:24].reshape(2, 12)


def table(**columns):
    return pd.DataFrame(columns | {"sales": Y})


def text(frame, **options):
    return delimited.read(frame.to_csv(**options), Style())


def sparse(column):
    return column.astype(str).mask(column == column.shift())


FORMS = {
    "two digits": (table(date=OLD.strftime("%b-%y")), table(date=OLD)),
    "an odd header": (table(ym=100 * MONTHS.year + MONTHS.month)[::-1], ONE),
    "year.month": (table(date=MONTHS.year + MONTHS.month / 100), ONE),
    "packed hours": (table(date=HOURS.strftime("%Y%m%d%H").astype(int)), table(date=HOURS)),
    "20121": (table(quarter=10 * QUARTERS.year + QUARTERS.quarter), table(date=QUARTERS)),
    "201201": (table(quarter=100 * QUARTERS.year + QUARTERS.quarter), table(date=QUARTERS)),
    "two dates": (table(loaded_at=HOURS[::-1], month_start=MONTHS), ONE),
    "the calendar's year of an ISO week": (
        table(year=WEEKS.year, week=WEEKS.isocalendar().week.to_numpy(int)),
        table(date=WEEKS - pd.Timedelta(days=6)),
    ),
    "unnamed years": (pd.DataFrame(BY_YEAR, [2018, 2019], MONTHS[:12].strftime("%b")), ONE[:24]),
    "numbered months": (
        pd.DataFrame(BY_YEAR, [2018, 2019], range(1, 13)).rename_axis(
            index="Year", columns="Month"
        ),
        ONE[:24],
    ),
    "groupby": (pd.Series(Y, MONTHS).groupby([MONTHS.year, MONTHS.month]).sum(), ONE),
    "parts beside the date": (table(date=MONTHS, year=MONTHS.year, month=MONTHS.month), ONE),
    "numbered rows": (table(id=range(30), date=MONTHS), ONE),
    "merged ids": (text(TWO.assign(shop=sparse(TWO.shop)), index=False), TWO),
    "a year in January": (
        text(table(year=sparse(pd.Series(MONTHS.year)), month=MONTHS.month), index=False),
        ONE,
    ),
    "two rows of headers": (
        text(PANEL.pivot(index="date", columns=["item", "shop"], values="sales")),
        PANEL[["item", "shop", "date", "sales"]],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_equals_the_clean_table(form):
    assert_reads_as(read(FORMS[form][0]), FORMS[form][1])


def test_years_under_any_header_are_the_time():
    assert ahead(read(table(FY=range(1990, 2020))[::-1]), 1)["FY"].tolist() == [2020]


def test_fiscal_years_are_ambiguous():
    with pytest.raises(ValueError, match="begins in Apr"):
        read(pd.DataFrame(BY_YEAR, [2018, 2019], MONTHS[3:15].strftime("%b")))
    with pytest.raises(ValueError, match="'fiscal_year' could name series"):
        read(table(fiscal_year=MONTHS.year, month=MONTHS.month))


def test_a_product_may_be_called_total():
    report = pd.DataFrame(SALES[:3], ["Soap", "Paste", "Total Care"], MONTHS)
    assert len(read(report)) == 3
    assert len(read(report.rename({"Total Care": "Total"}))) == 2


def test_later_weeks_are_not_months():
    fit = jssm.fit(LEVEL, table(ds=range(202024, 202054)))
    later = fit.update(pd.DataFrame({"ds": [202101, 202102], "sales": 50.0})).update_table()
    assert later["ds"].astype(str).tolist() == ["2021-01-04", "2021-01-11"]


def test_another_shop_does_not_revise_the_only_one():
    fit = jssm.fit(LEVEL, pd.DataFrame({"shop": 1, "ds": MONTHS, "y": Y}))
    with pytest.raises(ValueError, match="'shop' holds 2, but was 1"):
        fit.update(pd.DataFrame({"shop": 2, "ds": MONTHS, "y": 5.0}))


def test_a_wide_fit_takes_long_rows_and_a_report_one_month():
    wide, day = TWO.pivot(index="date", columns="shop", values="sales"), pd.Timestamp("2020-07-01")
    fit = jssm.fit(LEVEL, wide)
    row = pd.DataFrame({fit.history.labels.header_names[0]: ["South"], "date": day, "y": 1.0})
    assert fit.update(row).lengths.tolist() == [30, 31]
    month = pd.DataFrame({day: [1.0, 2.0]}, wide.columns)
    assert jssm.fit(LEVEL, wide.T).update(month).lengths.tolist() == [31, 31]


def test_sizes_may_mix_digits_and_letters():
    model = jssm.Level() + jssm.Regression("size") + jssm.Noise()
    fit = jssm.fit(model, table(date=MONTHS, size=np.resize(["2", "3", "XL"], 30)))
    assert list(fit.coefficients) == ["size=3", "size=XL"]


def test_an_intervention_at_a_year_gets_a_note(caplog):
    jssm.fit(LEVEL + jssm.Intervention(2008), table(year=range(1990, 2020)))
    assert "2008 is step 19" in caplog.text


@pytest.mark.parametrize("typed", ["CAF\xc9", "Cafe\u0301", "Caf\xe9.", "\uff23af\xe9"])
def test_an_id_typed_in_two_ways_is_pointed_out(typed, caplog):
    shops = PANEL.replace({"North": "Caf\xe9"})
    assert len(read(shops)) == 4 and not caplog.text
    shops.loc[0, "shop"] = typed
    assert len(read(shops)) == 5 and "'Caf\\xe9' look alike" in caplog.text
