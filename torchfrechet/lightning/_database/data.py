"""The records of a folder, cut into beats."""

from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from ... import ecg
from ..._checks import check_integer
from ...ecg._internal import Job, Settings, check_window, cut_beats, plan_jobs
from ...plot import RESULT_FIGURES
from .._places import data_folder
from .._sharing import share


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
        # Batches are made of all the records, done or not, so they depend on neither the processes' number nor pace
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
        return batch  # the solver moves a part at a time
