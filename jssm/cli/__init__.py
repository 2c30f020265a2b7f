"""The `jssm` command."""

import sys

from jssm.extras import need


def main() -> None:
    """Run the command. Bad input ends in a message and exit code 1, not in a traceback."""
    try:
        need("typer", "cli")
        from jssm.cli.commands import app

        app(prog_name="jssm")
    except BrokenPipeError:
        sys.stdout = None
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print(f"Error: {str(error) or 'There is not enough memory.'}", file=sys.stderr)
        sys.exit(1)
