"""The table of formats. A new format is a file with a test of its first bytes and an opener, and a row here."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from .biopac_format import is_biopac, open_biopac
from .decoding import decode
from .dicom_format import is_dicom, is_waveform, open_dicom
from .edf_format import is_edf, open_edf
from .mat_elements import is_mat
from .mat_format import open_mat
from .npy_format import is_npy, open_npy
from .source import Source
from .text_format import open_text
from .wfdb_format import MAX_HEADER_BYTES, open_wfdb
from .xml_formats import first_tag, open_aecg, open_muse, open_philips, root_of


class Format(NamedTuple):
    """A kind of file that we read."""

    name: str
    open: Callable[[Path, float | None, str | None], Source]  # takes the file, and the user's `fs` and `encoding`
    suffixes: tuple[str, ...]  # used to search folders, and to say what a badly damaged file was meant to be
    max_bytes: float


_MAPPED = math.inf  # A file that is never loaded whole needs no limit on its size.
_XML = 100_000_000  # bytes; a quarter of an hour of twelve leads takes a third of this
WFDB = Format("a WFDB header", open_wfdb, (".hea",), MAX_HEADER_BYTES)
TEXT = Format("text", open_text, (".csv", ".tsv", ".txt"), 2_000_000_000)
_BY_FIRST_BYTES = {
    is_dicom: Format("DICOM", open_dicom, (".dcm", ".dicom"), 500_000_000),
    is_edf: Format("EDF", open_edf, (".edf", ".bdf", ".rec"), _MAPPED),
    is_npy: Format("a .npy array", open_npy, (".npy",), _MAPPED),
    is_mat: Format("MATLAB", open_mat, (".mat",), 2_000_000_000),
    is_biopac: Format("Biopac", open_biopac, (".acq",), _MAPPED),
}
_BY_XML_ROOT = {
    "RestingECG": Format("GE MUSE XML", open_muse, (), _XML),
    "restingecgdata": Format("Philips XML", open_philips, (), _XML),
    "AnnotatedECG": Format("HL7 aECG", open_aecg, (), _XML),
}
SUFFIXES = {suffix: row for row in (*_BY_FIRST_BYTES.values(), WFDB, TEXT) for suffix in row.suffixes}

# Formats that we recognise but do not read. A pattern of the first bytes gives the format's name and our advice.
_EXPORT = "export it as EDF or CSV"
_NAME_IT = ", or name its encoding with --encoding (encoding=)"
_ARCHIVE = ("an archive", "unpack it")
_UNREAD_ECG = {
    rb"(?s:.{8})\0\0(?s:.{6})SCPECG|(?s:.{8})\0\0(?s:.{12})\0\0(?s:.{4})\x07\0\0\0": ("SCP-ECG", _EXPORT),
    rb"ISHNE1\.0": ("an ISHNE Holter file", _EXPORT),
    rb"@ MFR ": ("MFER", _EXPORT),
    rb"GDF [0-9]\.": ("GDF", _EXPORT),
    rb"ALIVE\0": ("an AliveCor ATC file", _EXPORT),
}
_UNREAD = _UNREAD_ECG | {
    rb"MATLAB 7\.3": ("a MATLAB 7.3 file (HDF5)", "save it with save(..., '-v7')"),
    rb"((?s:.{512}))?\x89HDF\r\n": ("HDF5", "save the leads as .npy or CSV"),
    rb"PK\x03\x04": ("a ZIP archive, a workbook or .npz", "unpack it, or export it as CSV"),
    rb"\xd0\xcf\x11\xe0": ("an Office document", "export it as CSV"),
    rb"(?s:.{257})ustar|BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|\x1f\x8b": _ARCHIVE,
    rb"%PDF-|\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": ("a PDF or a picture", "export the samples as EDF or CSV"),
    rb"RIFF(?s:.{4})WAVE|fLaC": ("a sound file", _EXPORT),
    rb"PAR1\x15|ARROW1": ("a Parquet or Arrow table", "save it as CSV"),
    rb"\x80[\x02-\x05][\x95c}\](]": ("a pickle", "save the leads as .npy"),
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"(?!(?s:.*)\n *[-\d])': ("JSON", "save the leads as .npy or CSV"),
}


def identify(head: bytes, suffix: str, encoding: str | None) -> Format:
    """The format of a file that begins with `head`. Only a WFDB header, which has no mark, is known by its suffix."""
    if not head:
        raise ValueError("the file is empty")
    text = decode(head, encoding)
    if marked := _marked(head, text):
        return marked
    for pattern, (name, advice) in _UNREAD.items():
        if re.match(pattern, head):
            raise ValueError(f"the file is {name}, which is not read; {advice}")
    if root := root_of(text):
        raise ValueError(f"the file is XML of <{root[:40]}>, which is not read; GE MUSE, Philips and HL7 aECG are")
    named = SUFFIXES.get(suffix.lower(), TEXT)
    if named is WFDB:
        return WFDB
    if is_text(text):
        return TEXT
    if named is TEXT:
        raise ValueError(f"the file is not text, nor of a binary format that is read; {_EXPORT}{_NAME_IT}")
    raise ValueError(f"not a valid file of its kind: it does not begin as {named.name} does")


def shows_recording(head: bytes) -> bool:
    """Whether a file's first bytes show a recording, whatever its name, and whether or not we read it."""
    if is_dicom(head):
        return is_waveform(head)
    text = decode(head)
    is_other_xml = re.search("e[ck]g|cardio|sapphire", root_of(text), re.IGNORECASE)
    return bool(_marked(head, text) or is_other_xml or any(re.match(pattern, head) for pattern in _UNREAD_ECG))


def is_text(text: str) -> bool:
    """Whether a file has no more control characters than a stray one, or the zeros that a power cut leaves."""
    text = text.rstrip("\0")
    return bool(text) and sum(map(text.count, "\0\1\2\3")) <= len(text) // 1000


def _marked(head: bytes, text: str) -> Format | None:
    """The format that a file's first bytes, or its XML root, mark it as."""
    return next((row for matches, row in _BY_FIRST_BYTES.items() if matches(head)), _BY_XML_ROOT.get(first_tag(text)))
