"""The command line."""

from ._arguments import make_parser as _parser
from ._main import main

__all__ = ["_parser", "main"]
