"""Where names do not say which channels are leads, let the signals decide."""

from collections.abc import Callable

import numpy as np

from .._beats import screen_channels
from .._signal import MAX_FS, MAX_LEADS, MIN_FS
from .channels import PASS_LEADS, Choice, listed

_SECONDS = 30.0  # in an excerpt: enough beats to find a QRS under noise
_MAX_SAMPLES = 2**21  # in an excerpt, over all channels, which bounds the memory
_PLACES = (0.5, 0.1, 0.9)  # of the excerpts in the record, so that a lead is not lost for being off for a while


def screen(
    choice: Choice, names: list[str], fs: float, samples: int, read: Callable[[int, int], np.ndarray]
) -> tuple[list[int], list[str]]:
    """The channels of `choice` to keep, and warnings. `read(first, count)` gives their samples, of `samples` in all.

    The excerpts do not depend on the span that was asked for, so every part of a record has the same leads.
    """
    count = min(samples, round(_SECONDS * fs), _MAX_SAMPLES // len(choice.channels))
    if not (choice.unsure and 1 < len(choice.channels) <= MAX_LEADS and MIN_FS <= fs <= MAX_FS and count > fs):
        return choice.channels, []
    unsure = set(choice.unsure)
    others: dict[int, str] = {}
    warnings: list[str] = []
    for first in dict.fromkeys(round(place * (samples - count)) for place in _PLACES):
        found = screen_channels(read(first, count), fs)
        hearts = [[choice.channels[row] for row in rows] for rows in found.hearts]
        others |= {choice.channels[row]: why for row, why in found.others.items()}
        if len(hearts) > 1 and not warnings:
            sets = " against ".join(listed(names, heart) for heart in hearts)
            warnings.append(
                f"the channels do not share their beats ({sets}), as if not recorded together; {PASS_LEADS}"
            )
        if not (unsure := unsure.difference(*hearts)):
            break
    others = {i: why for i, why in sorted(others.items()) if i in unsure}
    if others:
        kinds = {why: [i for i in others if others[i] == why] for why in others.values()}
        reasons = "; ".join(f"{listed(names, members)} ({why})" for why, members in kinds.items())
        warnings.append(f"left out as no ECG leads, by their signals: {reasons}; {PASS_LEADS}")
    return [i for i in choice.channels if i not in others], warnings
