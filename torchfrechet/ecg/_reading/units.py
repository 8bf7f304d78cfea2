"""Units as files spell them."""

import unicodedata

_MILLIVOLTS = {"v": 1e3, "mv": 1.0, "uv": 1e-3, "nv": 1e-6}
_PREFIXES = {"milli": "m", "micro": "u", "mikro": "u", "μ": "u", "nano": "n"}


def _symbol(unit: str) -> str:
    """`unit` in lower case and with its prefix as one ASCII letter: "Microvolts" is "uvolts"."""
    unit = unicodedata.normalize("NFKC", unit).strip(" ()[]'\"").casefold()
    for word, letter in _PREFIXES.items():
        unit = unit.replace(word, letter)
    return unit


def millivolts(unit: str) -> float | None:
    """The size of `unit` in mV, or None if it is no known voltage."""
    return _MILLIVOLTS.get(_symbol(unit).replace("volts", "v").replace("volt", "v"))
