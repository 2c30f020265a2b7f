"""The `jssm` command."""

import os
import sys
import threading

from jssm.extras import need

_INTERRUPTED = 130


def main() -> None:
    """Run the command. Bad input ends in a message and exit code 1, not in a traceback."""
    try:
        need("typer", "cli")
        from jssm.cli.commands import app

        app(prog_name="jssm")
    except SystemExit as stop:
        # Python would wait for a thread that is still compiling, though nobody needs its result.
        if stop.code == _INTERRUPTED and any(x.name[:4] == "jssm" for x in threading.enumerate()):
            os._exit(_INTERRUPTED)
        raise
    except BrokenPipeError:
        sys.stdout = None
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print(f"Error: {str(error) or 'There is not enough memory.'}", file=sys.stderr)
        sys.exit(1)
