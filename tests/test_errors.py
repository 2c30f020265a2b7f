"""What jssm raises on purpose can be told from a bug, and is still a built-in error."""

import ast
from pathlib import Path

import pytest

import jssm
from jssm import checks


def test_a_bad_value_is_a_value_error():
    with pytest.raises(jssm.InputError, match="at least 2") as caught:
        jssm.Seasonal(0)
    assert isinstance(caught.value, ValueError) and not isinstance(caught.value, TypeError)


def test_a_bad_type_is_a_type_error():
    with pytest.raises(jssm.InputError, match="must be a jssm model") as caught:
        jssm.fit("level", [1, 2, 3])
    assert isinstance(caught.value, TypeError)


def test_a_bug_is_no_input_error():
    with pytest.raises(TypeError) as caught:
        checks.finite("x", "a")
    assert not isinstance(caught.value, jssm.InputError)


def test_the_package_never_raises_a_plain_value_or_type_error():
    plain = []
    for path in Path(jssm.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Raise):
                names = {x.id for x in ast.walk(node) if isinstance(x, ast.Name)}
                if names & {"ValueError", "TypeError"}:
                    plain.append(f"{path}:{node.lineno}")
    assert plain == []
