"""The command line."""

from vbflex.cli.app import main

__all__ = ["main"]
