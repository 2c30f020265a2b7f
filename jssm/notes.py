"""Saying what was made of the data, wherever that is more than the plain reading."""

from __future__ import annotations

import logging


def note(message: str) -> None:
    """Log a warning. It is shown by default, and unlike Python's is never turned into an error."""
    logging.getLogger("jssm").warning(message)
