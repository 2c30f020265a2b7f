"""`help()` of every export, and of the results, shows each type as the source writes it."""

import pydoc
import re

import pytest

import jssm
from jssm.distributions.distribution import Distribution
from jssm.kalman.filtering import Filtered

DOCUMENTED = [getattr(jssm, name) for name in jssm.__all__ if name != "plot"]
DOCUMENTED += [getattr(jssm.plot, name) for name in jssm.plot.__all__]
DOCUMENTED += [Distribution, Filtered]

# A signature, or one of its arguments, which Python 3.13 puts on lines of their own.
SIGNATURE = re.compile(r"[ |]*(\w+[(:].*|\) -> .*)")
# NumPy's union of array types, or a type with the path of its module.
SPELT_OUT = re.compile(r"_SupportsArray|(: |-> |\| |\[)(jssm\.\w+|jax\.jaxlib|collections\.abc)\.")


def help_text(value):
    return pydoc.plaintext.document(value)


def test_no_signature_spells_out_a_union_or_the_path_of_a_module():
    lines = [line for value in DOCUMENTED for line in help_text(value).splitlines()]
    signatures = [found[1] for line in lines if (found := SIGNATURE.fullmatch(line))]
    assert len(signatures) > len(DOCUMENTED)
    assert [signature for signature in signatures if SPELT_OUT.search(signature)] == []


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (jssm.fit, "y: 'ArrayLike | Table'"),
        (jssm.fit, "model: 'Model'"),
        (jssm.loglik, "-> 'Array'"),
        (jssm.Fit.sample_paths, "seed: 'Seed'"),
        (jssm.plot.forecast, "-> 'Figure'"),
    ],
)
def test_help_gives_a_type_by_its_name(function, expected):
    assert expected in help_text(function)
