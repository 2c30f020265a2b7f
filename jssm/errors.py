"""The errors that jssm raises on purpose."""

from __future__ import annotations


class InputError(ValueError):
    """An argument, a table or a file that jssm cannot use. The message says why, and what to do.

    It is a `ValueError`. If an argument has the wrong type, it is a `TypeError` too. A series that
    merely cannot be fitted raises nothing: it gets a `Status`.

    Example:
        >>> try:
        ...     jssm.Seasonal(0)
        ... except jssm.InputError as error:
        ...     print(error)
        period must be finite and at least 2 steps, got 0.
    """


class InputTypeError(InputError, TypeError):
    """An argument of the wrong type."""


class MissingExtraError(ImportError):
    """An optional dependency that is not installed."""
