"""Models written as text, such as "trend + seasonal(12) + noise". It is parsed, never run."""

import ast
import functools
import operator
import re
from typing import Any

from jssm.models.description import TERMS
from jssm.models.model import Model

LONGEST = 2000
_TERMS = {cls.__name__.lower(): cls for cls in TERMS}


def parse(text: str) -> Model:
    """Return the model that `text` describes."""
    if len(text) > LONGEST:
        raise ValueError(
            f"The model text has {len(text):,} characters, over the limit of {LONGEST:,}."
        )
    # The usual way to write ARIMA orders: arima(0,1,1)(0,1,1,12).
    source = re.sub(r"(?i)arima\s*(\([\d\s,]+\))\s*(\([\d\s,]+\))?", r"arima(\1, \2)", text)
    try:
        node = ast.parse(f"({source}\n)", mode="eval").body
    except (SyntaxError, RecursionError, MemoryError, ValueError):
        raise ValueError(
            f'Cannot read the model {text!r}. Write it like "trend + seasonal(12) + noise".'
        ) from None
    terms: list[ast.expr] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        terms.insert(0, node.right)
        node = node.left
    model = functools.reduce(operator.add, map(_term, [node, *terms]))
    if not isinstance(model, Model):
        raise ValueError(f'Counts need a model of their mean, as in "level + {text}".')
    return model


def _term(node: ast.expr) -> Any:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name = call.func.id.lower().replace("_", "") if isinstance(call.func, ast.Name) else None
    if name not in _TERMS or any(word.arg is None for word in call.keywords):
        raise ValueError(
            f"The model has the unknown term {ast.unparse(call.func)[:60]!r}. Add up any of: "
            f"{', '.join(_TERMS)}."
        )
    return _TERMS[name](
        *map(_value, call.args), **{str(word.arg): _value(word.value) for word in call.keywords}
    )


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Name):
        return {"true": True, "false": False}.get(node.id.lower(), node.id)
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError, RecursionError):
        raise ValueError(
            f"The model has {ast.unparse(node)[:60]!r} where a number or a name belongs."
        ) from None
