"""The arrays and texts in a MATLAB file.

`scipy.io.loadmat` is not used. One wrong byte can make it crash the whole process with a segmentation fault, as 9 of
256 changes to a small file's tags did in SciPy 1.17, and it unpacks compressed data without a limit. To check a file
beforehand is to walk its elements, which is most of this module.
"""

import math
import re
import struct
from collections.abc import Iterator

import numpy as np

from .packing import check_ratio, inflate

Variable = tuple[str, np.ndarray | list[str]]  # a name such as "rec.leads{2}", and real numbers or rows of text

_MAX_DEPTH = 16
_MAX_ELEMENTS = 100_000
_MAX_UNPACKED = 2_000_000_000
_MAX_TEXT = 10_000  # characters; a longer text is no label
_V4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_TEXT_TYPES = {_UTF8: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _CHAR, _NUMBERS = 1, 2, 4, range(6, 16)  # classes of array
_COMPLEX_OR_LOGICAL = 0x800 | 0x200
_DAMAGED = "not a valid MATLAB file: it is damaged or cut short"


def is_mat(head: bytes) -> bool:
    return head[124:128] in (b"\0\1IM", b"\1\0MI") or _v4_header(head, 0) is not None


def read_variables(data: bytes) -> list[Variable]:
    """Every array and text, with structs and cells taken apart. Objects, such as tables and strings, are left out."""
    if _v4_header(data, 0):
        return list(_v4_variables(data))
    try:
        return list(_Reader("<" if data[126:128] == b"IM" else ">", len(data)).variables(memoryview(data)[128:]))
    except (struct.error, KeyError, IndexError):
        raise ValueError(_DAMAGED) from None


def _v4_header(data: bytes, at: int) -> tuple[str, np.dtype, tuple[int, int], int, int, int] | None:
    """A version 4 variable's name, type, shape, kind (0 numbers, 1 text, 2 sparse), parts and first byte."""
    for machine, order in enumerate("<>" if len(data) >= at + 20 else ""):
        code, rows, columns, imaginary, length = struct.unpack_from(f"{order}5I", data, at)
        precision, kind = divmod(code - 1000 * machine, 10)
        name = re.fullmatch(rb"([A-Za-z_][\w.]*)\0+", data[at + 20 : at + 20 + min(length, 256)])
        if name and length <= 256 and 0 <= precision < len(_V4_TYPES) and kind <= 2 and imaginary <= 1:
            dtype = np.dtype(order + _V4_TYPES[precision])
            return name[1].decode(), dtype, (rows, columns), kind, 1 + imaginary, at + 20 + length
    return None


def _v4_variables(data: bytes) -> Iterator[Variable]:
    at = 0
    for _ in range(_MAX_ELEMENTS):
        if not (header := _v4_header(data, at)):
            raise ValueError(_DAMAGED)
        name, dtype, shape, kind, parts, start = header
        if (at := start + parts * math.prod(shape) * dtype.itemsize) > len(data):
            raise ValueError(_DAMAGED)
        array = np.frombuffer(data, dtype, math.prod(shape), start).reshape(shape, order="F")
        if parts == 1 and kind < 2:
            yield name, _as_text(array) if kind else array
        if at == len(data):
            return
    raise ValueError(f"the file's variables are past the limit of {_MAX_ELEMENTS:,}")


def _as_text(codes: np.ndarray) -> list[str]:
    rows = codes.reshape(len(codes), -1).tolist() if 0 < codes.size <= _MAX_TEXT else []
    return ["".join(chr(int(code)) if 32 <= code < 0xD800 else " " for code in row).strip() for row in rows]


class _Reader:
    """Walks a version 5 file of `size` bytes, whose elements are each a type, a length and data."""

    def __init__(self, order: str, size: int) -> None:
        self._order, self._size, self._count, self._unpacked = order, size, 0, 0

    def variables(self, data: memoryview) -> Iterator[Variable]:
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                plain = inflate(body, _MAX_UNPACKED - self._unpacked)
                self._unpacked += len(plain)
                check_ratio(self._unpacked, self._size)
                kind, body = self._elements(memoryview(plain))[0]
            if kind != _MATRIX:
                raise ValueError(_DAMAGED)
            yield from self._matrix(body, "", 0)

    def _elements(self, data: memoryview) -> list[tuple[int, memoryview]]:
        elements, at = [], 0
        while at < len(data):
            self._count += 1
            if self._count > _MAX_ELEMENTS:
                raise ValueError(f"the file's elements are past the limit of {_MAX_ELEMENTS:,}")
            kind, size = struct.unpack_from(f"{self._order}2I", data, at)
            start, padding = at + 8, 0 if kind == _COMPRESSED else -size % 8
            if kind >> 16:  # up to four bytes lie in the tag itself
                kind, size, start, padding = kind & 0xFFFF, kind >> 16, at + 4, 4 - (kind >> 16)
            if start + size > len(data) or padding < 0:
                raise ValueError(_DAMAGED)
            elements.append((kind, data[start : start + size]))
            at = start + size + padding
        return elements

    def _numbers(self, kind: int, data: memoryview) -> np.ndarray:
        dtype = np.dtype(self._order + (_TYPES | _TEXT_TYPES)[kind])
        return np.frombuffer(data, dtype, len(data) // dtype.itemsize)

    def _matrix(self, data: memoryview, name: str, depth: int) -> Iterator[Variable]:
        if depth > _MAX_DEPTH:
            raise ValueError(f"the file's structs and cells are nested past the limit of {_MAX_DEPTH}")
        if not (parts := self._elements(data)):
            return
        flags = int(self._numbers(*parts[0])[0])
        if (kind := flags & 0xFF) not in (_CELL, _STRUCT, _CHAR, *_NUMBERS) or flags & _COMPLEX_OR_LOGICAL:
            return
        shape = [int(length) for length in self._numbers(*parts[1])[:32]]
        if not (name := name or _name(parts[2][1])):  # the unnamed element holds the data of MATLAB's objects
            return
        if kind == _CELL:
            for i, (_, body) in enumerate(parts[3:], 1):
                yield from self._matrix(body, f"{name}{{{i}}}", depth + 1)
        elif kind == _STRUCT:
            width, names = max(1, int(self._numbers(*parts[3])[0])), parts[4][1]
            for i, (_, body) in enumerate(parts[5:]):
                member, field = divmod(i, max(1, len(names) // width))
                owner = f"{name}({member + 1})" if math.prod(shape) > 1 else name
                yield from self._matrix(body, f"{owner}.{_name(names[field * width :][:width])}", depth + 1)
        else:
            values = self._numbers(*parts[3])
            if parts[3][0] == _UTF8:
                values = np.array([ord(letter) for letter in bytes(parts[3][1][:_MAX_TEXT]).decode(errors="replace")])
            if len(values) == math.prod(shape) and min(shape, default=-1) >= 0:
                values = values.reshape(shape, order="F")
                yield name, _as_text(values) if kind == _CHAR else values
            elif kind != _CHAR:
                raise ValueError(_DAMAGED)


def _name(data: memoryview) -> str:
    return bytes(data[:64]).partition(b"\0")[0].decode("latin-1")
