"""The command line: flags in, tables out."""

from .app import main

__all__ = ["main"]
