"""Check paths, and name them in errors."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def local_path(path: str | os.PathLike[str]) -> Path:
    """`path` as a Path, unless it is a URL."""
    if re.match(r"[a-z][a-z0-9+.-]+://", os.fspath(path), re.IGNORECASE):
        raise ValueError(f"{path}: only local files are read; download the record first")
    return Path(path).expanduser()


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put `path` in front of the message of an error about the file."""
    try:
        yield
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{path}: {error}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a ValueError, and keep its warnings from the user."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"not a valid {kind} ({error})") from error
