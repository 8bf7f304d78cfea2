"""Unpack gzip and zlib streams, within limits."""

import errno
import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

HEAD = 2**16  # A file's format is told from this many of its first bytes.
_CHUNK = 2**20
# Recordings compress to between a half and a twentieth of their size. Only a small or flat one compresses much
# further, so beyond a free allowance of bytes, a higher ratio is refused.
_MAX_RATIO, _FREE_BYTES = 100, 50_000_000
_MAX_ON_DISK = 20_000_000_000
_DEFLATE_RATIO = 1032  # the highest compression ratio that deflate can reach


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def head_of(path: Path) -> bytes:
    """The first bytes of a file, or of what it unpacks to."""
    with _gzip_errors(), gzip.open(path) if is_gzip(path) else path.open("rb") as file:
        return file.read(HEAD)


def check_size(size: int, limit: float, kind: str) -> None:
    """Refuse a file of more than `limit` bytes."""
    if size > limit:
        raise ValueError(f"{size:,} bytes are past the limit of {limit:,} for {kind}")


def check_ratio(unpacked: int, packed: int) -> None:
    """Refuse data that unpack to far more than a recording would."""
    if unpacked > _FREE_BYTES + _MAX_RATIO * packed:
        raise ValueError(f"it unpacks to more than {_MAX_RATIO} times its size, which is past the limit")


@contextmanager
def unpacked(path: Path, limit: float, kind: str) -> Iterator[Path]:
    """`path`, or a private, temporary copy of what it unpacks to, if that has at most `limit` bytes."""
    size = path.stat().st_size
    if not is_gzip(path):
        check_size(size, limit, kind)
        yield path
        return
    limit = min(limit, _MAX_ON_DISK)
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = Path(folder, "unpacked")
        with _gzip_errors(), _room_in(Path(folder).parent), path.open("rb") as packed, copy.open("wb") as out:
            packed.seek(-4, 2)
            # gzip's last four bytes hold the unpacked size modulo 2³², so a huge file can be refused at once.
            if limit < (stated := int.from_bytes(packed.read(), "little")) <= _DEFLATE_RATIO * size:
                check_size(stated, limit, f"{kind}, or the gzip file is cut short")
            packed.seek(0)
            with gzip.open(packed) as file:
                while out.write(file.read(_CHUNK)):
                    check_ratio(out.tell(), packed.tell())
                    check_size(out.tell(), limit, kind)
        yield copy


def inflate(data: bytes | memoryview, limit: int, *, raw: bool = False) -> bytearray:
    """What a zlib stream, or a `raw` one with no header, unpacks to. It must be whole, and at most `limit` bytes."""
    stream, out, data = zlib.decompressobj(-zlib.MAX_WBITS if raw else zlib.MAX_WBITS), bytearray(), memoryview(data)
    step = _CHUNK // 128  # packed bytes at a time, which unpack to at most 8 MB
    with suppress(zlib.error):
        for begin in range(0, len(data), step):
            out += stream.decompress(data[begin : begin + step])
            check_ratio(len(out), begin + step)
            check_size(len(out), limit, "its compressed data")
            if stream.eof:
                return out
    raise ValueError("its compressed data are damaged or cut short")


@contextmanager
def _room_in(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(f"cannot unpack it into {folder}: {error.strerror}; TMPDIR can name another folder") from error


@contextmanager
def _gzip_errors() -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"the gzip file is damaged or cut short ({error})") from error
