"""A result's table is of the dataframe library that is asked for."""

import pickle

import pandas as pd
import polars as pl
import pytest

import jssm
from jssm.data.labels import Labels
from tests.data.samples import TWO, read


def test_library_and_backend_name_one_argument():
    fit = jssm.fit(jssm.Level() + jssm.Noise(), TWO)
    assert isinstance(fit.params_table(), pd.DataFrame)
    assert isinstance(fit.params_table(library="polars"), pl.DataFrame)
    assert fit.params_table(backend="polars").equals(fit.params_table(library="polars"))
    with pytest.raises(jssm.InputError, match="Give library alone"):
        fit.params_table(library="polars", backend="pandas")


def test_labels_that_were_pickled_with_a_backend_have_a_library():
    labels = read(pl.from_pandas(TWO)).labels
    assert pickle.loads(pickle.dumps(labels)).library == "polars"
    state = dict(vars(labels))
    state["backend"] = state.pop("library")
    opened = Labels.__new__(Labels)
    opened.__setstate__(state)
    assert opened.library == "polars" and not hasattr(opened, "backend")
