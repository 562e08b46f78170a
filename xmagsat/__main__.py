"""Run the command line as ``python -m xmagsat``."""

from xmagsat.cli import main

if __name__ == "__main__":
    main()
