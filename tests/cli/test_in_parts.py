import io

import numpy as np
import pandas as pd
import pytest

import jssm

MONTHS, COUNT = pd.date_range("2020-01-01", periods=24, freq="MS"), 12
LEVELS, NOISE, PRICES = np.random.default_rng(0).normal(size=(3, COUNT, 24))
SALES = pd.DataFrame(
    {
        "shop": np.repeat(["=north", "south"], COUNT // 2 * 24),
        "item": np.repeat(np.arange(COUNT) % (COUNT // 2), 24),
        "date": np.tile(MONTHS, COUNT),
        "price": PRICES.ravel(),
        "y": (LEVELS.cumsum(1) + NOISE + PRICES).ravel(),
    }
)
COMMAS = SALES[["date"]].assign(
    item=np.arange(COUNT).repeat(24),
    y=[f"{20 + y:.{3 if i < 216 else 1}f}".replace(".", ",") for i, y in enumerate(SALES["y"])],
)
LINE = "forecast sales.parquet -m level+noise -n 2"


@pytest.fixture
def sizes(monkeypatch):
    """The rows of each table that is fitted."""
    found, fit = [], jssm.fit
    monkeypatch.setattr(jssm, "fit", lambda *a, **k: found.append(len(a[1])) or fit(*a, **k))
    return found


def same(one, other):
    pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(x)) for x in (one, other)), rtol=1e-6)


@pytest.mark.parametrize("order", ["series", "date", "shuffled"])
def test_parts_give_the_forecasts_of_the_whole(run, sizes, order):
    sales = {
        "series": SALES[:-23],
        "date": SALES.sort_values("date", kind="stable"),
        "shuffled": SALES.sample(frac=1, random_state=0),
    }[order]
    sales.to_parquet("sales.parquet", index=False)
    code, out, err = run(LINE + " --part-rows 100 --id shop --id item")
    assert code == 0 and len(sizes) == 3 and sum(sizes) == len(sales)
    _, whole, told = run(LINE)
    same(out, whole)
    assert err == told


@pytest.mark.parametrize("model", ["level+regression(price)+noise", "level+noise --exog price"])
def test_parts_take_regressors_and_write_parquet(run, sizes, model):
    SALES[SALES["date"] < MONTHS[-2]].to_parquet("sales.parquet")
    SALES.drop(columns="y").to_csv("future.csv", index=False)
    line = f"forecast sales.parquet -m {model} --future future.csv"
    assert run(line + " --part-rows 170 -o parts.parquet")[0] == 0 and len(sizes) == 2
    run(line + " -o whole.parquet")
    pd.testing.assert_frame_equal(*map(pd.read_parquet, ("parts.parquet", "whole.parquet")))


@pytest.mark.parametrize(
    "sales",
    [
        SALES[(SALES["shop"] == "south") | SALES["date"].dt.is_quarter_start],
        SALES,
        SALES[:24][["date", "y"]],
        COMMAS,
    ],
    ids=[
        "the first parts look quarterly",
        "the first rows need one id only",
        "no id",
        "commas look like thousands",
    ],
)
def test_what_a_part_would_misread_is_read_as_a_whole(run, sales):
    sales.to_parquet("sales.parquet", index=False)
    code, out, _ = run(LINE + f" --part-rows {len(sales) // 4}")
    assert code == 0
    header, *rows = out.splitlines()
    whole = run(LINE)[1].splitlines()
    same(*("\n".join([header, *sorted(x)]) for x in (rows, whole[1:])))


def test_an_error_in_a_late_part_names_the_files_row_and_writes_nothing(run, tmp_path):
    pd.concat([SALES, SALES[-1:]]).to_parquet("sales.parquet", index=False)
    code, _, err = run(LINE + " --part-rows 100 --id shop --id item -o out.csv")
    assert code == 1 and err.count("in row 288") == 2 and not (tmp_path / "out.csv").exists()
