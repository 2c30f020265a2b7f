"""What a release pickled still opens, though its classes have moved, and gives the same answers."""

import gzip
import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jssm
from tests.released import record, record_pickles

FOLDER = Path(__file__).with_name("70605ce")
PICKLES = pickle.loads(gzip.decompress((FOLDER / "pickles.gz").read_bytes()))
ANSWERS = json.loads((FOLDER / "answers.json").read_text())


def opened_twice(data):
    """Open an old pickle, and then today's pickle of what it held."""
    return pickle.loads(pickle.dumps(pickle.loads(data)))


@pytest.mark.parametrize("name", PICKLES["files"])
def test_a_pickled_fit_gives_the_answers_that_it_gave(name):
    found = record.answers(name, opened_twice(PICKLES["files"][name]))
    assert json.loads(json.dumps(found["words"])) == ANSWERS[name]["words"]
    for key, expected in ANSWERS[name]["numbers"].items():
        tolerance = 1e-5 if name == "em" else 1e-8  # That fit is in float32.
        np.testing.assert_allclose(found["numbers"][key], expected, rtol=tolerance)


@pytest.mark.parametrize("entry", PICKLES["others"], ids=lambda entry: entry[0])
def test_models_and_results_give_the_answers_that_they_gave(entry):
    question, data, expected = entry
    found = record_pickles.QUESTIONS[question](opened_twice(data))
    if question == "model":
        assert found == expected
        return
    # A forecaster is fitted again, and so agrees only as far as two searches do.
    tolerance = 1e-5 if question == "predictions" else 1e-7
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=tolerance)


def test_a_pickle_still_knows_that_its_file_had_lost_the_priors():
    with pytest.raises(jssm.InputError, match="priors or penalty"):
        _ = pickle.loads(PICKLES["files"]["prior"]).std_errors


def test_a_pickle_opens_in_a_process_that_has_not_imported_jssm():
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).model)"
    data = PICKLES["files"]["pooled"]
    printed = subprocess.run([sys.executable, "-c", program], input=data, capture_output=True)
    assert printed.stdout.decode().strip() == "Level() + Noise()"
