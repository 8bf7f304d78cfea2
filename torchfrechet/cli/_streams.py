"""Print to a stream that nobody may be reading any more."""

import os
from contextlib import suppress
from pathlib import Path
from typing import TextIO


def write(line: str, stream: TextIO) -> None:
    """The results are in files, so a closed pipe, as after `| head -1`, or a full log does not stop a run."""
    try:
        print(line, file=stream, flush=True)
    except OSError:
        # What the stream still holds would fail again at exit, and change the status
        with suppress(OSError), Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
