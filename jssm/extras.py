"""Optional dependencies."""

from __future__ import annotations

import importlib
from typing import Any

from jssm.errors import MissingExtraError


def need(module: str, extra: str) -> Any:
    """Import a module, or say which `extra` of jssm installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        message = f'This needs {package}. Run: pip install "jssm[{extra}]"'
        raise MissingExtraError(message) from error
