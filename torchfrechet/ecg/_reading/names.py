"""What a channel's name says: an ECG lead, in any of its spellings, or another signal."""

import re
from collections.abc import Collection, Sequence

_ECG = re.compile(r"(?<![a-z])(e[ck]g|electrocardio)|^(lead|ableitung).|心[电電]|[导導][联聯程]|誘導|심전도|экг")
_PREFIX = re.compile(r"^(mdc_)?(e[ck]g[ _-]*)?((lead|elec_potl|ableitung|d[eé]riv\w+|frank|nehb|easi)[ _-]*)*")
_SUFFIX = re.compile(r" ?[(\[].*|[ _-](ref|lead)$")
_LEAD = re.compile(
    r"(ml|d|l)?i{1,3}|[-d]?av[rlf]|(ml|d)v?[1-6]|(m|mod\.?)?v\d?r?|v[xyz]|(mcl|c[cm])\d?|c[rs]5"
    r"|v\d-v\d|[ae]-[is]|(ll|la)-(ra|la)"  # between two electrodes
)
# Frank's, Nehb's and EASI leads, and the IEC's names of the chest leads: as likely an accelerometer's axes or the scalp
_AMBIGUOUS = re.compile(r"d?[xyz]|[daj]|es|as|ai|c[1-9]r?|l[1-3]|v[lf]|rv[3-6]|v\d+")
_OTHER = re.compile(
    r"(?<![a-z])("
    r"e[emo]g|eda|gsr|egg|ppg|bvp|pcg|pleth\w*|resp\w*|s[ap]o|edr|abp|art|n?i?bp|pap|cvp|icp|co|press\w*|temp|temperature"
    r"|acc|accel\w*|gyro?\w*|\w*flow|thor\w*|abd\w*|snore|chin|hr|hrv|bpm|rr|rri|ibi|pulse|rate"
    r"|marker|mark|events?|trigger|annotations?|labels?|status|quality|battery|peaks?|beats?|(lead)?off"
    r"|phase|onsets?|offsets?|digital"
    r"|i?egm|his[dmp]?|hbe|hra|rva|abl|lasso|halo|(cs|rv|lv) ?\d+[-,]\d+"  # catheters
    r")(?![a-z])"
)
_TEN_TWENTY = re.compile(r"(fp|af|f|fc|ft|cp|tp|p|po|o|t)(z|\d\d?)|cz")
_BANK = 16  # BioSemi and others name scalp electrodes in banks of at least this many: A1 to A16, B1 to B16.


def standard_name(name: str) -> str:
    """A lead's name as cardiologists spell it: `AVR` is `aVR`, and `AVRneg` is `-aVR`."""
    name = re.sub(r"(?i)^(avr) ?(neg|-)$", r"-\1", name.strip().replace("\N{MINUS SIGN}", "-"))
    return re.sub(r"(?i)^([-d]?)av([rlf])$", lambda match: f"{match[1].lower()}aV{match[2].upper()}", name)


def short_name(name: str) -> str:
    """Reduce a lead's name to what all its spellings share: `ECG Lead V 1` and `v1-Ref` both become `v1`."""
    name = _SUFFIX.sub("", _PREFIX.sub("", name.strip().casefold()))
    return standard_name(re.sub(r"[ _](?=\d|i+$|v\d)", "", name)).casefold()


def is_ecg(name: str) -> bool:
    """Whether `name` is that of an ECG lead."""
    return bool(_ECG.search(name.strip().casefold()) or is_standard(name)) and not is_other(name)


def is_standard(name: str) -> bool:
    """Whether `name` says which lead it is."""
    return bool(_LEAD.fullmatch(short_name(name)))


def is_ambiguous(name: str) -> bool:
    """Whether `name`, such as `X` or `C4`, means a lead only if it stands beside standard leads."""
    return bool(_AMBIGUOUS.fullmatch(short_name(name)))


def is_other(name: str) -> bool:
    """Whether `name` is that of another signal, or of something derived from the ECG."""
    return bool(_OTHER.search(name.casefold()))


def are_names(texts: Sequence[str]) -> bool:
    """Whether several `texts`, kept under whatever heading, name one channel each."""
    return len(set(texts)) > 1 and any(is_ecg(text) or is_other(text) for text in texts)


def merely_numbered(names: Collection[str]) -> set[str]:
    """Names that only look like leads, since their series reaches 10: BioSemi's `D1` to `D32`, R's `V1` to `V12`."""
    return {name for name in names if (match := re.fullmatch(r"(\D\D?)\d+", name)) and f"{match[1]}10" in names}


def on_scalp(names: Collection[str]) -> set[str]:
    """The names of scalp electrodes, in the 10-20 system or in lettered banks. One or two such names do not count."""
    sites = {name for name in names if _TEN_TWENTY.fullmatch(re.split(r"[-:.]", name.casefold())[0])}
    banks = {name for name in names if re.fullmatch(r"[A-H]\d+", name) and f"{name[0]}{_BANK}" in names}
    found = sites if len({name[0].casefold() for name in sites}) > 1 and len(sites) > 2 else set()
    found |= banks if len({name[0] for name in banks}) > 1 else set()
    return found and found | {name for name in names if re.match(r"(?i)[acm]\d\d?($|[-:.])", name)}
