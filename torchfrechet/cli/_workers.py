"""Run jobs in several processes.

The standard pools will not do: when the system kills one worker, as it does when memory runs out, they hang or fail
every job, and their workers outlive a killed parent.
"""

import gc
import multiprocessing
import os
import shutil
import signal
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from multiprocessing.connection import Connection, wait
from typing import Any

import torch

from ..ecg._internal import Job

Work = Callable[[Job], Job]


def in_processes(work: Work, jobs: Sequence[Job], processes: int) -> Generator[Job, None, None]:
    """What `work` returns for each job, as they end. Closing the generator stops the workers at once."""
    waiting, processes = deque(jobs), min(processes, len(jobs))
    threads = max(torch.get_num_threads() // processes, 1)
    workers: dict[Any, _Worker] = {}
    try:
        while waiting or workers:
            while waiting and len(workers) < processes:
                worker = _Worker(work, threads)
                workers[worker.pipe] = worker
                worker.give(waiting.popleft())
            for pipe in wait(list(workers)):
                job = workers[pipe].take()
                if waiting and workers[pipe].is_alive():
                    workers[pipe].give(waiting.popleft())
                else:
                    workers[pipe].stop()  # while it is still listed, so that after Ctrl-C it is stopped below
                    del workers[pipe]
                yield job
    finally:
        for worker in workers.values():
            worker.stop()


class _Worker:
    """A process that is given one job at a time."""

    def __init__(self, work: Work, threads: int) -> None:
        context = multiprocessing.get_context("spawn")  # a forked child can hang in the parent's OpenMP
        self.pipe, far_end = context.Pipe()
        self._scratch = tempfile.mkdtemp()  # a killed process cannot remove its temporary files itself
        self._process = context.Process(target=_serve, args=(work, far_end, threads, self._scratch), daemon=True)
        with _ignoring_ctrl_c():
            self._process.start()
        far_end.close()

    def give(self, job: Job) -> None:
        self._job = job
        with suppress(OSError):  # `take` reports a worker that has died
            self.pipe.send(job)

    def take(self) -> Job:
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            cause = f"its process ended with code {self._process.exitcode}; if memory ran out, use fewer --jobs"
            return replace(self._job, status="failed", error=cause)

    def is_alive(self) -> bool:
        return self._process.is_alive()

    def stop(self) -> None:
        self._process.kill()  # whatever it was writing can be recovered
        self._process.join()
        self.pipe.close()
        shutil.rmtree(self._scratch, ignore_errors=True)


@contextmanager
def _ignoring_ctrl_c() -> Iterator[None]:
    """Ignore Ctrl-C. A process started meanwhile inherits that, and so prints no traceback while it imports."""
    previous = signal.getsignal(signal.SIGINT) if threading.current_thread() is threading.main_thread() else None
    try:
        if previous is not None:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        yield
    finally:
        if previous is not None:
            signal.signal(signal.SIGINT, previous)


def _serve(work: Work, pipe: Connection, threads: int, scratch: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    threading.Thread(target=_end_with_parent, args=[scratch], daemon=True).start()
    tempfile.tempdir = scratch
    torch.set_num_threads(threads)
    gc.freeze()  # or the collector goes through the libraries' objects again and again
    with suppress(EOFError, OSError):
        while True:
            pipe.send(work(pipe.recv()))
    shutil.rmtree(scratch, ignore_errors=True)  # the parent has gone


def _end_with_parent(scratch: str) -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(1)
