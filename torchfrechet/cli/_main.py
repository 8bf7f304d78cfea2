"""From the command line to an exit status."""

import gc
import importlib
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ._parser import EXPERIMENTS, parse
from ._streams import write


class _Stopped(KeyboardInterrupt):
    """A signal, whose number this holds, asks the process to end."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 0, 1 if anything failed, 130 after Ctrl-C, or 143 after SIGTERM.

    Bad usage exits with status 2.
    """
    owns_process = argv is None
    argv = list(sys.argv[1:] if argv is None else argv)
    try:
        if argv and argv[0] in EXPERIMENTS:
            from .. import lightning

            lightning.main(argv)
            return 0
        options = parse(argv)
        if owns_process:
            _import_for_good("torchfrechet.cli._average", *["torchfrechet.plot"] * options.figures)
        from ._average import run

        with _unwinding_on_signals():
            return run(options)
    except (ValueError, OSError) as error:
        write(f"torchfrechet: error: {error}", sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        write("torchfrechet: interrupted", sys.stderr)
        return 128 + (stop.args[0] if isinstance(stop, _Stopped) else signal.SIGINT)


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Treat SIGTERM and SIGHUP like Ctrl-C, so that temporary files are removed and the table is written.

    A signal that is already ignored, as under `nohup`, or that has a handler is left alone.
    """

    def stop(number: int, _: object) -> None:
        raise _Stopped(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    in_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if in_main and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, stop)
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _import_for_good(*modules: str) -> None:
    """Import modules and exempt their objects from garbage collection, whose repeated passes would cost seconds."""
    gc.disable()
    try:
        for module in modules:
            importlib.import_module(module)
        gc.freeze()
    finally:
        gc.enable()
