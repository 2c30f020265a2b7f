"""Components written outside the package, from public members alone."""

import dataclasses

import numpy as np
import pytest

import jssm
from jssm.models import description
from tests.judge import assert_close
from tests.series import nile


@dataclasses.dataclass(frozen=True)
class Walk(jssm.Component):
    """`Level`, but for a floor under its variance."""

    var: float | None = None
    floor: float = 0.0
    name: str = "walk"
    states = 1

    def constraints(self):
        return {"var": jssm.Variance()}

    def block(self, params, inputs):
        return jssm.Block([[1]], [1], [[self.floor + params["var"]]])


def test_it_fits_forecasts_decomposes_and_loads_as_a_built_in_one(tmp_path):
    jssm.fit(Walk(floor=500) + jssm.Noise(), nile()).save(tmp_path / "fit")
    own, level = jssm.load(tmp_path / "fit"), jssm.fit(jssm.Level() + jssm.Noise(), nile())
    assert own.model == Walk(floor=500) + jssm.Noise()
    assert_close(500 + own.params["walk.var"], level.params["level.var"], 1e-4)
    assert_close(own.forecast(3).std, level.forecast(3).std, 1e-4)
    assert_close(own.components()["walk"].mean, level.components()["level"].mean, 1e-4)


def test_a_file_cannot_import_a_class():
    with pytest.raises(TypeError, match=r"import the component this\.Absent before"):
        description.rebuild({"class": "Component", "type": ["this", "Absent"], "fields": []})


def test_mistakes_are_named():
    @dataclasses.dataclass(frozen=True)
    class Wide(Walk):
        states = 2

    class Plain(jssm.Component):
        states, name, block = 1, "plain", Walk.block

    with pytest.raises(ValueError, match=r"walk's transition must have shape \(2, 2\)"):
        Wide(1.0).system()
    with pytest.raises(ValueError, match=r"walk\.var is a variance"):
        Walk(-np.ones(()))
    with pytest.raises(TypeError, match=r"dataclass\(frozen=True\) on Plain"):
        Plain() + jssm.Noise()
