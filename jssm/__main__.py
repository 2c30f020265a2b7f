"""`python -m jssm`."""

from jssm.cli import main

main()
