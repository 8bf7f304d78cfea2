"""What a program written against a release sees. The releases and today's code both run this file."""

import copy
import inspect
import operator
from pathlib import Path

import numpy as np
import torch

import torchfrechet as tf
from torchfrechet import ecg, lightning, simulate

FIELDS = {
    tf.Alignment: "mean aligned positions theta groups weights residuals history iterations stop_reason converged "
    "min_slope max_slope",
    ecg.BeatAverage: "means lower upper euclidean support time fs peaks group reason origins beats aligned theta "
    "positions converged counts",
    ecg.Record: "signal fs leads units name",
    simulate.Simulation: "curves mean theta",
    lightning.LabelledBeats: "splits folder lead beats_per_class batch_size",
    lightning.RecordBeats: "record folder lead seconds window group smoothing",
    lightning.RecordFolder: "folder records_per_batch fs window",
}

_COMPONENTS = ("mean", "modes", "scores", "variances", "explained")
FIELDS_0_2 = {
    "Alignment": "misaligned labels covariance given_time time",
    "BeatAverage": "time_scale rr timing_covariance given_waves doubt",
    "Record": "first stated_fs",
    "MeanBeats": "leads time failures",
    "PrincipalComponents": " ".join(f"{part}.{name}" for part in ("timing", "amplitude") for name in _COMPONENTS),
    "FrechetAligner": "mean_ robust n_features_in_",
    "FrechetKMeans": "cluster_centers_ labels_ inertia_ n_iter_ n_clusters timing max_iter random_state",
    "BeatEndings": "folder batch_size",
    "DiagnosedRecords": "folder fs cache batch_size folds",
}


def waves(*shape):
    """Smooth curves that need no random numbers."""
    rows = torch.arange(np.prod(shape[:-1])).view(*shape[:-1], 1)
    return torch.sin((5 + 0.3 * rows) * torch.linspace(0, 1, shape[-1]) + rows)


def observe(stored):
    """The fields of an object and what it computes, as tensors and plain values. The object is left as it was."""
    stored = copy.deepcopy(stored)
    seen = {name: getattr(stored, name) for name in FIELDS.get(type(stored), "").split()} | _compute(stored)
    return {name: _plain(value) for name, value in seen.items()}


def _compute(stored):
    curves = waves(8, 2, 48)
    if isinstance(stored, tf.Warp):
        theta = (0.03 * waves(8, stored.n_params)).requires_grad_()
        warped = stored(curves, theta)
        return {
            "warped": warped,
            "gradient": torch.autograd.grad((warped * curves.flip(0)).mean(), theta)[0],
            "points": stored.map_points([0.1, 0.5], theta),
            "roughness": stored.roughness(theta),
        }
    if isinstance(stored, tf.RegistrationLayer):
        seen = {"theta": stored.eval().predict_theta(curves), "eval": stored(curves), "train": stored.train()(curves)}
        return seen | {"running_mean": stored.running_mean}
    if isinstance(stored, tf.FrechetLoss | tf.InverseConsistencyLoss):
        return {"loss": stored(curves, 0.03 * waves(8, stored.warp.n_params), groups=torch.arange(8) % 2)}
    if isinstance(stored, tf.RandomWarp):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            return {"warped": stored(curves)}
    if isinstance(stored, tf.Alignment):
        return {
            "band": torch.stack(stored.confidence_band(0.9)),
            "applied": stored.apply(curves),
            "on_curves": stored.to_curve_time([0.3, 0.6]),
            "on_mean": stored.to_mean_time([0.3, 0.6]),
            "warped": stored.warp(curves, stored.theta),
        }
    if isinstance(stored, lightning.BeatClassifier):
        return {"logits": stored.eval()(waves(8, 1, 96), np.arange(8) ** 1.1)}
    if isinstance(stored, lightning.DescentMean):
        return {"mean": stored()}
    if isinstance(stored, lightning.ShiftedCurves):
        return {"curves": next(iter(stored.test_dataloader()))["curves"]}
    return {}


def pulses(kinds=1):
    """Eight curves of 48 samples with a pulse at different times. With two kinds, every other one points down."""
    centres, signs = torch.linspace(0.42, 0.58, 8)[:, None], 1 - 2 * (torch.arange(8)[:, None] % kinds)
    return signs * torch.exp(-(((torch.linspace(0, 1, 48) - centres) / 0.1) ** 2)) + 0.01 * waves(8, 48)


def write_beat_endings():
    """Files shaped like ECG5000's, in the present folder."""
    for name, rows in (("TRAIN", 20), ("TEST", 4)):
        np.savetxt(f"ECG5000_{name}.tsv", np.c_[np.ones(rows), waves(rows, 140)], delimiter="\t", fmt="%.3f")


def observe_0_2(stored):
    """`observe`, with the classes and fields of release 0.2.0. Nothing here needs a solver or the marker."""
    kind, stored = type(stored).__name__, copy.deepcopy(stored)
    seen = {name: operator.attrgetter(name)(stored) for name in FIELDS_0_2.get(kind, "").split()}
    if kind == "Alignment":
        seen |= {name: getattr(stored, name) for name in FIELDS[tf.Alignment].split()}
        points = stored.time[[15, 30]]
        seen |= {"on_curves": stored.to_curve_time(points), "on_mean": stored.to_mean_time(points)}
        seen |= {"applied": stored.apply(pulses()), "warped": stored.warp(pulses(), stored.theta)}
    elif kind == "DiagnosisClassifier":
        seen["logits"] = stored.eval()(waves(2, 12, 80), waves(2, 13))
    elif kind == "Forecaster":
        seen["forecast"] = stored(waves(2, 84))
    else:
        seen |= observe(stored)
    if kind == "BeatAverage" and stored.given_waves:
        seen |= stored.waves | {f"{name}_interval": stored.intervals[name] for name in ("rr", "pr", "qrs", "qt", "qtc")}
    return {name: _plain(value) for name, value in seen.items()}


def solve(stored):
    """What an object finds by solving, which later code may do better."""
    kind = type(stored).__name__
    if kind == "RegistrationLoss":
        return {"error": stored(pulses(), pulses().flip(0)).detach()}
    if kind == "FrechetAligner":
        return {"error": torch.tensor((stored.transform(pulses().numpy()) - stored.mean_) ** 2).mean()}
    if kind == "FrechetKMeans":
        curves = pulses(kinds=2).numpy()
        return {"error": torch.tensor(-stored.score(curves) / 8), "labels": stored.predict(curves).tolist()}
    return {}


def _plain(value):
    if isinstance(value, np.ndarray):
        return value.tolist() if value.dtype.kind == "U" else torch.tensor(value)
    return value.detach().clone() if isinstance(value, torch.Tensor) else value


def describe(public):
    """The parameters of a function, or of a class and each of its own public methods. Other attributes have None."""
    if not inspect.isclass(public):
        return {"": parameters(public)}
    own = [vars(base) for base in public.__mro__ if base.__module__.startswith("torchfrechet")]
    names = sorted({name for members in own for name in members if name == "__init__" or not name.startswith("_")})
    members = {name: getattr(public, name) for name in names}
    return {name: parameters(member) if inspect.isfunction(member) else None for name, member in members.items()}


def parameters(function):
    """The name, kind and default of each parameter. A required one has the default None."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


FIELDS_0_3 = {
    "FrechetNorm": "mean count channels length half_life iterations synchronize",
    "RunningMean": "mean count half_life synchronize",
    "Matches": "start stop cost aligned",
    "Trend": "start stop average.means average.group",
    "QTSlope": "reason",
}


def observe_0_3(stored):
    """`observe_0_2`, with the classes of release 0.3.0."""
    names = FIELDS_0_3.get(type(stored).__name__, "").split()
    return observe_0_2(stored) | {name: _plain(operator.attrgetter(name)(stored)) for name in names}


def jittered_beats():
    """The demo's beats of three shapes, cut up to 67 ms off centre, `(beats, 1, 128)`; and their labels."""
    beats = torch.load(Path(__file__).with_name("files_0_3") / "beats.pt", weights_only=True)
    signal = torch.tensor(ecg.demo_record().signal[0]).float()
    curves = signal[beats["centres"][:, None, None] + torch.arange(-96, 160, 2)]
    return curves - curves.median(-1, keepdim=True).values, beats["labels"]
