"""`python -m jssm`."""

from __future__ import annotations

from jssm.cli import main

main()
