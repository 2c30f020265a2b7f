"""Programs written against a release keep working, and the files that it saved keep opening."""

import json
from pathlib import Path

import numpy as np
import pytest

import jssm
from tests.released import record

RELEASES = [Path(__file__).with_name(commit) for commit in ("a38f8cc", "70605ce")]
ANSWERS = {
    folder / f"{name}.jssm": answers
    for folder in RELEASES
    for name, answers in json.loads((folder / "answers.json").read_text()).items()
}
# A release held these functions in fields, so its record does not list their arguments.
ARGUMENT_OF_FIELD = {
    "Fit.forecast of counts().cdf": "y",
    "Fit.forecast of counts().quantile": "probability",
    "AutoFit.forecast().quantile": "probability",
}


def test_every_name_argument_and_flag_is_still_there():
    today = record.surface(RELEASES[-1])
    for folder in RELEASES:
        for name, released in json.loads((folder / "surface.json").read_text()).items():
            if name in ARGUMENT_OF_FIELD:
                names = "self", ARGUMENT_OF_FIELD[name]
                released = [[x, "POSITIONAL_OR_KEYWORD", None] for x in names]
            positional = [argument for argument in released if "POSITIONAL" in argument[1]]
            added = [argument for argument in today[name] if argument not in released]
            assert today[name][: len(positional)] == positional, name
            assert all(argument in today[name] for argument in released), name
            assert all(default is not None for *_, default in added), name


@pytest.mark.parametrize("path", ANSWERS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_saved_fit_gives_the_answers_that_it_gave(path, tmp_path):
    name = path.stem
    model = record.CUSTOM if name == "custom" else None
    fit = jssm.load(path, model=model)
    fit.save(tmp_path / "again")
    for one in (fit, jssm.load(tmp_path / "again", model=model)):
        found = record.answers(name, one)
        assert json.loads(json.dumps(found["words"])) == ANSWERS[path]["words"]
        for key, expected in ANSWERS[path]["numbers"].items():
            tolerance = 1e-5 if name == "em" else 1e-8  # That fit is in float32.
            np.testing.assert_allclose(found["numbers"][key], expected, rtol=tolerance)
