"""Make `files_0_3/`: what a user of release 0.3.0 (commit 1e9f7f2) has stored, and what that release computed from it.

    git worktree add ../release 1e9f7f2
    PYTHONPATH=../release python tests/released/make_files_0_3.py

As with `make_files.py`, never make them with later code. The recordings are those in `files/records`. Wherever a result
names the folder that it was made in, `HERE` stands for it. The labels of `beats.pt` are model-labelled.
"""

import contextlib
import csv
import re
import shutil
import tempfile
import warnings
from pathlib import Path

import make_files as first
import make_files_0_2 as second
import torch
from observing import jittered_beats, observe_0_3, pulses, solve
from torch import nn

import torchfrechet as tf
from torchfrechet import cli, ecg
from torchfrechet.sklearn import FrechetAligner, FrechetKMeans

FILES = first.FILES.with_name("files_0_3")
SHORT = ["--stop=20", "--window", "0.25", "0.45", "--no-figures"]


def make_results():
    """A cohort with trends, a reader's marks for 217, and an edited label and group for 209."""
    Path("marks.csv").write_text("record,group,qrs_onset_ms,t_end_ms\n217,0,-40,310\n")
    command = ["average", "records/209", "records/217", *SHORT, "--every=10s", "--out=cohort"]
    cli.main([*command, "--corrections=marks.csv"])
    table = Path("cohort/209/beats.csv")
    rows = list(csv.DictReader(table.read_text().splitlines()))
    rows[3]["label"], rows[5]["group"] = "S", "-1"
    with table.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    cli.main(command)
    cli.main(["average", "--demo", "--start=110", "--stop=122", "--window", "0.2", "0.35", "--no-figures", "--out=out"])
    for name in ("cohort", "out"):
        for file in Path(name).rglob("*"):
            if file.name in ("summary.json", "intervals.csv"):
                file.write_text(file.read_text().replace(str(Path.cwd()), "HERE"))
        shutil.copytree(name, FILES / name)
    shutil.copy("marks.csv", FILES)


def make_weights():
    """A labeller as a user trains it, and its labels for record 300."""
    options = ["--data.folder=records", "--data.train=[209,217]", "--data.batch_size=8", "--trainer.max_epochs=6"]
    shutil.copy(first.run("fit", "classifier_shipped", "fit", *options) / "weights.npz", FILES)
    record = ecg.read_record("records/300")
    average = ecg.average_beats(record.signal, record.fs)
    labels = ecg.label_beats(average, FILES / "weights.npz")
    torch.save({"peaks": average.peaks.tolist(), "labels": labels.tolist()}, FILES / "labelled.pt")


def make_network():
    """The tutorial's classifier behind `FrechetNorm`, trained on every third beat, and its accuracy on the others."""
    record = ecg.demo_record()
    beats = ecg.average_beats(record.signal, record.fs)
    grouped = beats.group[1:-1] >= 0
    peaks, labels = (torch.tensor(values[1:-1][grouped]) for values in (beats.peaks, beats.group))
    torch.save({"centres": peaks + torch.randint(-24, 25, peaks.shape), "labels": labels}, FILES / "beats.pt")
    x, labels = jittered_beats()
    train = torch.arange(len(x)) % 3 == 0
    network = nn.Sequential(tf.FrechetNorm(1, 128), nn.Flatten(), nn.Linear(128, 3))
    optimizer = torch.optim.Adam(network.parameters(), 0.1)
    for _ in range(30):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(x[train]), labels[train]).backward()
        optimizer.step()
    accuracy = (network.eval()(x[~train]).argmax(1) == labels[~train]).float().mean()
    torch.save({"state": network.state_dict(), "accuracy": float(accuracy)}, FILES / "network_state.pt")
    torch.save(network, FILES / "network.pt")


def make_streams():
    streams = {
        "norm": tf.FrechetNorm(1, 48),
        "norm_periodic": tf.FrechetNorm(1, 48, warp=tf.SplineWarp(6, periodic=True), half_life=None),
        "norm_flow": tf.FrechetNorm(1, 48, warp=tf.DiffeomorphicWarp(5, integrator="fast"), iterations=2),
        "running": tf.RunningMean(),
        "running_shift": tf.RunningMean(warp=tf.TranslationWarp(periodic=False), half_life=50.0),
    }
    for stream in streams.values():
        for _ in range(2):
            getattr(stream, "update", stream)(pulses())
    torch.save({name: stream.state_dict() for name, stream in streams.items()}, FILES / "stream_states.pt")
    return streams


def make_ecg():
    record = ecg.read_record("records/217", stop=20)
    average = ecg.average_beats(record.signal[:, ::3], record.fs / 3, window=(0.25, 0.45))
    dataset = ecg.MeanBeats(["records/209"], labels=[3], cache="cache", rate=100, intervals=True)
    dataset.prepare()
    shutil.copytree("cache", FILES / "cache")
    dataset._cache._folder = Path("cache")  # it was absolute
    return {
        "relabelled": average.with_labels(["S", *average.labels[1:]]),
        "trend": ecg.mean_trend(average, minutes=1 / 6),
        "slope": ecg.qt_slope(average),
        "mean_beats": dataset,
    }


def make_objects():
    wave = torch.linspace(0, 3 * torch.pi, 60).sin()
    alignments = {
        "alignment_loss": tf.RegistrationLoss().align(pulses(), pulses().flip(0)),
        "alignment_kmeans": tf.frechet_kmeans(pulses(kinds=2), 2, timing=0.1),
    }
    (FILES / "alignments").mkdir()
    for name, alignment in alignments.items():
        alignment.save(FILES / "alignments" / f"{name}.npz")
    return alignments | {
        "registration_loss": tf.RegistrationLoss(reduction="none"),
        "registration_loss_spline": tf.RegistrationLoss(tf.SplineWarp(8), 3.0, "none"),
        "matches": tf.find_matches(torch.cat([torch.zeros(100), 5 * wave, torch.zeros(100)]), wave),
        "aligner": FrechetAligner().partial_fit(pulses().numpy()),
        "kmeans": FrechetKMeans(2, random_state=0).fit(pulses(kinds=2).numpy()),
    }


def main():
    if not (first.RELEASE / "torchfrechet/_core/misfit.py").is_file():
        raise SystemExit(f"{first.RELEASE} is not the release: put a checkout of 1e9f7f2 on PYTHONPATH")
    shutil.rmtree(FILES, ignore_errors=True)
    shutil.copytree(first.RELEASE / "configs", FILES / "configs")
    shutil.copytree(first.FILES / "records", "records")
    first.make_interface(FILES, second.MODULES)
    for page in first.RELEASE.glob("docs/tutorials/*.md"):
        examples = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
        (FILES / f"examples/tutorial_{page.stem}.txt").write_text("\n".join(examples), "utf-8")
    make_results()
    make_weights()
    torch.manual_seed(0)
    make_network()
    objects = make_streams() | make_ecg() | make_objects()
    (FILES / "pickles").mkdir()
    for name, value in objects.items():
        torch.save(value, FILES / "pickles" / f"{name}.pt")
    torch.save({name: observe_0_3(value) for name, value in objects.items()}, FILES / "values.pt")
    torch.save({name: solve(value) for name, value in objects.items()}, FILES / "solved.pt")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        main()
