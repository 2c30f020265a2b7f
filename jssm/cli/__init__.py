"""The `jssm` command."""

import atexit
import contextlib
import gc
import logging
import os
import sys
import threading
import traceback

from jssm.errors import InputError, MissingExtraError
from jssm.extras import need
from jssm.progress import tell

# Exit codes.
_BAD_INPUT = 1
_BUG = 70
_INTERRUPTED = 130


class _Notes(logging.Handler):
    """Tells each note once, though a table may be read several times."""

    def __init__(self) -> None:
        super().__init__()
        self._told: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message not in self._told:
            self._told.add(message)
            tell(message)


def _fail(error: Exception) -> None:
    """End with a message and exit code 1, even if the standard streams are on a full disk."""
    if isinstance(error, OSError) and error.strerror and error.filename is None:
        message = error.strerror  # without its number
    else:
        message = str(error) or "There is not enough memory."  # A MemoryError may have no text.
    with contextlib.suppress(OSError):
        tell(f"Error: {message}")
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        try:
            if stream is not None:
                stream.flush()
        except OSError:  # Python would try again as it ends, and change the code to 120.
            setattr(sys, name, None)
    sys.exit(_BAD_INPUT)


def _has_running_worker() -> bool:
    return any(thread.name.startswith("jssm") for thread in threading.enumerate())


def main() -> None:
    """Run the command. Bad input ends in a message and exit code 1, not in a traceback."""
    # As it ends, Python would search all of JAX's objects for cycles. Frozen ones are passed over.
    atexit.register(gc.freeze)
    notes = _Notes()
    logging.getLogger("jssm").addHandler(notes)
    try:
        need("typer", "cli")
        from jssm.cli.commands import app

        app(prog_name="jssm")
    except SystemExit as stop:
        # Python would wait for a thread that is still compiling, though nobody needs its result.
        if stop.code == _INTERRUPTED and _has_running_worker():
            os._exit(_INTERRUPTED)
        raise
    except BrokenPipeError:  # The reader of the output has left, as `head` does.
        sys.stdout = None
    except (InputError, MissingExtraError, OSError, MemoryError) as error:
        _fail(error)
    except Exception:
        traceback.print_exc()
        tell(
            "This is a bug in jssm, not a fault of your input. Please report it, with the text "
            "above."
        )
        sys.exit(_BUG)
    finally:
        logging.getLogger("jssm").removeHandler(notes)
