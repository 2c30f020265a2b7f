"""A new component or family is one new file and its export, and then works everywhere."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jssm
from jssm.cli import model_text
from jssm.models.catalogue import built_in_classes
from jssm.models.term import Term
from tests.judge import assert_close

# This is `Level` under another name.
RANDOM_WALK = """
import dataclasses

from jssm.models.components.block import Block
from jssm.models.components.component import Component
from jssm.models.parameters.constraints import Variance


@dataclasses.dataclass(frozen=True, repr=False)
class RandomWalk(Component):
    var: float | None = None
    name: str = "walk"
    states = 1

    def constraints(self):
        return {"var": Variance()}

    def block(self, params, inputs):
        return Block([[1]], [1], [[params["var"]]])
"""

# This is the negative binomial distribution at a dispersion of 1.
GEOMETRIC = """
import dataclasses

import jax.numpy as jnp
import numpy as np

from jssm.models.families.counts import Counts


@dataclasses.dataclass(frozen=True, repr=False)
class Geometric(Counts):
    def overdispersion(self, params):
        return 1.0

    def log_density(self, params, y, signal):
        return y * signal - (y + 1) * jnp.logaddexp(0, signal)

    def cdf(self, params, y, signal):
        return 1 - (1 + np.exp(-signal)) ** -(y + 1)
"""

EXPORTS = """
from .models.components.random_walk import RandomWalk as RandomWalk
from .models.families.geometric import Geometric as Geometric
"""

LOAD = """
import sys

import jssm

assert "jax" not in sys.modules and "jssm.models" not in sys.modules
fit = jssm.load("counts.jssm")
assert fit.model == jssm.RandomWalk(0.1) + jssm.Geometric()
print(float(fit.loglik))
"""


def test_new_files_work_in_model_text_the_command_and_saved_fits(tmp_path):
    package = shutil.copytree(Path(jssm.__file__).parent, tmp_path / "jssm")
    (package / "models/components/random_walk.py").write_text(RANDOM_WALK)
    (package / "models/families/geometric.py").write_text(GEOMETRIC)
    with (package / "__init__.pyi").open("a") as stub:
        stub.write(EXPORTS)
    counts = [3, 0, 5, 2, 8, 4, 1, 6]
    rows = [f"{step},{count}" for step, count in enumerate(counts, 1)]
    (tmp_path / "counts.csv").write_text("\n".join(["ds,y", *rows]))

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "JSSM_NO_CACHE": "1"}
        done = subprocess.run(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True
        )
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout

    text = "random_walk(0.1) + geometric"
    python("-m", "jssm", "fit", "counts.csv", "--model", text, "--save", "counts.jssm")
    same_model = jssm.Level(0.1) + jssm.NegativeBinomial(1.0)
    assert_close(float(python("-c", LOAD)), same_model.loglik({}, counts), 1e-6)


def test_text_can_name_the_exported_components_and_families_and_no_others():
    exports = [getattr(jssm, name) for name in jssm.__all__]
    terms = {x for x in exports if isinstance(x, type) and issubclass(x, Term)} - {jssm.Component}
    whole_models = {jssm.DynamicFactor, jssm.Switching, jssm.VAR, jssm.VARMA}
    assert set(model_text.term_classes().values()) == terms | whole_models


def test_abstract_and_private_classes_are_left_out():
    assert not {"Counts", "Polynomial", "_ContinuousSeasonal"} & built_in_classes().keys()
