"""FIXME"""

from marketsim.cli.app import main

__all__ = ["main"]
