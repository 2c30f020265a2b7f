"""Programs written against a release keep working, and the files that it saved keep opening."""

import json
from pathlib import Path

import numpy as np
import pytest

import jssm
from tests.released import record

RELEASE = Path(__file__).with_name("a38f8cc")
ANSWERS = json.loads((RELEASE / "answers.json").read_text())


def test_every_name_argument_and_flag_is_still_there():
    today = record.surface(RELEASE)
    for name, released in json.loads((RELEASE / "surface.json").read_text()).items():
        positional = [argument for argument in released if "POSITIONAL" in argument[1]]
        assert today[name][: len(positional)] == positional, name
        assert all(argument in today[name] for argument in released), name
        assert all(argument[2] is not None for argument in today[name] if argument not in released)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_saved_fit_gives_the_answers_that_it_gave(name, tmp_path):
    model = record.CUSTOM if name == "custom" else None
    fit = jssm.load(RELEASE / f"{name}.jssm", model=model)
    fit.save(tmp_path / "again")
    for one in (fit, jssm.load(tmp_path / "again", model=model)):
        found = record.answers(name, one)
        assert found["words"] == ANSWERS[name]["words"]
        for key, expected in ANSWERS[name]["numbers"].items():
            tolerance = 1e-5 if name == "em" else 1e-8  # That fit is in float32.
            np.testing.assert_allclose(found["numbers"][key], expected, rtol=tolerance)
