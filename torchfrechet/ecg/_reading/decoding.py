"""What the formats share in turning bytes into text and numbers.

chardet chooses the encoding. charset-normalizer, held to the same encodings, takes some valid UTF-8 for Windows-1252.
"""

import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import TextIO

import numpy as np

from .packing import head_of

WESTERN = "cp1252"
# A table of numbers has too few letters to tell code pages apart: left free, chardet takes its "µV" for Chinese.
_CANDIDATES = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", WESTERN)


def check_encoding(encoding: str | None) -> None:
    """Raise a ValueError unless `encoding` is None or the name of a text encoding."""
    try:
        b"0".decode("ascii" if encoding is None else encoding, "replace")
    except (LookupError, TypeError, UnicodeError):
        raise ValueError(f"encoding must name a text encoding, such as 'utf-8' or 'gbk', got {encoding!r}") from None


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text in `data`, without a byte order mark. Unless `encoding` names one, chardet chooses the encoding."""
    return data.decode(encoding or _detect(data), "replace").removeprefix("\ufeff")


@contextmanager
def open_as_text(path: Path, encoding: str | None) -> Iterator[TextIO]:
    """Open a file that is too long to `decode` at once. The encoding is chosen from its first bytes."""
    with path.open(encoding=encoding or _detect(head_of(path)), errors="replace") as file:
        if file.read(1) != "\ufeff":
            file.seek(0)
        yield file


def _detect(data: bytes) -> str:
    import chardet

    return chardet.detect(data, include_encodings=_CANDIDATES)["encoding"] or WESTERN  # None means binary data


def field_text(data: bytes, encoding: str | None = None) -> str:
    """The text in a padded field of a binary header. Standards ask for ASCII, but writers put µ there too."""
    return decode(data.strip(b" \0"), encoding)


def number(text: str | None, what: str) -> float:
    """The finite number in a header's field, with a decimal point or comma. `what` names the field in the error."""
    with suppress(ValueError):
        if math.isfinite(value := float((text or "").replace(",", "."))):
            return value
    raise ValueError(f"{what} is not a number" if text else f"{what} is missing")


def int24(data: np.ndarray) -> np.ndarray:
    """The little-endian integers of three bytes each along the last axis of `data`."""
    return data[..., 2::3].view("i1").astype("i4") << 16 | data[..., 1::3].astype("i4") << 8 | data[..., ::3]


def optional(module: str, kind: str) -> ModuleType:
    """Import a module of the `formats` extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        advice = f'run pip install ".[formats]" in a clone, or pip install {package} anywhere'
        raise ValueError(f"reading {kind} needs {package}: {advice}") from error


@contextmanager
def parsing(kind: str, *, quote: bool = True) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a ValueError.

    Without `quote`, the library's own words are left out, since they may repeat a patient's details.
    """
    try:
        yield
    except (FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:
        if not quote:
            raise ValueError(f"not a valid {kind}: it is damaged, cut short or nested too deeply") from None
        raise ValueError(f"not a valid {kind} ({error})") from error
