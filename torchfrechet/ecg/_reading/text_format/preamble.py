"""What the lines above a table say: the names and units of its columns, and the sampling rate."""

import json
import re
from collections import defaultdict

from ..columns import Rates
from ..decoding import WESTERN
from ..names import are_names, is_ecg, is_other
from ..units import HERTZ, UNIT_KEY, is_unit, millivolts, seconds, split_unit
from .cells import is_clock, is_number
from .layout import Layout, cells_of

_RATE_KEY = (
    r"sampl\w*[ _-]?(?:rate|freq\w*)|sampled at|(?<![a-z])(?:f_?s|sfreq|srate)(?![a-z])"
    r"|(?:abtast|mess)(?:rate|frequenz)|chantillonnage|muestreo|campionamento|amostragem|дискретизации"
    r"|[采採取][样樣][速频頻]?率|サンプ[ルリ]\w*?(?:レート|周波数)|샘플\w* ?(?:률|속도|레이트)"
    r"|^\W*(?:rate|frequency|sampling)(?=.*hz)"
)
# In "fs,360,360" the second comma parts cells; in "Messrate,512,4 Hertz" it is a decimal comma.
_VALUE = r"(?<![\d.])(\d{1,2}[ \xa0\u202f']\d{3}|\d+,\d+(?= ?k?h)|(?<!,)\d+,\d+|\d+(?:\.\d*)?(?:e[-+]?\d+)?)"
_KEYED_RATE = re.compile(rf"(?:{_RATE_KEY})(?:[\W_]|in|is|of|k?hz|hertz)*?{_VALUE}")
_BARE_RATE = re.compile(rf"{_VALUE}\s*(?:{'|'.join(HERTZ).lower()}|samples? ?(?:/|per) ?s|sps\b)")
_FILTER = re.compile(r"filter|notch|mains|pass|band|cut|[滤濾]波|フィルタ|필터|фильтр")
# A rate is only a guess under a key that does not say "sampling", or that is about something else.
_VAGUE = re.compile(
    r"\W*(rate|frequency|interval)|.*\b(orig\w*|native|previous|before|video|audio|stim\w*|imu|max\w*)\b"
)
_INTERVAL = re.compile(r"(?:sampl\w*[ _](?:interval|period)|^\W*interval|^'(?=\S+ sec'))\W*?(\d+(?:[.,]\d+)?) ?(\w+)")
_PER_SAMPLE = re.compile(r"(\d+(?:[.,]\d+)?(?:e-?\d+)?) ?(\w+) ?(?:/|per) ?sample\b")
_MAX_PAIR = 1000  # characters; the pattern is slow on a long line
_PAIR = re.compile(r"[#%\s\"']*([^,;:=\t|]+?)[\"']?\s*[,;:=\t|]\s*[\"']?([^,;:=\t|]+?)[\"',;|\s]*")
_METADATA_KEY = re.compile(r"patient|name|subject|device|sex|gender|comment|note|operator", re.IGNORECASE)
_LEAD_KEY = re.compile(r"lead|ableitung|d.rivation|derivaci.n|derivazione|afleiding|channel", re.IGNORECASE)
_NAME_KEY = re.compile(r"label|name|title|lead|channel|signal|column|desc|^ch ?\d", re.IGNORECASE)
_LIST = re.compile(
    r"[#%\s]*(?:(?P<names>(?:(?:channel|signal|lead) ?)?(?:label|name|title)s|label|columns|channels|signals|leads)"
    r"|units?)\s*(?::=|[:=])\s*(?P<list>.*\S)\s*",
    re.IGNORECASE,
)
# Devices write their headers in the code page of their country. Unless the user names it, the header is read as
# Windows-1252, so we also know the words for the rate, the unit and the lead by their spellings in that encoding.
_LOCAL_WORDS = {
    "gb18030": "赫兹 赫茲 采样 取样 速率 频率 率 滤波 单位 微伏 毫伏 μV 心电 导联 第",
    "cp950": "赫茲 採樣 取樣 速率 頻率 率 濾波 單位 微伏 毫伏 μV 心電 導聯 導程 第",
    "cp932": "ヘルツ サンプル サンプリング レート 周波数 フィルタ 単位 μV 心電 誘導 第",
    "cp949": "헤르츠 샘플 링 률 속도 레이트 필터 단위 μV 심전도",
    "cp1251": "герц Гц дискретизации ильтр ЭКГ",
}
_UNGARBLED = {
    word.encode(page).decode(WESTERN, "replace"): word for page, words in _LOCAL_WORDS.items() for word in words.split()
}
_GARBLED = re.compile("|".join(map(re.escape, _UNGARBLED)))


def restore_words(lines: list[str]) -> list[str]:
    """`lines` with the garbled spellings of `_LOCAL_WORDS` put right."""
    return [_GARBLED.sub(lambda match: _UNGARBLED[match[0]], line) for line in lines]


def find_rates(lines: list[str]) -> Rates:
    """The sampling rates that `lines` give."""
    stated: list[float] = []
    guessed: list[float] = []
    for line in map(str.lower, lines):
        keyed = list(_KEYED_RATE.finditer(line))
        for match in keyed if keyed or _FILTER.search(line) else _BARE_RATE.finditer(line):
            if millivolts("".join(line[match.end() :].split()[:1])):
                continue  # FS also stands for full scale
            rate = float(re.sub(r"[\s']", "", match[1]).replace(",", "."))
            in_khz = "khz" in line[match.start() : match.end() + 4]
            grouped = re.fullmatch(r"\d\d?[.,]000|\d[.,]\d{3}", match[1]) and rate < 20  # 1,000 Hz
            is_sure = (keyed or re.search("sample|sps", match[0])) and not _is_vague(line[: match.start(1)])
            (stated if is_sure else guessed).append(round(rate * 1000, 6) if in_khz or grouped else rate)
        if (interval := _INTERVAL.search(line) or _PER_SAMPLE.search(line)) and (unit := seconds(interval[2])):
            step = float(interval[1].replace(",", ".")) * unit
            (guessed if _is_vague(line[: interval.start(1)]) else stated).extend([round(1 / step, 3)] if step else [])
    return Rates([rate for rate in stated if rate], guessed)


def _is_vague(key: str) -> bool:
    """Whether the words before a rate leave doubt that it is the ECG's sampling rate, as "PPG sample rate" does."""
    subject = re.sub(_RATE_KEY, "", re.split(r"[,;|{]\s*(?=[^\W\d])", key)[-1])
    return bool(_VAGUE.match(key)) or (is_other(subject) and not re.search("e[ck]g", subject))


def listed_channels(lines: list[str]) -> list[tuple[str, str]]:
    """The channels that a line such as `2 channels` announces, each by a line with its name and one with its unit."""
    lines = [line.strip().strip('",;\t') for line in lines]
    for i, line in enumerate(lines):
        if (match := re.fullmatch(r"(\d\d?) channels?", line)) and len(lines) > i + 2 * int(match[1]):
            listed = lines[i + 1 : i + 1 + 2 * int(match[1])]
            if any(map(is_unit, listed[1::2])):
                return list(zip(listed[::2], listed[1::2], strict=True))
    return []


def column_labels(lines: list[str], layout: Layout) -> tuple[list[tuple[str, str]], str]:
    """The name and unit of each column, and the unit of signals that have none. Each is empty if `lines` omit it."""
    if names := _opensignals_names(lines):
        return [(name, "") for name in names] + [("", "")] * (layout.width - len(names)), ""

    if (listed := listed_channels(lines)) and layout.width - len(listed) in (0, 1):
        # A column of times may come first, under the name of its unit.
        above = [cell for line in lines[-3:] for cell in cells_of(line, layout.delimiter)[:1] if seconds(cell)]
        return [("time", "".join(above[-1:]))] * (layout.width - len(listed)) + listed, ""

    if names := _repeated_names(lines, layout.width):
        return [("", "")] * (layout.width - len(names)) + [split_unit(name) for name in names], ""

    name = unit = ""
    rows: list[list[str]] = []
    lists: dict[bool, list[str]] = {}
    for line in lines:
        if (match := _LIST.fullmatch(line)) and (items := _items(match["list"], layout.width)):
            lists[bool(match["names"])] = items
            rows = [] if match["names"] else rows  # what stood above was a title
            continue
        key, value = pair.groups() if (pair := _PAIR.fullmatch(line[:_MAX_PAIR])) else ("", "")
        if millivolts(value) and (UNIT_KEY.fullmatch(key) or (layout.width == 1 and value != "V")):
            unit = value
        elif _LEAD_KEY.fullmatch(key) and layout.width == 1:
            name = value
        elif layout.width == 1 and key in value and (lead := re.fullmatch(r"第? ?(I+)", value.replace(key, ""))):
            name = lead[1]  # in any language, as in "Отведение,Отведение I"
        elif cells := _header_cells(line, layout):
            rows.append(cells)
    units = lists.get(False, [])
    if any(re.match(r"\W*(adc )?(gain|scale)", line, re.IGNORECASE) for line in lines):
        unit, units = "", []  # the units describe the values after scaling, not as they are stored

    if rows and _is_units_row(rows[-1], under_leads=len(rows) > 1 and any(map(is_ecg, rows[-2]))):
        units = rows.pop()
    if len(rows) > 1 and {cell.upper() for cell in rows[-1]} <= {"CAL", "UNCAL", "RAW"}:
        rows.pop()  # says of each column whether it is calibrated
    labels = [split_unit(cell) for cell in (rows[-1] if rows and not name else lists.get(True, [name]))]
    labels += [("", "")] * (layout.width - len(labels))
    units += [""] * (len(labels) - len(units))
    return [(label, own or below.strip("()[]-")) for (label, own), below in zip(labels, units, strict=False)], unit


def _repeated_names(lines: list[str], width: int) -> list[str]:
    """The names under a key that comes once for each signal, as `Label: V1` or `Channel 2 name = ABP` does."""
    values: dict[str, list[str]] = defaultdict(list)
    for line in lines:
        if (pair := _PAIR.fullmatch(line[:_MAX_PAIR].rstrip())) and _NAME_KEY.search(pair[1]):
            values[re.sub(r"\d", "", pair[1])].append(pair[2])
    found = [names for names in values.values() if width - len(names) in (0, 1) and are_names(names)]
    return next((names for names in found if not all(map(is_unit, names))), [])


def _items(text: str, width: int) -> list[str]:
    """Split a list such as `Labels:= ECG EDA` into an item for each column, or []. It may omit the first column."""
    parted = [item.strip(" '\"[]") for item in re.split(r"[\t,;]", text.rstrip(",;"))]
    for items in (parted, text.split()):
        if len(items) == width and not any(map(is_number, items)):
            return items
    return ["", *parted] if len(parted) == width - 1 and are_names(parted) else []


def _header_cells(line: str, layout: Layout) -> list[str] | None:
    """The cells of `line`, if it could be a row of names or units."""
    line = re.sub(r"^\s*(#|%|//)+ *(?=[^\s,;])", "", line)
    line = re.sub(r"^'[\d.]+ sec'", "-", line)  # PhysioNet's exports put the interval in the units row
    cells = cells_of(line, layout.delimiter)
    if layout.delimiter == " " and '"' not in line:
        cells = [cell.strip("'") for cell in re.split(r"\s+(?![\s(\[])", line.strip())]
        cells = cells if len(cells) <= layout.width else re.split(r"\s{2,}", line.strip())
    if ":=" in line or not re.search(r"[^\W\d_]", line) or any(is_number(cell) or is_clock(cell) for cell in cells):
        return None
    if layout.width == 1:
        if len(cells) != 1:
            return None
        is_title = re.search(r"[,;:=]|\d ?(h|samples|sps)", cells[0].lower())
        return None if is_title or len(split_unit(cells[0])[0].split()) > 3 else cells
    if len(cells) == 2 and _METADATA_KEY.match(cells[0]) and 0 in layout.kinds and not is_ecg(cells[1]):
        return None
    if len(cells) < min(2, layout.width - layout.numbered) or any(re.match(r"[\d.,]+ ", cell) for cell in cells):
        return None
    # R writes no name for its column of row numbers.
    return [""] * (layout.numbered and len(cells) == layout.width - 1) + cells


def _is_units_row(cells: list[str], under_leads: bool) -> bool:
    cells = [cell for cell in cells if cell.strip("-[]()")]
    units = [cell for cell in cells if is_unit(cell) and cell.casefold() not in ("sample", "samples")]
    words = [cell for cell in cells if cell not in units]
    names = [word for word in words if is_ecg(word) or (word.casefold().startswith("t") and not under_leads)]
    return 2 * len(units) >= len(cells) and not names


def _opensignals_names(lines: list[str]) -> list[str]:
    """The columns in the JSON header of a BITalino or biosignalsplux export, each named after its sensor."""
    names = []
    try:
        line = next(line for line in lines if re.match(r'# *\{.*"column"', line))
        for device in json.loads(line.lstrip("# ")).values():
            sensors = dict(zip(device["label"], device["sensor"], strict=False))
            for column in device["column"]:
                sensor = sensors.get(column, column if column == "nSeq" else f"digital {column}")
                names.append(column if sensor == "RAW" else str(sensor))
    except StopIteration:
        return []
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"the OpenSignals header is damaged ({error!r})") from error
    return names
