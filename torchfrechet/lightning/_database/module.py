"""Average every record of a folder, on as many processes as the trainer has."""

import sys
import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule

from ... import ecg
from ...ecg._internal import Beats, Job, as_text, solve_beats, write_overview, write_report
from .._places import write_run_table
from .._sharing import collect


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
