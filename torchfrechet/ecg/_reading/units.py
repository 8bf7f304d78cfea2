"""Units as files spell them."""

import re
import unicodedata

UNIT_KEY = re.compile(r"\W*(\w+ )?(unit[séà]?|einheit|unidad(es?)?|eenheid|enhet|[单單単]位|단위)\W*", re.IGNORECASE)
HERTZ = ("hertz", "hercios", "赫兹", "赫茲", "ヘルツ", "헤르츠", "герц", "Гц")
_MILLIVOLTS = {"v": 1e3, "mv": 1.0, "uv": 1e-3, "nv": 1e-6}
_SECONDS = {"h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SPELLINGS = {
    "milli": "m",
    "mi[ck]ro|â?μ|î1⁄4": "u",  # Âµ and Î¼ are the two micro signs of UTF-8, read as Western European
    "nano": "n",
    "volts?$|伏特?$": "v",
    "毫": "m",
    "微": "u",
    "(sec(ond)?s?|sek(unden)?)$": "s",
    "min(ute)?s$": "min",
    "hours$": "h",
}
_RAW = re.compile(r"adu|adc|nu|no[ _]?units?|(un)?cal|a\.?u\.?|counts?|raw|lsb|samples?|[hms:.]*:[hms:.]+")
_FOREIGN = re.compile(r"mmhg|cmh2o|k?pa|bpm|%|(deg|°) ?[cf]?|m?g|(m|deg)/\(?s\S*|usiemens?|l/\w+|k?ohms?|hz")


def _symbol(unit: str) -> str:
    """`unit` in its short spelling, in lower case: "[Microvolts]" is "uv"."""
    unit = unicodedata.normalize("NFKC", unit).strip(" ()[]'\"").casefold()
    for spelling, symbol in _SPELLINGS.items():
        unit = re.sub(spelling, symbol, unit)
    return unit


def millivolts(unit: str) -> float | None:
    """The size of `unit` in mV, or None if it is no known voltage."""
    return _MILLIVOLTS.get(_symbol(unit).replace(" ", ""))


def seconds(unit: str) -> float | None:
    """The size of `unit` in seconds, or None if it is no known time."""
    return _SECONDS.get(_symbol(unit))


def is_foreign(unit: str) -> bool:
    """Whether `unit` measures something that an ECG does not, such as pressure or time."""
    return bool(seconds(unit) or _FOREIGN.fullmatch(_symbol(unit)))


def is_unit(text: str) -> bool:
    """Whether `text` is a unit of any kind."""
    return bool(millivolts(text) or is_foreign(text) or _RAW.fullmatch(_symbol(text)))


def split_unit(label: str) -> tuple[str, str]:
    """The name and unit in a column's label: "II (mV)", "time_ms", "ECG in µV", "mV"."""
    for pattern in (r"(.*?)[ _]*[(\[](?:in )?(.+)[)\]]", r"(.+?)(?: ?/ ?|, ?| in )(\S+)"):
        if (match := re.fullmatch(pattern, label)) and is_unit(match[2]):
            return match[1], match[2]
    # Without brackets, a V is as likely the lead of that name.
    match = re.fullmatch(r"(?:(.*)[ _.-])?(\w+)", label)
    if match and match[2].casefold() not in ("v", "h") and (millivolts(match[2]) or seconds(match[2])):
        return match[1] or "", match[2]
    return label, ""
