"""Find the recording, its rate, its leads' names and its units among the variables of a MATLAB file."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from .channels import PASS_LEADS
from .columns import Column, Rates, as_rows, is_axis, open_columns
from .mat_elements import read_variables
from .names import are_names, is_ecg, is_other
from .source import MAX_CHANNELS, Source, in_turn
from .units import seconds, split_unit

_RATE = re.compile(r"(e[ck]g_?)?(f_?s|sr|s_?rate|s_?freq|fsamp(le)?|samp\w*(rate|freq)\w*)(_?(e[ck]g|hz))?")
_VAGUE_RATE = re.compile(r"(e[ck]g_?)?(s_?f|freq(uency)?|rate|hz)(_?(e[ck]g|hz))?")
_HEADER = re.compile(r"head|hdr|info|meta|param|setting|conf|cfg|rec|acq|e[ck]g", re.IGNORECASE)  # a struct's name
_TRIAL = re.compile(r"trial|epoch|block|seg|sweep|session|run", re.IGNORECASE)
_MEMBER = re.compile(r"[({]\d+[)}]")  # of a cell or an array of structs
_INTERVAL = re.compile(r"isi|dt|interval|samp\w*(interval|period)")
_LABELS = re.compile(r"(lead|ch|chan|channel|sig|signal)_?(name|label)s?|labels?|leads|channels")
_UNITS = re.compile(r"(\w+_)?(?<!isi_)(?<!time_)(?<!t_)units?")
_SCALES = re.compile(r"(adc_?)?(gain|scale)s?")
_MAX_NAME = 20  # characters; a longer text is a note
_MIN_LENGTH = 2 * MAX_CHANNELS  # a shorter array beside a longer one is no recording
_Arrays = dict[str, np.ndarray]  # by their full names
_Texts = dict[str, list[str]]  # by the last part of their names, in lower case


def open_mat(path: Path, fs: float | None, encoding: str | None) -> Source:
    """Read the arrays of one length that are named like an ECG, or else the longest ones."""
    arrays: _Arrays = {}
    texts: _Texts = defaultdict(list)
    for name, value in read_variables(path.read_bytes()):
        if isinstance(value, list):
            texts[_key(name)] += value or [""]
        else:
            arrays[name] = value
    if "datastart" in arrays:
        raise ValueError("the file is LabChart's export, whose channels lie end to end; export it as text")

    if any(_key(name) == "trials" for name in arrays) and any(array.ndim > 2 for array in arrays.values()):
        raise ValueError("the file holds trials in one array, as EEGLAB's epochs do; save the continuous recording")

    chosen, others = _choose(arrays)
    rates = _find_rates(arrays, texts, chosen)
    members = _members(chosen)
    if len(members) > 1 and _are_trials(members, arrays, texts):
        family = {_MEMBER.sub("", name) for name in chosen}
        trials = _members(
            [name for name, array in arrays.items() if _MEMBER.sub("", name) in family and array.size > 1]
        )
        return in_turn([_open(trial, arrays, texts, fs, rates) for trial in trials])
    source = _open(chosen, arrays, texts, fs, rates)
    if len(members) > 1 and not _names(texts, len(members)):
        source.warnings.append(
            f"read {', '.join(chosen[:12])} as leads of one recording; if they are not, {PASS_LEADS}"
        )
    if others:
        source.warnings.append(f"read {', '.join(chosen)}, and not {', '.join(others[:12])}, of another length")
    return source


def _open(chosen: list[str], arrays: _Arrays, texts: _Texts, fs: float | None, rates: Rates) -> Source:
    """The variables `chosen` as the columns of a table."""
    rows = [(name, row) for name in chosen for row in as_rows(arrays[name])]
    if len(rows) > MAX_CHANNELS:
        raise ValueError(f"the arrays' {len(rows):,} columns are past the limit of {MAX_CHANNELS}")
    columns = [Column(*_label(name, arrays[name], len(chosen)), row) for name, row in rows]
    signals = [i for i, column in enumerate(columns) if not is_axis(column)]
    for places in (signals, range(len(columns))):
        for i, label in zip(places, _names(texts, len(places)), strict=False):
            columns[i] = Column(*split_unit(label), columns[i].values)
    # Beside a gain, a unit is that of the values once they are scaled.
    if not any(_SCALES.fullmatch(_key(name)) for name in arrays):
        units = _listed(texts, _UNITS, len(signals)) or _listed(texts, _UNITS, 1) * len(signals)
        for i, unit in zip(signals, units, strict=False):
            columns[i] = columns[i]._replace(unit=columns[i].unit or unit)
    return open_columns(columns, fs, rates)


def _members(names: list[str]) -> list[list[str]]:
    """Group `names` by their index in a cell or an array of structs. A name without an index joins every group."""
    members = defaultdict(list)
    for name in names:
        members["".join(_MEMBER.findall(name))].append(name)
    shared = members.pop("", [])
    return [member + shared for member in members.values()] or [shared]


def _are_trials(members: list[list[str]], arrays: _Arrays, texts: _Texts) -> bool:
    """Whether each element of a cell or an array of structs is a recording of its own, rather than one lead."""
    vectors = [Column(_field(name), "", row) for name in members[0] for row in as_rows(arrays[name])]
    signals = sum(not is_axis(vector) for vector in vectors)
    if signals == 1 and _names(texts, len(members)):
        return False
    return signals > 1 or bool(_TRIAL.search(members[0][0]) or _names(texts, 1))


def _field(name: str) -> str:
    """The last part of a variable's name: "leads" for "rec.leads{2}"."""
    return re.sub(r"\{\d+\}", "", name.rpartition(".")[2])


def _key(name: str) -> str:
    return _field(name).lower()


def _choose(arrays: _Arrays) -> tuple[list[str], list[str]]:
    """The variables to read, and those of other lengths that might as well have been the recording."""
    lengths = {name: max(array.shape) for name, array in arrays.items() if array.size > 1}
    if not lengths:
        raise ValueError("the file holds no array of real numbers; save a table or an object as a plain matrix")

    def rank(name: str) -> int:
        """How likely a variable is to be the ECG, from 0 (too short) to 4 (named like a lead)."""
        if lengths[name] < _MIN_LENGTH:
            return 0
        vector = Column(_field(name), "", arrays[name].ravel("K"))
        if is_other(_field(name)) or (vector.values.size == lengths[name] and is_axis(vector)):
            return 1
        return 4 if is_ecg(_field(name)) else 3 if is_ecg(name) else 2

    ranks = {name: rank(name) for name in lengths}
    best = max(lengths, key=lambda name: (ranks[name], lengths[name]))
    chosen = [name for name in lengths if lengths[name] == lengths[best]]
    rivals = [name for name in lengths if ranks[name] == ranks[best] and lengths[best] / 10 < lengths[name]]
    return chosen, [name for name in rivals if name not in chosen]


def _label(name: str, array: np.ndarray, variables: int) -> tuple[str, str]:
    """The name and unit of a variable's columns. Those of a lone matrix are numbered, as a `.npy` array's are."""
    label, unit = split_unit(_field(name))
    is_matrix = array.size > max(array.shape)
    if is_matrix and not is_other(label) and (variables == 1 or not is_ecg(label)):
        return "", unit
    return label, unit


def _names(texts: _Texts, count: int) -> list[str]:
    """Names for `count` channels, from a variable such as `labels` or any list that reads like them; or []."""
    lists = (
        rows if len(rows) > 1 else re.split(r"\s*[,;]\s*", rows[0])
        for key, rows in texts.items()
        if not _UNITS.fullmatch(key)
    )
    fitting = (rows for rows in lists if len(rows) == count and max(map(len, rows)) <= _MAX_NAME and are_names(rows))
    return _listed(texts, _LABELS, count) or next(fitting, [])


def _listed(texts: _Texts, pattern: re.Pattern[str], count: int) -> list[str]:
    """The `count` texts of the first variable whose name fits `pattern`, if there is one."""
    return next((rows for key, rows in texts.items() if pattern.fullmatch(key) and len(rows) == count), [])


def _find_rates(arrays: _Arrays, texts: _Texts, chosen: list[str]) -> Rates:
    """The sampling rates that variables give. An interval counts only with its unit, as in Biopac's export."""
    stated: list[float] = []
    guessed: list[float] = []
    for name, array in arrays.items():
        key, owner = _key(name), name.rpartition(".")[0]
        if not 0 < array.size <= MAX_CHANNELS or is_other(owner):
            continue
        values = [float(value) for value in np.unique(array).tolist() if 0 < value < np.inf]
        # A rate counts at the top level, in a header or beside the signal. Elsewhere it may be a filter's or a video's.
        is_near = not owner or _HEADER.search(_field(owner)) or any(one.startswith(f"{owner}.") for one in chosen)
        if _RATE.fullmatch(key):
            (stated if is_near else guessed).extend(values)
        elif _VAGUE_RATE.fullmatch(key) and is_near:
            guessed += values
        elif _INTERVAL.fullmatch(key) and (unit := seconds("".join(texts.get(f"{key}_units", [])))):
            stated += [round(1 / unit / value, 6) for value in values]
    return Rates(stated, guessed)
