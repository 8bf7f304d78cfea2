"""What the formats share in turning bytes into text and numbers."""

import codecs
import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType

import numpy as np

from .units import HERTZ

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("gb18030", "cp950", "cp932", "cp949", "cp1251")  # Chinese, Taiwanese, Japanese, Korean, Russian


def find_encoding(head: bytes) -> str:
    """The encoding of a file that begins with `head`. Code pages agree on digits, so a wrong one only garbles words."""
    if marked := next((name for mark, name in _BOMS.items() if head.startswith(mark)), None):
        return marked
    if 3 * (filled := head.rstrip(b"\0")).count(0) > len(filled):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    with suppress(UnicodeDecodeError):
        codecs.getincrementaldecoder("utf-8")().decode(head)
        return "utf-8-sig"
    # A code page shows in the one word that we expect of a header in any script.
    words = [word for word in HERTZ if not word.isascii()]
    return next((page for page in _CODE_PAGES if any(w in head.decode(page, "replace") for w in words)), "cp1252")


def as_text(data: bytes) -> str:
    """`data` as text."""
    return data.decode(find_encoding(data), "replace")


def field_text(data: bytes) -> str:
    """A binary header's field. Standards ask for ASCII, but writers spell µ in Latin-1 or UTF-8."""
    with suppress(UnicodeDecodeError):
        return data.decode().strip(" \0")
    return data.decode("latin-1").strip(" \0")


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
