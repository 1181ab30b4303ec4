"""Run the command line as ``python -m bayesvar``."""

from bayesvar.cli import main

main()
