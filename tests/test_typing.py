"""`help()` of every export, and of every result, is readable."""

import inspect
import pydoc
import re
import typing

import cloudpickle
import pytest

import jssm
from jssm.typing import ArrayLike, Table

# What `help()` shows of NumPy's and JAX's own aliases of array types.
SPELT_OUT = re.compile(r"numpy\._typing|_SupportsArray|SupportsDType|numpy\.number")


def is_ours(value):
    return str(getattr(value, "__module__", "")).startswith("jssm.")


def functions_of(value):
    """Return a function itself, or the constructor, public methods and properties of a class."""
    if not inspect.isclass(value):
        return [inspect.unwrap(value)]
    members = [x for name, x in inspect.getmembers(value) if name == "__init__" or name[0] != "_"]
    functions = [x.fget if isinstance(x, property) else getattr(x, "func", x) for x in members]
    return [x for x in functions if inspect.isroutine(x) and is_ours(x)]


def classes_in(annotation):
    """Return jssm's classes in an annotation, such as `Event` in `list[Event] | None`."""
    if inspect.isclass(annotation) and is_ours(annotation):
        return [annotation]
    return [found for part in typing.get_args(annotation) for found in classes_in(part)]


def exports_and_results():
    """Return the exports, the classes that they return, those that these return, and so on."""
    found = [getattr(jssm, name) for name in jssm.__all__ if name != "plot"]
    found += [getattr(jssm.plot, name) for name in jssm.plot.__all__]
    for value in found:  # The list grows on the way.
        for function in functions_of(value):
            results = classes_in(inspect.signature(function).return_annotation)
            found += [result for result in results if result not in found]
    return found


def help_text(value):
    return pydoc.render_doc(value, renderer=pydoc.plaintext)


def test_no_help_spells_out_a_union_of_array_types():
    documented = exports_and_results()
    assert {"Gaussian", "Diagnostics", "Backtest"} <= {x.__name__ for x in documented}
    assert [x.__name__ for x in documented if SPELT_OUT.search(help_text(x))] == []


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (jssm.fit, "y: ArrayLike | Table"),
        (jssm.fit, "exog: Regressors"),
        (jssm.Fit.sample_paths, "seed: Seed"),
        (jssm.Fit.forecast_table, "-> Table"),
        (jssm.plot.forecast, "-> Figure"),
    ],
)
def test_help_gives_a_type_by_its_name(function, expected):
    assert expected in help_text(function).replace("'", "")


def test_a_function_that_is_annotated_with_the_names_can_go_to_an_executor():
    def first(values: ArrayLike | Table) -> ArrayLike:
        return values[0]

    assert cloudpickle.loads(cloudpickle.dumps(first))([3]) == 3
