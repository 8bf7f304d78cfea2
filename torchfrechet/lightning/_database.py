"""Average every record of a folder, on as many processes as the trainer has."""

import sys
import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule, LightningModule
from torch.utils.data import DataLoader

from .. import ecg
from .._checks import check_integer
from ..ecg._internal import (
    Beats,
    Job,
    Settings,
    as_text,
    check_window,
    cut_beats,
    plan_jobs,
    solve_beats,
    write_overview,
    write_report,
)
from ..plot import RESULT_FIGURES
from ._files import data_folder, write_run_table
from ._sharing import collect, share


class RecordFolder(LightningDataModule):
    """The recordings in a folder and below it, cut into beats, several records to a batch.

    Args:
        folder: The folder; by default `TORCHFRECHET_DATA`, or its subfolder `mitdb` if it has one.
        out: Where each record gets a folder of results. A record is skipped if the same settings made one from the
            same file.
        records_per_batch: How many records are held in memory and solved together.
        fs: The sampling rate in Hz, for files that give none.
        window: The seconds before and after each peak. By default it follows each record's heart rate.
        figures: Draw each record's figures, which takes longer than averaging a short record.
    """

    figures = True  # for the pickles of release 0.1.0

    def __init__(
        self,
        *,
        folder: str | None = None,
        out: str = "out",
        records_per_batch: int = 4,
        fs: float | None = None,
        window: tuple[float, float] | None = None,
        figures: bool = True,
    ) -> None:
        super().__init__()
        check_integer("records_per_batch", records_per_batch, 1)
        self.folder, self.out, self.records_per_batch = folder, Path(out).expanduser(), records_per_batch
        self.fs, self.window, self.figures = fs, check_window(window), figures

    def predict_dataloader(self) -> DataLoader:
        folder, size = data_folder(self.folder), self.records_per_batch
        sources = ecg.find_records(folder)
        if not sources:
            raise FileNotFoundError(f"{folder}: the folder holds no recordings")
        self.out.mkdir(parents=True, exist_ok=True)
        # Finished records keep their place in a batch, so batches do not depend on the processes' number or speed.
        jobs = plan_jobs(self.out, sources, Settings(fs=self.fs, window=self.window))
        return share([jobs[start : start + size] for start in range(0, len(jobs), size)], self._load, self.trainer)

    def _load(self, jobs: list[Job]) -> dict[str, Any]:
        ready, figures = [], RESULT_FIGURES if self.figures else {}
        for job in jobs:
            with job.attempt():
                if job.is_done(figures):
                    job.status = "skipped"
                    continue
                record = job.read()
                beats = cut_beats(record.signal, record.fs, **job.given_beats(record), window=self.window)
                ready.append((job, record, beats))
        return {"jobs": jobs, "ready": ready, "figures": figures}

    def transfer_batch_to_device(self, batch: Any, *_: Any) -> Any:
        return batch  # the solver itself moves the beats to the device, a part at a time


class RecordAverager(LightningModule):
    """Write the files of `torchfrechet average` for each record of a `RecordFolder`.

    `predict` also lists each record's fate in `records.csv`, and raises at the very end if any failed. It logs
    the counts `averaged`, `skipped` and `failed`.
    """

    def on_predict_start(self) -> None:
        self._done: list[tuple[Job, int]] = []

    def predict_step(self, batch: dict[str, Any]) -> list[str]:
        """Return the folders that were written."""
        jobs, ready = batch.get("jobs", []), batch.get("ready", [])
        self._average(ready, batch.get("figures", {}))
        self._done += [(job, self.global_rank) for job in jobs]
        return [str(job.folder) for job in jobs if job.status == "averaged"]

    def _average(self, ready: list[tuple[Job, ecg.Record, Beats]], figures: dict[str, Any]) -> None:
        try:
            with warnings.catch_warnings(action="error", category=UserWarning):
                averages = solve_beats([beats for _, _, beats in ready], device=self.device)
        except Exception:  # go on one by one, to find the record that the error or the warning is about
            averages = []
        for index, (job, record, beats) in enumerate(ready):
            with job.attempt():
                average = averages[index] if averages else solve_beats([beats], device=self.device)[0]
                write_report(job, record, average, figures)

    def on_predict_end(self) -> None:
        done = sorted(collect(self._done), key=lambda pair: pair[0].source)
        if not self.trainer.is_global_zero:
            return
        jobs = [job for job, _ in done]
        rows = [[as_text(job.source), as_text(job.folder), job.status, rank, as_text(job.error)] for job, rank in done]
        write_run_table(self.trainer, "records.csv", ["source", "folder", "status", "process", "error"], rows)
        if jobs:
            write_overview(jobs[0].folder.parent, jobs)
        self._report(jobs)

    def _report(self, jobs: list[Job]) -> None:
        counts = {status: sum(job.status == status for job in jobs) for status in ("averaged", "skipped", "failed")}
        for logger in self.loggers:
            logger.log_metrics(dict(counts), step=0)
            logger.save()
        print("Records:", ", ".join(f"{count} {status}" for status, count in counts.items()))
        if warned := [_line(job, warning) for job in jobs for warning in job.warnings]:
            print("Warnings:", *warned, sep="\n", file=sys.stderr)
        if causes := [_line(job, job.error) for job in jobs if job.status == "failed"]:
            raise ValueError("\n".join([f"{len(causes)} of {len(jobs)} records failed:", *causes]))


def _line(job: Job, message: str) -> str:
    return f"  {as_text(Path(job.source).name)}: {as_text(message)}"
