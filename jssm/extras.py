"""Optional dependencies."""

import importlib
from typing import Any

from jssm.errors import MissingExtraError


def need(module: str, extra: str) -> Any:
    """Import a module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'This needs {module.split(".")[0]}. Run: pip install "jssm[{extra}]"'
        ) from error
