"""The errors of the mean and of landmarks beside other tools', and the coverage of both. Needs the `bench` extra.

python experiments/accuracy.py [--quick]
"""

import argparse
import contextlib
import io
import warnings
from collections.abc import Callable
from functools import partial

import _landmarks
import numpy as np
import torch
from _problems import CONDITIONS, SHAPES, draw, problems
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import correlate

from torchfrechet import AlignmentWarning, DiffeomorphicWarp, fourier_smooth, frechet_mean, procrustes_mean
from torchfrechet.simulate import Simulation

Method = Callable[[np.ndarray], np.ndarray]
SIZE = {"n_curves": 48, "length": 192}


def shifted(curve: np.ndarray, samples: np.ndarray) -> np.ndarray:
    index = np.arange(len(curve))
    return CubicSpline(index, curve)(np.clip(index + samples, 0, index[-1]))


def cross_correlation(curves: np.ndarray, blur: float) -> np.ndarray:
    """Woody's method, with shifts refined to a fraction of a sample."""
    mean, length = curves.mean(0), curves.shape[1]
    for _ in range(6):
        lags = []
        for curve in curves:
            score = gaussian_filter1d(correlate(curve - curve.mean(), mean - mean.mean()), blur)
            top = int(np.clip(score.argmax(), 1, len(score) - 2))
            left, peak, right = score[top - 1 : top + 2]
            lags.append(top - (length - 1) + (left - right) / (2 * (left - 2 * peak + right)))
        mean = np.mean([shifted(curve, lag) for curve, lag in zip(curves, lags - np.mean(lags), strict=True)], 0)
    return mean


def dba(curves: np.ndarray, **options: float) -> np.ndarray:
    from dtaidistance.dtw_barycenter import dba_loop

    return np.asarray(dba_loop(curves, c=curves.mean(0), max_it=10, thr=None, use_c=True, **options))


def soft_dtw(curves: np.ndarray, gamma: float) -> np.ndarray:
    from tslearn.barycenters import softdtw_barycenter

    return softdtw_barycenter(curves, gamma=gamma, max_iter=30)[:, 0]


def srsf(curves: np.ndarray, blur: float, lam: float) -> np.ndarray:
    """Warps from the blurred curves, since the method differentiates them; the mean of the raw ones."""
    from fdasrsf import fdawarp

    grid = np.linspace(0, 1, curves.shape[1])
    fit = fdawarp(gaussian_filter1d(curves, blur).T.copy(), grid)
    with contextlib.redirect_stdout(io.StringIO()):
        fit.srsf_align(MaxItr=8, lam=lam)
    return np.mean([CubicSpline(grid, curve)(warp) for curve, warp in zip(curves, fit.gam.T, strict=True)], 0)


def ours(function: Callable, **options: str) -> Method:
    return lambda curves: function(curves, **options).mean.numpy()


METHODS: dict[str, list[Method]] = {
    "torchfrechet, default": [ours(frechet_mean)],
    "The same, then `fourier_smooth`": [lambda curves: fourier_smooth(frechet_mean(curves).mean[None])[0].numpy()],
    "Euclidean mean": [partial(np.mean, axis=0)],
    "Cross-correlation": [partial(cross_correlation, blur=blur) for blur in (0.1, 1, 3)],
    "The paper's estimator": [ours(frechet_mean, method="descent", smoothing=name) for name in ("wavelet", "fourier")],
    "Procrustes": [ours(procrustes_mean)],
    "DBA (dtaidistance)": [dba, partial(dba, window=10), partial(dba, penalty=1.0), partial(dba, penalty=3.0)],
    "Soft-DTW (tslearn)": [partial(soft_dtw, gamma=gamma) for gamma in (0.1, 1, 10)],
}
SLOW = {"fdasrsf": [partial(srsf, blur=1, lam=0), partial(srsf, blur=3, lam=0), partial(srsf, blur=2, lam=1)]}


def error(mean: np.ndarray, truth: Simulation) -> float:
    """As a multiple of the error after alignment by the true warps. Tools differ in how they fix the mean's
    timing, so each mean is first given its best shift."""

    def distance(estimate: np.ndarray) -> float:
        return np.linalg.norm(shifted(estimate, np.arange(-8, 8, 0.02)[:, None]) - truth.mean.numpy(), axis=1).min()

    return distance(mean) / distance(truth.warp(truth.curves, -truth.theta).mean(0).numpy())


def table(methods: dict[str, list[Method]], cases: list[tuple[str, Simulation]]) -> None:
    """Each method gets, for each condition, the setting that is best in hindsight."""
    print("\n| |", " | ".join(CONDITIONS), "| all |\n|" + "---|" * (len(CONDITIONS) + 2))
    for name, settings in methods.items():
        logs = np.log(
            [[error(method(truth.curves.numpy().copy()), truth) for _, truth in cases] for method in settings]
        )
        best = [logs[:, [kind == condition for kind, _ in cases]].mean(1).min() for condition in CONDITIONS]
        print(f"| {name} |", " | ".join(f"{value:.2f}" for value in np.exp([*best, np.mean(best)])), "|", flush=True)


def coverage(n_curves: int, replications: int = 40) -> None:
    """How often the 95 % band holds the true mean, when the warps are drawn independently."""
    cells = []
    for condition in CONDITIONS:
        draws = [
            draw(shape, condition, 1000 + replications * index + seed, n_curves, SIZE["length"], zero_sum=False)
            for index, shape in enumerate(SHAPES)
            for seed in range(replications)
        ]
        groups = torch.arange(len(draws)).repeat_interleave(n_curves)
        lower, upper = frechet_mean(torch.cat([truth.curves for truth in draws]), groups=groups).confidence_band()
        means = torch.stack([truth.mean for truth in draws])
        covered, steep = (lower <= means) & (means <= upper), means.diff(prepend=means[:, :1]).abs() > 0.1
        cells.append(f"{covered.double().mean():.1%} ({covered[steep].double().mean():.1%})")
    print(f"| {n_curves} curves |", " | ".join(cells), "|", flush=True)


def landmark_coverage(seeds: int = 5) -> None:
    """How often the 95 % interval holds the true place of a point of the mean, all along the window."""
    points, covered = torch.linspace(0.1, 0.9, 17), {condition: [] for condition in CONDITIONS}
    for condition, truth in problems(seeds, **SIZE):
        result = frechet_mean(truth.curves)
        wrong = result.to_curve_time(points) - truth.warp.map_points(points, -truth.theta)
        covered[condition].append((wrong.abs() < 1.96 * result.landmark_error(points)).double().mean())
    print("| Landmarks |", " | ".join(f"{np.mean(shares):.1%}" for shares in covered.values()), "|", flush=True)


def misaligned(seeds: int = 5) -> None:
    """Two curves of each problem become another shape, and two are shifted beyond the reach of fixed ends."""
    marks: dict[str, list[torch.Tensor]] = {"Another shape": [], "On the wrong wave": [], "Good": []}
    shapes, points = list(SHAPES), torch.linspace(0.3, 0.7, 5)
    for seed in range(seeds * len(shapes) * len(CONDITIONS)):
        index, condition = seed % len(shapes), list(CONDITIONS)[seed // len(shapes) % len(CONDITIONS)]
        truth, other = (draw(shapes[index - k], condition, 2000 + seed, **SIZE) for k in (0, 2))
        curves, shift = truth.curves.clone(), SIZE["length"] // 3
        curves[:2], curves[2:4] = other.curves[:2], curves[2:4].roll(shift, 1)
        result = frechet_mean(curves, warp=DiffeomorphicWarp(12, integrator="fast", stretch_ends=True))
        found = result.to_curve_time(points) - truth.warp.map_points(points, -truth.theta)
        lost = ((found[2:4] - found[4:].mean(0) - 1 / 3).abs() > 0.05).all(1)
        parts = result.misaligned[:2], result.misaligned[2:4][lost], result.misaligned[4:]
        for kind, rows in zip(marks.values(), parts, strict=True):
            kind.append(rows)
    for name, rows in marks.items():
        print(f"| {name} | {len(torch.cat(rows)):,} | {torch.cat(rows).double().mean():.1%} |", flush=True)


def smooth_solve() -> None:
    """How far the mean with gradients lies from the plain call's, on three bumps that move independently."""
    time, gaps, outside = torch.linspace(0, 1, 200), [], []
    for seed in range(24):
        torch.manual_seed(seed)
        centres = torch.tensor([0.25, 0.5, 0.75]) + 0.04 * torch.randn(32, 3)
        bumps = torch.exp(-(((time - centres[..., None]) / (0.02, 0.04)[seed % 2]) ** 2))
        curves = torch.tensor([1.0, 0.6, 0.8]) @ bumps + (0.02, 0.05, 0.1)[seed % 3] * torch.randn(32, 200)
        plain, smooth = frechet_mean(curves), frechet_mean(curves, differentiable=True).mean
        lower, upper = plain.confidence_band()
        gaps.append(float((smooth - plain.mean).abs().max() / plain.mean.max()))
        outside.append(float(((smooth < lower) | (smooth > upper)).float().mean()))
    for name, values in {"Largest gap over the peak": gaps, "Samples outside the band": outside}.items():
        print(f"{name}: {np.median(values):.1%} at the median, {max(values):.1%} at most")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="leave out fdasrsf, which takes minutes")
    quick = parser.parse_args().quick
    warnings.filterwarnings("ignore", module="tslearn")
    warnings.filterwarnings("ignore", category=AlignmentWarning)
    cases = list(problems(**SIZE))
    print("Error of the mean as a multiple of the oracle's (geometric means)")
    table(METHODS, cases)
    if not quick:
        print("\nThe normal beat alone")
        table({"torchfrechet, default": METHODS["torchfrechet, default"], **SLOW}, cases[: len(CONDITIONS)])
    print("\nCoverage of the 95 % band: at all samples (on steep flanks)")
    print("\n| |", " | ".join(CONDITIONS), "|\n|" + "---|" * (len(CONDITIONS) + 1))
    for n_curves in (10, 48):
        coverage(n_curves)
    landmark_coverage()
    print("\nError of each beat's QT in ms, and how often the 95 % interval of its T end holds the truth")
    _landmarks.table()
    print("\n| Curves | How many | Marked as misaligned |\n|---|---|---|")
    misaligned()
    print("\nThe differentiable mean beside the plain one")
    smooth_solve()


if __name__ == "__main__":
    main()
