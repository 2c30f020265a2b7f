"""Marking the operations that a user's own function adds to a traced program."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import jax
from jax.extend.core import JaxprEqn

from jssm.kalman import inlining

_SCOPE = "jssm_users_code"


@contextlib.contextmanager
def marked() -> Iterator[None]:
    """Call such a function within a `with` block. Its own jits and loops are traced as written."""
    with jax.named_scope(_SCOPE), inlining.suspended():
        yield


def is_marked(equation: JaxprEqn) -> bool:
    """Tell whether an operation was traced in that context, or derived from one that was."""
    return _SCOPE in str(equation.source_info.name_stack)
