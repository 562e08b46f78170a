"""Run the command line as ``python -m xmagsat``."""

from xmagsat.cli import main

main()
