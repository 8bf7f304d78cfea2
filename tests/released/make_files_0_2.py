"""Make `files_0_2/`: what a user of release 0.2.0 (commit 9d26ab3) has stored, and what that release computed from it.

    git worktree add ../release 9d26ab3
    PYTHONPATH=../release python tests/released/make_files_0_2.py

As with `make_files.py`, never make them with later code. The recordings are those in `files/records`. Wherever a result
names the folder that it was made in, `HERE` stands for it.
"""

import contextlib
import shutil
import tempfile
import warnings
from pathlib import Path

import make_files as first
import torch
from lightning.pytorch import Trainer
from observing import observe_0_2, pulses, solve, write_beat_endings

import torchfrechet as tf
from torchfrechet import cli, ecg, lightning
from torchfrechet.sklearn import FrechetAligner, FrechetKMeans

FILES = first.FILES.with_name("files_0_2")
MODULES = [*first.MODULES, ".analysis", ".sklearn"]
SHORT = ["--stop=8", "--window", "0.25", "0.45", "--no-figures"]
WAVES = {"p_onset": -0.18, "p_end": -0.1, "qrs_onset": -0.04, "qrs_end": 0.05, "t_peak": 0.22, "t_end": 0.31}


def make_results():
    """A cohort with a failure and a reader's marks, and the demo with its figures."""
    cli.main(["average", "records", "missing", *SHORT, "--out=cohort"])
    cli.main(["average", "records/217", *SHORT, "--waves", "qrs_onset=-0.04", "t_end=310ms", "--out=cohort"])
    cli.main(["average", "--demo", "--start=110", "--stop=122", "--window", "0.2", "0.35", "--out=out"])
    for name in ("cohort", "out"):
        for file in Path(name).rglob("*"):
            if file.name in ("summary.json", "intervals.csv"):
                file.write_text(file.read_text().replace(str(Path.cwd()), "HERE"))
        shutil.copytree(name, FILES / name)


def make_runs():
    """Returns the trained modules."""
    write_beat_endings()
    options = ["--data.folder=.", "--data.batch_size=8"]
    fitted = first.run("fit", "forecast_registration", "fit", *options, "--trainer.max_epochs=2")
    stored = first.keep_checkpoint(fitted, "forecaster", FILES)
    first.keep_run(first.run("test", "forecast_registration", "test", *options, stored), "runs/forecaster_test", FILES)

    fitted = first.run("fit", "ventricular_nonrigid", "fit", "--trainer.max_epochs=2")
    stored = first.keep_checkpoint(fitted, "study", FILES)
    first.keep_run(first.run("test", "ventricular_nonrigid", "test", stored), "runs/study_test", FILES)
    first.keep_run(first.run("predict", "database", "predict", "--data.folder=records"), "runs/database", FILES)

    # Their training would add nothing to the format but the optimizer's state, at twice the size of the weights
    modules = {"classifier": lightning.BeatClassifier(), "diagnosis": lightning.DiagnosisClassifier()}
    for name, module in modules.items():
        trainer = Trainer(accelerator="cpu", logger=False, enable_checkpointing=False)
        trainer.strategy.connect(module)
        trainer.save_checkpoint(FILES / f"{name}.ckpt", weights_only=True)
    return modules | {"forecaster": lightning.Forecaster.load_from_checkpoint("forecaster.ckpt")}


def make_alignments():
    curves, mask = pulses(), torch.arange(48) < torch.arange(41, 49)[:, None]
    return {
        "alignment": tf.frechet_mean(curves),
        "alignment_grouped": tf.frechet_mean(curves, mask=mask, groups=list("abababab"), robust=True),
        "alignment_timed": tf.frechet_mean(curves, time=2 + 16 * torch.linspace(0, 1, 48) ** 1.2),
        "alignment_periodic": tf.frechet_mean(curves, warp=tf.SplineWarp(6, periodic=True)),
        "alignment_descent": tf.frechet_mean(curves, method="descent", warp=tf.TranslationWarp()),
        "alignment_registered": tf.register(curves, curves[0], warp=tf.DiffeomorphicWarp(5, integrator="fast")),
        "alignment_kmeans": tf.frechet_kmeans(pulses(kinds=2), 2),
    }


def make_ecg():
    record = ecg.read_record("records/217", start=1, stop=9)
    average = ecg.average_beats(record.signal[:, ::2], record.fs / 2, window=(0.25, 0.45))
    options = {"rate": 100, "median": True, "intervals": True, "timing": True}
    dataset = ecg.MeanBeats(["records/209", "records/300"], labels=[3, 4], cache="cache", **options)
    dataset.prepare()
    shutil.copytree("cache", FILES / "cache")
    dataset._cache._folder = Path("cache")  # it was absolute
    return {"record": record, "beat_average": average, "marked": average.with_waves(WAVES), "mean_beats": dataset}


def make_objects():
    alignments = make_alignments()
    (FILES / "alignments").mkdir()
    for name, alignment in alignments.items():
        alignment.save(FILES / "alignments" / f"{name}.npz")
    warps = {name: tf.DiffeomorphicWarp(5, integrator=name) for name in ("adjoint", "rk4", "fast")}
    warps |= {"spline": tf.SplineWarp(6), "spline_periodic": tf.SplineWarp(6, periodic=True)}
    warps["shift"] = tf.TranslationWarp(periodic=False)
    objects = {f"warp_{name}": warp for name, warp in warps.items()} | alignments | make_ecg()
    for name in set(lightning.__all__) - {"main", "BeatClassifier", "DiagnosisClassifier", "Forecaster", "DescentMean"}:
        objects[name] = getattr(lightning, name)()
    return objects | {
        "layer": first.trained(tf.RegistrationLayer(2, warp=warps["spline"], features=4)),
        "frechet_loss": tf.FrechetLoss(warps["spline"], penalty=0.1),
        "inverse_consistency_loss": tf.InverseConsistencyLoss(warps["fast"]),
        "random_warp": tf.RandomWarp(0.03),
        "registration_loss": tf.RegistrationLoss(),
        "registration_loss_timed": tf.RegistrationLoss(timing=3.0, warp=warps["shift"], reduction="none"),
        "components": tf.principal_components(alignments["alignment"], 2),
        "aligner": FrechetAligner().fit(pulses().numpy()),
        "kmeans": FrechetKMeans(2, timing=0.1, random_state=0).fit(pulses(kinds=2).numpy()),
    }


def main():
    if not (first.RELEASE / "torchfrechet/averaging/_gauss_newton/_kernels").is_dir():
        raise SystemExit(f"{first.RELEASE} is not the release: put a checkout of 9d26ab3 on PYTHONPATH")
    shutil.rmtree(FILES, ignore_errors=True)
    shutil.copytree(first.RELEASE / "configs", FILES / "configs")
    shutil.copytree(first.FILES / "records", "records")
    first.make_interface(FILES, MODULES)
    make_results()
    torch.manual_seed(0)
    objects = make_runs() | make_objects()
    (FILES / "pickles").mkdir()
    for name, value in objects.items():
        torch.save(value, FILES / "pickles" / f"{name}.pt")
    torch.save(objects["layer"].state_dict(), FILES / "layer_state.pt")
    torch.save({name: observe_0_2(value) for name, value in objects.items()}, FILES / "values.pt")
    torch.save({name: solve(value) for name, value in objects.items()}, FILES / "solved.pt")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        main()
