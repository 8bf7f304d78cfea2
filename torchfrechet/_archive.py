"""Write files safely: the one way to replace a file atomically, and versioned archives of arrays.

An archive is an uncompressed `.npz` with a JSON header, and holds no pickle.
"""

import errno
import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

_HEADER = "header.json"


@contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Give a draft to write to, which replaces `path` only if the writing ends well.

    Readers see the old file or the new one and never a part, even if the process is killed or others write it too.
    """
    draft = path.with_name(f".new-{uuid.uuid4().hex}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:  # it would name the draft, which the caller never asked for
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def write_archive(
    path: Path, kind: str, version: int, header: dict[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write `arrays` and a `header` to `path`, whole or not at all, as a file of this `kind` and format `version`."""
    text = json.dumps({"format": kind, "format_version": version, "arrays": list(arrays), **header}, indent=1)
    target = path.resolve() if path.is_symlink() else path  # a link stays a link
    if target.exists() and not target.is_file():
        raise FileExistsError(errno.EEXIST, "this is a folder or a device, not a file", str(path))
    with replacing_file(target) as draft, zipfile.ZipFile(draft, "x") as archive:
        archive.writestr(_HEADER, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: Path, kind: str, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read the header and the arrays. A file that is damaged, of another kind or of a later version is a ValueError."""
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            header = json.loads(_member(archive, _HEADER))
            if header["format"] != kind:
                raise ValueError(f"it holds a {header['format']}")
            if header["format_version"] <= version:
                members = ((name, io.BytesIO(_member(archive, f"{name}.npy"))) for name in header["arrays"])
                return header, {name: np.lib.format.read_array(data, allow_pickle=False) for name, data in members}
        except Exception as error:  # zipfile and NumPy raise a dozen kinds on damaged bytes
            raise ValueError(f"{path}: the file is damaged, or is no {kind} ({error})") from error
    raise ValueError(
        f"{path}: the file has format version {header['format_version']}, and this torchfrechet reads up to {version}: "
        "upgrade torchfrechet"
    )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:  # it could unpack to far more than the file's size
        raise ValueError(f"{name} is compressed")
    return archive.read(name)
