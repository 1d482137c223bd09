"""The command line."""

from jfluid.cli.app import main

__all__ = ["main"]
