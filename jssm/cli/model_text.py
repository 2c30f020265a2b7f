"""Models written as text, such as "trend + seasonal(12) + noise". It is parsed, never run."""

import ast
import functools
import inspect
import operator
import re
from typing import Any

from jssm.errors import InputError
from jssm.models.description import TERMS
from jssm.models.families.family import Family
from jssm.models.model import Model
from jssm.models.multivariate.dynamic_factor import DynamicFactor
from jssm.models.multivariate.varma import VAR, VARMA

LONGEST = 2000
_WHOLE = DynamicFactor, VAR, VARMA  # models that are no terms of a sum
_CLASSES: list[type] = [*TERMS, *_WHOLE]
_TERMS = {cls.__name__.lower(): cls for cls in _CLASSES}


def parse(text: str) -> Model:
    """Return the model that `text` describes."""
    if len(text) > LONGEST:
        raise InputError(
            f"The model text has {len(text):,} characters, over the limit of {LONGEST:,}."
        )
    # The usual way to write ARIMA orders: arima(0,1,1)(0,1,1,12).
    source = re.sub(r"(?i)arima\s*(\([][\d\s,]+\))\s*(\([][\d\s,]+\))?", r"arima(\1, \2)", text)
    source = re.sub(r"(?<=[(=])\s*(\d{4}-\d\d(-\d\d)?)(?=\s*[,)])", r'"\1"', source)  # a bare date
    try:
        node = ast.parse(f"({source}\n)", mode="eval").body
    except (SyntaxError, RecursionError, MemoryError, ValueError):
        raise InputError(
            f'Cannot read the model {text!r}. Write it like "trend + seasonal(12) + noise".'
        ) from None
    terms: list[ast.expr] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        terms.insert(0, node.right)
        node = node.left
    parts = list(map(_term, [node, *terms]))
    if sum(isinstance(part, Family) for part in parts) > 1:
        raise InputError(f"The model {text!r} has two distributions of observations. Keep one.")
    gaussian = [part for part in parts if not isinstance(part, Family)]
    if len(gaussian) > 1 and any(isinstance(part, _WHOLE) for part in gaussian):
        raise InputError(f"The model {text!r} adds components to a model of several outputs.")
    model = functools.reduce(operator.add, parts)
    if not isinstance(model, Model):
        raise InputError(f'The observations need a model of their mean, as in "level + {text}".')
    return model


def _term(node: ast.expr) -> Any:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name = call.func.id.lower().replace("_", "") if isinstance(call.func, ast.Name) else None
    if name not in _TERMS or any(word.arg is None for word in call.keywords):
        raise InputError(
            f"The model has the unknown term {ast.unparse(call.func)[:60]!r}. Add up any of: "
            f"{', '.join(_TERMS)}."
        )
    values, words = map(_value, call.args), {str(x.arg): _value(x.value) for x in call.keywords}
    try:
        given = inspect.signature(_TERMS[name]).bind(*values, **words)
    except TypeError as error:
        raise InputError(
            f"The model's term {ast.unparse(call)[:60]!r} is wrong: {error}."
        ) from None
    return _TERMS[name](*given.args, **given.kwargs)


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Name):
        return {"true": True, "false": False, "none": None}.get(node.id.lower(), node.id)
    if isinstance(node, ast.List | ast.Tuple) and all(isinstance(x, ast.Name) for x in node.elts):
        return list(map(_value, node.elts))
    for part in ast.walk(node):
        if isinstance(value := getattr(part, "value", None), int) and value >= 2**63:
            raise InputError(f"The model's whole number {str(value)[:20]}... is too large.")
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError, RecursionError):
        raise InputError(
            f"The model has {ast.unparse(node)[:60]!r} where a number or a name belongs."
        ) from None
