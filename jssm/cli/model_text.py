"""Models written as text, such as "trend + seasonal(12) + noise". It is parsed, never run."""

import ast
import functools
import inspect
import operator
import re

import jssm
from jssm.errors import InputError
from jssm.models.catalogue import built_in_classes
from jssm.models.families.family import Family
from jssm.models.model import Model
from jssm.models.term import Term

LONGEST = 2000  # characters
# Text can name these models too, though they are no components.
_WHOLE_MODELS = ("DynamicFactor", "Switching", "VAR", "VARMA")
_CONSTANTS = {"true": True, "false": False, "none": None}
_INTEGER_LIMIT = 2**63  # NumPy and JAX cannot hold a whole number this large.

_ORDERS = r"\([\d\s,\[\]]+\)"  # as (0,1,1) or (1,1,[1,4])
_ARIMA = re.compile(rf"arima\s*({_ORDERS})\s*({_ORDERS})?", re.IGNORECASE)
# Three orders that go on to named arguments, as in arima(1,0,0, constant=true).
_BARE_ORDERS = re.compile(r"arima\s*\((\s*\d+\s*,\s*\d+\s*,\s*\d+\s*)(?=,\s*[a-z])", re.IGNORECASE)
# A month or a day that is a first or a named argument, as in intervention(2020-03).
_BARE_DATE = re.compile(r"(?<=[(=])\s*(\d{4}-\d\d(-\d\d)?)(?=\s*[,)])")


def term_classes() -> dict[str, type]:
    """Return the classes that text can name, by their names in lower case.

    These are the components and families that jssm exports, and then the whole models.
    """
    classes, exports = built_in_classes(), dir(jssm)
    names = [name for name, cls in classes.items() if issubclass(cls, Term) and name in exports]
    return {name.lower(): classes[name] for name in (*sorted(names), *_WHOLE_MODELS)}


def parse(text: str) -> Model:
    """Return the model that `text` describes."""
    return _build_sum(_syntax_tree(text), text)


def _build_sum(tree: ast.expr, text: str) -> Model:
    """Return the model of a whole text, or of the part of it that `switching` takes."""
    terms = [_build_term(node) for node in _summands(tree)]
    models = [term for term in terms if not isinstance(term, Family)]
    if len(terms) - len(models) > 1:
        raise InputError(f"The model {text!r} has two distributions of observations. Keep one.")
    if not models:
        raise InputError(f'The observations need a model of their mean, as in "level + {text}".')
    if len(models) > 1 and not all(model.components for model in models):
        raise InputError(f"The model {text!r} adds components to a model of several outputs.")
    return functools.reduce(operator.add, terms)  # type: ignore[return-value]


def _syntax_tree(text: str) -> ast.expr:
    """Read the text as a Python expression, once its shorthands are spelt out."""
    if len(text) > LONGEST:
        raise InputError(
            f"The model text has {len(text):,} characters, over the limit of {LONGEST:,}."
        )
    source = _ARIMA.sub(r"arima(\1, \2)", text)  # from the usual form, arima(0,1,1)(0,1,1,12)
    source = _BARE_ORDERS.sub(r"arima((\1)", source)
    source = _BARE_DATE.sub(r'"\1"', source)
    try:
        # Inside brackets, the text may be indented and may span lines.
        return ast.parse(f"({source}\n)", mode="eval").body
    except (SyntaxError, RecursionError, MemoryError, ValueError):
        raise InputError(
            f'Cannot read the model {text!r}. Write it like "trend + seasonal(12) + noise".'
        ) from None


def _summands(node: ast.expr) -> list[ast.expr]:
    """Return a, b and c from the tree of `a + b + c`."""
    later: list[ast.expr] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        later.insert(0, node.right)
        node = node.left
    return [node, *later]


def _build_term(node: ast.expr) -> Model | Family:
    """Return what a call such as `seasonal(12)`, or a bare name such as `noise`, stands for."""
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    cls = _called_class(call)
    takes_a_model = cls is jssm.Switching

    def value_of(node: ast.expr, is_model: bool) -> object:
        return (
            _build_sum(node, ast.unparse(node)) if takes_a_model and is_model else _argument(node)
        )

    positional = [value_of(node, is_model=i == 0) for i, node in enumerate(call.args)]
    named = {str(x.arg): value_of(x.value, is_model=x.arg == "model") for x in call.keywords}
    try:
        inspect.signature(cls).bind(*positional, **named)
    except TypeError as error:
        raise InputError(f"The model's term {_quoted(call)} is wrong: {error}.") from None
    return cls(*positional, **named)


def _called_class(call: ast.Call) -> type:
    """Return the class that is called. Capitals and underscores in its name do not matter."""
    classes = term_classes()
    unpacks_a_dict = any(keyword.arg is None for keyword in call.keywords)
    if isinstance(call.func, ast.Name) and not unpacks_a_dict:
        name = call.func.id.lower().replace("_", "")
        if name in classes:
            return classes[name]
    raise InputError(
        f"The model has the unknown term {_quoted(call.func)}. Add up any of: {', '.join(classes)}."
    )


def _argument(node: ast.expr) -> object:
    """Return the value of a literal. A bare name, alone or in a list of names, is text."""
    if _is_name(node):
        name = ast.unparse(node)
        return _CONSTANTS.get(name.lower(), name)
    if isinstance(node, ast.List | ast.Tuple) and any(map(_is_name, node.elts)):
        return [_argument(word) for word in node.elts]
    for inner in ast.walk(node):
        value = inner.value if isinstance(inner, ast.Constant) else None
        if isinstance(value, int) and value >= _INTEGER_LIMIT:
            raise InputError(f"The model's whole number {str(value)[:20]}... is too large.")
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError, RecursionError):
        raise InputError(
            f"The model has {_quoted(node)} where a number or a name belongs."
        ) from None


def _is_name(node: ast.expr) -> bool:
    """Tell whether a node is a word, or two that a dot joins, as in noise.var."""
    return isinstance(node.value if isinstance(node, ast.Attribute) else node, ast.Name)


def _quoted(node: ast.expr) -> str:
    """Return the beginning of a node's text, for an error message."""
    return repr(ast.unparse(node)[:60])
