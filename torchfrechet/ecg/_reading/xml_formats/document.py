"""Parse XML within limits, with no entities and nothing fetched."""

import base64
import re
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder

from ..decoding import open_as_text, optional, parsing

_MAX_DEPTH = 100  # HL7's annotations reach about 20
_MAX_NODES = 400_000  # tags and attributes; a resting ECG has about 10,000
_CHUNK = 2**22  # characters
_CONTROLS = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f]")


def root_of(text: str) -> str:
    """The name of the root element of a file that begins with `text`, empty if it is not XML."""
    name = first_tag(text)
    # A table's header may begin with a name in angle brackets.
    return name if name and re.search(r"<[?!]|</|/>|xmlns", text) else ""


def first_tag(text: str) -> str:
    """The name in the first tag of `text`, empty unless it begins with one."""
    if not text.lstrip().startswith("<"):
        return ""
    match = re.search(
        r"<(?:!DOCTYPE\s+)?(?:[\w.-]+:)?([A-Za-z_][\w.-]*)[\s/>\[]", re.sub(r"(?s)<!--.*?(-->|$)", "", text)
    )
    return match[1] if match else ""


def parse(path: Path, kind: str, encoding: str | None) -> Element:
    """The root of an XML file. Its tags have no namespaces, since versions and vendors differ in them."""
    parser = optional("defusedxml.ElementTree", kind).DefusedXMLParser(target=_Builder())
    parser.parser.specified_attributes = True  # a default from the DTD would be copied into every element
    with open_as_text(path, encoding) as file:
        nodes = 0
        while text := file.read(_CHUNK):
            if (nodes := nodes + text.count("<") + text.count("=")) > _MAX_NODES:
                raise ValueError(f"the file's tags and attributes are past the limit of {_MAX_NODES:,}")
            if "<!ENTITY" in text:
                raise ValueError("the file declares XML entities, which are not read, as they can expand without limit")
            if re.search(r"""xmlns[^=<]{0,99}=\s*["'][^"'<]{999}""", text):  # the parser copies it into every tag
                raise ValueError("the name of a namespace is past the limit of 999 characters")
    with open_as_text(path, encoding) as file, parsing(f"{kind} file"):
        text = file.read(_CHUNK).lstrip()
        while text:
            parser.feed(_CONTROLS.sub("\ufffd", text))  # names hold them at times, and XML forbids them
            text = file.read(_CHUNK)
        return parser.close()


def from_base64(text: str | None, what: str) -> bytes:
    """The bytes that `text` encodes. A stray character is an error, as skipping it would shift every later sample."""
    try:
        return base64.b64decode("".join((text or "").split()), validate=True)
    except ValueError:
        raise ValueError(f"the Base64 data of {what} are damaged") from None


class _Builder:
    """Builds the tree, without namespaces and no deeper than the limit."""

    def __init__(self) -> None:
        self._tree, self._depth = TreeBuilder(), 0
        self.data, self.close = self._tree.data, self._tree.close

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise ValueError(f"its elements are nested past the limit of {_MAX_DEPTH}")
        self._tree.start(tag.rpartition("}")[2], attributes)

    def end(self, tag: str) -> None:
        self._depth -= 1
        self._tree.end(tag.rpartition("}")[2])
