"""Every export has an example, and the examples run."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssm

EXPORTS = {name: getattr(jssm, name) for name in jssm.__all__}
EXPORTS |= {f"plot.{name}": getattr(jssm.plot, name) for name in jssm.plot.__all__}


@pytest.mark.parametrize("name", EXPORTS)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jax": jax, "jnp": jnp, "np": np, "jssm": jssm, "__name__": __name__}
    text = inspect.cleandoc(EXPORTS[name].__doc__)
    test = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test)
    assert attempted and not failed
