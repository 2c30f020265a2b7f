"""Marking the operations that a user's own function adds to a traced program."""

from __future__ import annotations

import contextlib

import jax
from jax.extend.core import JaxprEqn

_SCOPE = "jssm_users_code"


def marked() -> contextlib.AbstractContextManager[object]:
    """Return the context in which to call such a function."""
    return jax.named_scope(_SCOPE)


def is_marked(equation: JaxprEqn) -> bool:
    """Tell whether an operation was traced in that context, or derived from one that was."""
    return _SCOPE in str(equation.source_info.name_stack)
