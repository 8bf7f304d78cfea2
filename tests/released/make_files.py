"""Make `files/`: what a user of release 0.1.0 (commit b7ae62b) has stored, and what that release computed from it.

    git worktree add ../release b7ae62b
    PYTHONPATH=../release python tests/released/make_files.py

The files are the evidence of what the release did: make them again only to add to them, and never with later code.
The recordings are cut from the demo, MIT-BIH record 208 (Moody and Mark, PhysioNet, ODC-By). Their `.atr` labels come
from the release's own grouping.
"""

import contextlib
import importlib
import io
import json
import re
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
import wfdb
from observing import describe, observe

import torchfrechet as tf
from torchfrechet import cli, ecg, lightning, simulate

FILES = Path(__file__).resolve().parent / "files"
RELEASE = Path(tf.__file__).resolve().parents[1]
MODULES = ["", ".averaging", ".cli", ".ecg", ".lightning", ".plot", ".simulate", ".warps"]
MODULES += [".augment", ".layer", ".loss", ".optim", ".smoothing"]
SPLIT = [f"--data.{one}" for one in ("folder=records", "train=[209]", "validation=[217]", "test=[300]", "batch_size=8")]


def make_records():
    Path("records").mkdir()
    for name, start in {"209": 50, "217": 110, "300": 240}.items():
        signal = ecg.demo_record().signal[:, 360 * start : 360 * (start + 25)]
        beats = ecg.average_beats(signal, 360)
        symbols = np.select([beats.group == 0, beats.group > 0], ["N", "V"], "Q")
        wfdb.wrsamp(name, 360, ["mV"], ["MLII"], p_signal=signal.T, fmt=["16"], write_dir="records")
        wfdb.wrann(name, "atr", beats.peaks, list(symbols), write_dir="records")
    shutil.copytree("records", FILES / "records")


def run(command, config, version, *options):
    quiet = ["--trainer.enable_progress_bar=false", "--trainer.accelerator=cpu", f"--trainer.logger.version={version}"]
    lightning.main([command, f"--config={RELEASE}/configs/{config}.yaml", *quiet, *options])
    return Path("runs", config, version)


def keep_run(folder, name, files=FILES):
    """Copy a run's tables and settings, with their paths made relative."""
    (files / name).mkdir(parents=True)
    for file in folder.iterdir():
        if file.suffix in (".csv", ".yaml"):
            text = file.read_text().replace(f"{Path.cwd()}/", "").replace(f"{RELEASE}/", "")
            (files / name / file.name).write_text(text)


def keep_checkpoint(folder, name, files=FILES):
    """A checkpoint names its own absolute path. That is made relative, and nothing else is touched."""
    [file] = folder.glob("checkpoints/*.ckpt")
    checkpoint = torch.load(file, weights_only=True)
    for state in checkpoint["callbacks"].values():
        state |= {key: value.replace(f"{Path.cwd()}/", "") for key, value in state.items() if isinstance(value, str)}
    torch.save(checkpoint, files / f"{name}.ckpt")
    shutil.copy(files / f"{name}.ckpt", ".")
    return f"--ckpt_path={name}.ckpt"


def make_runs():
    """Returns the trained modules. The classifier's checkpoint is that of the fifth epoch of seven."""
    stored = keep_checkpoint(run("fit", "classifier", "fit", *SPLIT, "--trainer.max_epochs=7"), "classifier")
    keep_run(run("test", "classifier", "test", *SPLIT, stored), "runs/classifier_test")
    keep_run(run("predict", "classifier", "predict", *SPLIT, stored), "runs/classifier_predict")

    stored = keep_checkpoint(run("fit", "ventricular_nonrigid", "fit", "--trainer.max_epochs=2"), "study")
    tested = run("test", "ventricular_nonrigid", "test", stored)
    keep_run(tested, "runs/study_test")
    keep_run(run("fit", "ventricular_nonrigid", "resumed", "--trainer.max_epochs=3", stored), "runs/study_resumed")
    with np.load(tested / "mean.npz") as arrays:  # every tenth beat, for size
        np.savez(FILES / "runs/study_test/mean.npz", **dict(arrays) | {"beats": arrays["beats"][::10]})

    keep_run(run("test", "simulation", "test", "--data.sigmas=[0.5]", "--data.replications=1"), "runs/simulation")
    keep_run(run("predict", "database", "predict", "--data.folder=records"), "runs/database")
    study = lightning.DescentMean(warp="translation")
    study.on_load_checkpoint({"state_dict": {"curves": torch.randn(3, 16)}})
    return {"classifier": lightning.BeatClassifier.load_from_checkpoint("classifier.ckpt"), "study": study}


def trained(layer):
    torch.nn.init.normal_(layer.head.weight)
    layer(torch.randn(8, 2, 48).cumsum(-1))
    return layer


def make_objects():
    warps = {name: tf.DiffeomorphicWarp(5, integrator=name) for name in ("adjoint", "rk4")}
    warps["fast"] = tf.DiffeomorphicWarp(5, integrator="fast", stretch_ends=True)
    warps |= {"periodic": tf.TranslationWarp(), "shift": tf.TranslationWarp(periodic=False)}
    drawn = simulate.deformable_model(lambda t: torch.exp(-(((t - 0.4) / 0.1) ** 2)), n_curves=8, length=48, noise=0.02)
    mask = torch.arange(48) < torch.arange(41, 49)[:, None]
    record = ecg.read_record("records/217", stop=10)
    return {f"warp_{name}": warp for name, warp in warps.items()} | {
        "layer": trained(tf.RegistrationLayer(2)),
        "layer_shift": trained(tf.RegistrationLayer(2, warp=warps["shift"], features=4, max_shift=0.2)),
        "frechet_loss": tf.FrechetLoss(warps["fast"], penalty=0.1),
        "inverse_consistency_loss": tf.InverseConsistencyLoss(warps["periodic"]),
        "random_warp": tf.RandomWarp(0.03),
        "simulation": drawn,
        "alignment": tf.frechet_mean(drawn.curves),
        "alignment_grouped": tf.frechet_mean(drawn.curves, mask=mask, groups=torch.arange(8) % 2),
        "alignment_procrustes": tf.procrustes_mean(drawn.curves, warp=warps["periodic"]),
        "record": record,
        "beat_average": ecg.average_beats(record.signal, record.fs, window=(0.2, 0.3)),
    }


def make_interface(files=FILES, modules=MODULES):
    names = {}
    for module in (importlib.import_module(f"torchfrechet{name}") for name in modules):
        own = [name for name in tf.__all__ if getattr(tf, name).__module__ == module.__name__]
        for name in getattr(module, "__all__", own):
            names[f"{module.__name__}:{name}"] = describe(getattr(module, name))
    with contextlib.redirect_stdout(io.StringIO()) as usage, contextlib.suppress(SystemExit):
        cli.main(["average", "--help"])
    flags = sorted(set(re.findall(r"--[a-z][a-z-]*", usage.getvalue())))
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in names.items()]
    (files / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (files / "flags.txt").write_text("\n".join(flags) + "\n")
    (files / "examples").mkdir()
    for page in [RELEASE / "README.md", *RELEASE.glob("docs/*.md")]:
        if examples := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            (files / "examples" / f"{page.stem}.txt").write_text("\n".join(examples), "utf-8")


def main():
    if not (RELEASE / "torchfrechet/plot.py").is_file():
        raise SystemExit(f"{RELEASE} is not the release: put a checkout of b7ae62b on PYTHONPATH")
    shutil.rmtree(FILES, ignore_errors=True)
    shutil.copytree(RELEASE / "configs", FILES / "configs")
    make_interface()
    make_records()
    cli.main(["average", "--demo", "--start=110", "--stop=122", "--window", "0.2", "0.35", f"--out={FILES}/out"])

    modules = make_runs()
    torch.manual_seed(0)
    objects = make_objects() | modules
    for name in ("RecordAverager", "RecordFolder", "EstimatorComparison", "ShiftedCurves", "LabelledBeats"):
        objects[name] = getattr(lightning, name)()
    objects["RecordBeats"] = lightning.RecordBeats()
    (FILES / "pickles").mkdir()
    for name, value in objects.items():
        torch.save(value, FILES / "pickles" / f"{name}.pt")
    torch.save(objects["layer"].state_dict(), FILES / "layer_state.pt")
    torch.save({name: observe(value) for name, value in objects.items()}, FILES / "values.pt")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        main()
