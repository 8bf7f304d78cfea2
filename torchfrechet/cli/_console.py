"""Messages and progress, on a terminal or in a log."""

import sys
import time
from collections.abc import Sequence
from typing import Self

from tqdm import tqdm

from ..ecg._internal import Job, readable
from ._streams import write

_LOG_INTERVAL = 60  # seconds before each line of progress in a log, which cannot redraw a bar; a short run gets none
_SOLVING = 0.95  # of a record's progress; the rest is for writing its files


def say(text: str, *, stdout: bool = False) -> None:
    """Print text that holds names from files, which may have terminal escapes or letters the terminal lacks."""
    stream = sys.stdout if stdout else sys.stderr
    text = "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in readable(text))
    encoding = getattr(stream, "encoding", None) or "utf-8"
    with tqdm.external_write_mode(stream):  # lifts the bar, and draws it again below
        write(text.encode(encoding, "replace").decode(encoding), stream)


class Progress:
    """One bar for a whole run: over the records if there are several, or else over the work on the one."""

    def __init__(self, jobs: Sequence[Job], *, quiet: bool) -> None:
        self._records, self._finished = len(jobs), 0
        self._name = "records" if len(jobs) > 1 else jobs[0].folder.name
        self._logs, self._logged = not quiet and not sys.stderr.isatty(), time.monotonic()
        count = "{n_fmt}/{total_fmt} " if len(jobs) > 1 else ""
        self._bar = tqdm(
            desc=self._name,
            total=len(jobs),
            bar_format="{l_bar}{bar}| " + count + "{elapsed}<{remaining}",
            leave=False,
            miniters=0,  # skipped records pass in an instant, and tqdm would expect that pace of the rest
            disable=quiet or self._logs,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def within_record(self, fraction: float) -> None:
        """Note the fraction of the present record that is solved."""
        if self._records == 1:
            self._show(_SOLVING * fraction, f"{_SOLVING * fraction:.0%}")

    def finish_record(self) -> None:
        """Note that one more record has ended, however it did."""
        self._finished += 1
        if self._finished < self._records:
            self._show(self._finished, f"{self._finished:,} of {self._records:,}")

    def _show(self, done: float, text: str) -> None:
        self._bar.update(done - self._bar.n)
        if self._logs and time.monotonic() - self._logged >= _LOG_INTERVAL:
            self._logged = time.monotonic()
            say(f"{self._name}: {text}")
