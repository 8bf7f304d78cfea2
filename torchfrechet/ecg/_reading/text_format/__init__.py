"""Tables in text files. `layout.py` finds the table, `preamble.py` reads the lines above it, and `rows.py` its rows."""

from .cells import is_number
from .table import open_text

__all__ = ["is_number", "open_text"]
