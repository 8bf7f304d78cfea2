"""Check paths, and name them in errors and warnings."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


def local_path(path: str | os.PathLike[str]) -> Path:
    """`path` as a Path, unless it is a URL."""
    if re.match(r"[a-z][a-z0-9+.-]+://", os.fspath(path), re.IGNORECASE):
        raise ValueError(f"{path}: only local files are read; download the record first")
    return Path(path).expanduser()


def beside(path: Path, name: str) -> Path:
    """The file `name` in or below the folder of `path`, in whatever letter case copying has left it."""
    if Path(name).anchor or ".." in Path(name).parts:
        raise ValueError(f"{name[:40]!r} must be a file in this folder or below it")
    stem, dot, suffix = name.rpartition(".")
    names = (name, stem + dot + suffix.upper(), stem + dot + suffix.lower(), name.upper(), name.lower())
    return next(filter(Path.is_file, map(path.parent.joinpath, names)), path.parent / name)


def record_name(path: str | os.PathLike[str]) -> str:
    """The name of the record in a file: the file's own without its suffix, and without `.gz`."""
    file = Path(path)
    return Path(file.stem).stem if file.suffix.lower() == ".gz" else file.stem


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put `path` in front of the message of an error about the file."""
    try:
        yield
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{path}: {error}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def warn(path: Path, messages: Iterable[str]) -> None:
    """Warn the caller of a public function about a file."""
    for message in dict.fromkeys(messages):
        warnings.warn(f"{path}: {message}", UserWarning, stacklevel=3)
