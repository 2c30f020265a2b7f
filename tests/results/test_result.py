"""`Fit` and `AutoFit` share one interface."""

import inspect

import pytest

import jssm
from jssm.results.result import Result

METHODS = [name for name, _ in inspect.getmembers(Result, inspect.isfunction) if name[0] != "_"]


@pytest.mark.parametrize("name", METHODS)
def test_a_shared_method_takes_the_same_arguments_on_both(name):
    of_fit, of_auto = (inspect.signature(getattr(x, name)) for x in (jssm.Fit, jssm.AutoFit))
    assert of_fit.parameters == of_auto.parameters


@pytest.mark.parametrize("fitted", [lambda y: jssm.fit(jssm.Level(1.0), y), jssm.auto])
def test_series_are_picked_by_the_same_rules(fitted):
    fit = fitted([[1.0], []])
    assert fit.take([1, 0]).lengths.tolist() == [0, 1] and fit.select(0).lengths == 1
    with pytest.raises(IndexError, match="positions among the 2 series"):
        fit.take([2])
    with pytest.raises(jssm.InputError, match="single is for one series"):
        fit.take([0, 1], single=True)
