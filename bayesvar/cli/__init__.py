"""The ``bayesvar`` command, a thin layer over the library."""

from bayesvar.cli.app import main

__all__ = ["main"]
