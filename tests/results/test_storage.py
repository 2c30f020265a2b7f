import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jssm
from jssm.models import description
from tests.judge import assert_close
from tests.series import local_level, nile

LEVEL = jssm.Level() + jssm.Noise()
VERSION_1 = Path(__file__).with_name("version_1.jssm")


def test_a_loaded_fit_forecasts_and_updates_as_the_original(tmp_path):
    table = pd.DataFrame(
        {"a": nile(), "b": nile()[::-1], "c": np.nan},
        pd.date_range("2000-01-31", periods=100, freq="ME", tz="Asia/Tokyo"),
    )
    fit = jssm.fit(LEVEL, table[:90], transform="log").update(table[90:95])
    fit.save(tmp_path / "fit")
    loaded = jssm.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.params_table(), fit.params_table())
    pd.testing.assert_frame_equal(
        *(x.update(table[95:]).forecast_table(3) for x in (loaded, fit)), rtol=1e-10
    )
    assert_close(loaded.select("b").forecast(3).mean, fit.forecast(3).mean[1])


def test_a_stored_file_of_version_1_opens():
    fit = jssm.load(VERSION_1)
    assert (
        fit.model == LEVEL
        and fit.status.tolist() == ["converged", "empty"]
        and fit.ids.tolist() == ["nile", "none"]
    )
    assert fit.loglik[0] == pytest.approx(-633.464564)
    row = fit.forecast_table(1).iloc[0]
    assert (row["ds"], row["forecast"]) == (
        pd.Timestamp("1971-01-01"),
        pytest.approx(798.37, abs=0.01),
    )


@pytest.mark.parametrize(
    "model",
    [
        jssm.Trend(0, order=4, higher_var=[1])
        + jssm.Seasonal(7.5, harmonics=2)
        + jssm.Cycle(3, tied=False, var=[1, 2]),
        jssm.ARIMA((1, 1, 0), (0, 1, 1, 4), ar=0.5, constant=True)
        + jssm.Regression("a", "b", var=1)
        + jssm.Intervention(3, "pulse"),
        jssm.Multivariate(LEVEL, 2, diagonal=["noise.var"]),
        jssm.VAR(2, inputs=["u"]),
        jssm.DynamicFactor(3, noise=False) + jssm.NegativeBinomial(0.1, exposure="n"),
        jssm.LinearGaussian(
            transition=[[np.nan]],
            design=[[1]],
            state_cov=[[np.nan]],
            obs_cov=[[1]],
            stationary=True,
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_kind_of_model_is_described_whole(model):
    assert (
        description.rebuild(json.loads(json.dumps(description.describe(model), allow_nan=False)))
        == model
    )


def test_a_model_that_is_code_must_be_passed_again():
    with pytest.raises(TypeError, match=r"load\(path, model=...\)"):
        description.rebuild(description.describe(jssm.Custom(lambda _: local_level(), {})))


def test_truncated_damaged_and_newer_files_are_refused(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "fit"
    for content in (whole[:-10], whole[:200], b"", whole[:400] + b"????" + whole[404:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            jssm.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("jssm.json", '{"version": 99}')
    with pytest.raises(ValueError, match=r"version 99, which is newer.*Upgrade"):
        jssm.load(path)


def test_any_flipped_bit_is_harmless_or_called_damage(tmp_path):
    whole, path, loglik = VERSION_1.read_bytes(), tmp_path / "fit", jssm.load(VERSION_1).loglik
    for i in range(len(whole)):
        path.write_bytes(whole[:i] + bytes([whole[i] ^ (1 << i % 8)]) + whole[i + 1 :])
        try:
            np.testing.assert_array_equal(jssm.load(path).loglik, loglik)
        except ValueError as error:
            assert "damaged" in str(error)


def repacked(path, change):
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return path


def test_declared_sizes_are_checked_before_they_are_allocated(tmp_path):
    def longer(name, content):
        return content.replace(b"(2,), }" + b" " * 12, b"(2000000000000,), }")

    def swollen(name, content):
        return content + b" " * (2**28 + 2**20) * (name == "jssm.json")

    def other_model(name, content):
        return content.replace(b'"Level"', b'"Trend"')

    for change, message in ((longer, "damaged"), (swollen, "limit"), (other_model, "damaged")):
        with pytest.raises(ValueError, match=message):
            jssm.load(repacked(tmp_path / "fit", change))
