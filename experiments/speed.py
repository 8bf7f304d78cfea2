"""Speed and memory as ratios, from runs taken in turn. Needs the `bench` extra and a quiet Linux machine.

python experiments/speed.py [training] [warp] [mean] [pairs] [device] [scaling] [growth] [startup] [--device cuda]

`--device` is where `training` and `mean` run our code and the small network. Soft-DTW's sweep and DTW run on the CPU.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from _problems import draw, problems
from _soft_dtw import soft_dtw as fast_soft_dtw
from accuracy import dba, error, soft_dtw
from dtaidistance import dtw
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter1d
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torchdiffeq import odeint_adjoint

from torchfrechet import (
    DiffeomorphicWarp,
    FrechetNorm,
    RandomWarp,
    RegistrationLoss,
    Warp,
    frechet_mean,
    pairwise_distances,
    register,
)
from torchfrechet.warps import evaluate, field_pieces, locate

Flow = Callable[[Tensor, Tensor], Tensor]
LOSS_SHAPES = [(32, 1, 24), (32, 1, 96), (32, 1, 256), (32, 1, 1024), (32, 7, 96), (32, 256, 64), (256, 256, 32)]
HOST_READS = {"_local_scalar_dense", "item", "is_nonzero", "nonzero", "masked_select", "equal", "_unique2", "isin"}


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return (time.perf_counter() - start) / repeats


@contextmanager
def one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def in_turn(
    slow: Callable[[], object], fast: Callable[[], object], rounds: int = 9, repeats: int = 5
) -> tuple[float, float]:
    """The median ratio of their times, and the median time of `fast`."""
    slow(), fast()
    pairs = [(seconds(slow), seconds(fast, repeats)) for _ in range(rounds)]
    return statistics.median(a / b for a, b in pairs), statistics.median(b for _, b in pairs)


def baseline(points: Tensor, theta: Tensor) -> Tensor:
    """torchdiffeq's adjoint with eight Runge-Kutta steps."""
    pieces, cells = field_pieces(torch.nn.functional.pad(theta, (3, 3))), theta.shape[1] + 3
    return odeint_adjoint(
        lambda _, x: evaluate(pieces, *locate(x * cells, cells)),
        points.expand(len(theta), -1),
        torch.tensor([0.0, 1.0]),
        method="rk4",
        options={"step_size": 1 / 8},
        adjoint_params=pieces,
    )[-1]


def both_passes(flow: Flow, points: Tensor, theta: Tensor) -> Callable[[], object]:
    weights = torch.randn(len(theta), len(points))
    return lambda: torch.autograd.grad((flow(points, theta) * weights).sum(), theta)


def count_operations(work: Callable[[], object]) -> tuple[int, int]:
    """The operators that compute, since views launch nothing; and those for whose result the host must wait."""
    launched = []

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            launched.extend([] if func.is_view else [func.overloadpacket.__name__])
            return func(*args, **kwargs or {})

    with Counter():
        work()
    return len(launched), sum(name in HOST_READS for name in launched)


def difw_flow(points: Tensor, theta: Tensor) -> tuple[Flow, float]:
    """difw's piecewise-linear fields with as many parameters, and its error against SciPy on its own field."""
    from difw import Cpab

    cpab = Cpab(theta.shape[1] + 1, backend="pytorch", device="cpu", zero_boundary=True, basis="rref")
    flow, some = partial(cpab.transform_grid, method="closed_form"), theta.detach()[:16]
    knots = torch.linspace(0, 1, theta.shape[1] + 2)
    exact = [
        solve_ivp(lambda _, x, v=v: np.interp(x, knots, v), (0, 1), points, rtol=1e-8, atol=1e-10).y[:, -1]
        for v in cpab.calc_velocity(knots, some)
    ]
    return flow, float(np.abs(flow(points, some).numpy() - exact).max())


def warp() -> None:
    print("| Warp, forward and backward | Size | × baseline | ms | Error | Operations |\n" + "|---" * 6 + "|")
    fast, rk4 = (DiffeomorphicWarp(integrator=name).map_points for name in ("fast", "rk4"))
    compiled = torch.compile(DiffeomorphicWarp(integrator="rk4", steps=8).map_points, fullgraph=True)
    rows = [("baseline", baseline), ("fast", fast), ("rk4", rk4), ("rk4, compiled", compiled), ("difw", None)]
    rows += [("adjoint", DiffeomorphicWarp().map_points), ("reading and writing the arrays", lambda x, t: x + t[:, :1])]
    sizes = [(256, 256)] * len(rows) + [(200, 300), (2000, 300), (200, 3000), (1000, 1000)]
    for (name, flow), (batch, length) in zip([*rows, *[("fast", fast)] * 4], sizes, strict=True):
        torch.manual_seed(0)
        points, theta = torch.linspace(0, 1, length), (0.05 * torch.randn(batch, 10)).requires_grad_()
        if flow is None:
            flow, wrong = difw_flow(points, theta)
        else:
            exact = DiffeomorphicWarp().map_points(points.double(), theta.detach()[:256].double())
            wrong = float((flow(points, theta).detach()[:256] - exact).abs().max())
        work = both_passes(flow, points, theta)
        ratio, taken = in_turn(both_passes(baseline, points, theta), work, rounds=9 if batch * length < 1e5 else 3)
        operations = count_operations(work)[0] if name in ("baseline", "fast", "rk4", "adjoint") else ""
        shown = "" if name.startswith("reading") else f"{wrong:.0e}"
        print(f"| {name} | {batch} × {length} | {ratio:.1f} | {1e3 * taken:.2f} | {shown} | {operations} |", flush=True)


def mean(where: torch.device) -> None:
    print("| Mean of 72 × 256 | Time over ours | ms | Error over the oracle's |\n" + "|---" * 4 + "|")
    cases = [truth for _, truth in problems()]
    methods = {
        "ours": lambda curves: frechet_mean(torch.from_numpy(curves).to(where)).mean.cpu().numpy(),
        "ours in float32": lambda curves: frechet_mean(torch.from_numpy(curves).float().to(where)).mean.cpu().numpy(),
        "DBA": dba,
        "soft-DTW": partial(soft_dtw, gamma=1),
    }
    for name, method in methods.items():
        some = cases[:4] if name == "soft-DTW" else cases
        arrays = [truth.curves.numpy() for truth in some]
        wrong = statistics.geometric_mean(error(method(y), truth) for y, truth in zip(arrays, some, strict=True))
        runs = [in_turn(partial(method, y), partial(methods["ours"], y), rounds=3, repeats=2) for y in arrays]
        ratios, taken = [ratio for ratio, _ in runs], statistics.mean(ratio * ours for ratio, ours in runs)
        spread = f"{statistics.median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})"
        print(f"| {name} | {spread} | {1e3 * taken:.0f} | {wrong:.2f} |", flush=True)


def features(count: int, channels: int, length: int, where: torch.device) -> Tensor:
    """Warped, noisy heartbeats. Further channels are the features that a random network makes of them."""
    torch.manual_seed(0)
    beats = draw("normal beat", "strong", 0, count, length).curves.float()[:, None]
    beats = (beats - beats.mean()) / beats.std()
    if channels > 1:
        beats = nn.Conv1d(16, channels, 1)(nn.Conv1d(1, 16, 5, padding=2)(beats).tanh()).detach()
    return (beats / beats.std()).to(where)


def _step(function: Callable[..., Tensor], *curves: Tensor) -> Callable[[], object]:
    leaves = [one.clone().requires_grad_() for one in curves]
    return lambda: function(*leaves).square().sum().backward()


def _training_races(where: torch.device) -> Iterator[tuple[str, str, Callable[[], object], Callable[[], object]]]:
    loss = RegistrationLoss(timing=1.0, reduction="none")
    for count, *shape in LOSS_SHAPES:
        x, y = features(2 * count, *shape, where).chunk(2)
        steps = (
            _step(partial(function, **{name: y}), x) for function, name in ((fast_soft_dtw, "y"), (loss, "target"))
        )
        yield f"`RegistrationLoss`, {count} × {shape[0]} × {shape[1]}", "Soft-DTW", *steps
    for channels in (32, 256):
        x, y = features(24, channels, 64, where).split([16, 8])
        theirs = _step(lambda x, y: fast_soft_dtw(x[:, None], y[None]), x, y)
        ours = _step(partial(pairwise_distances, differentiable=True), x, y)
        yield f"Distances with gradients, 16 × 8 pairs of {channels} × 64", "Soft-DTW", theirs, ours
    for count, channels, length in ((32, 1, 256), (256, 1, 96), (32, 12, 500)):
        layers = nn.Conv1d(channels, 32, 7, padding=3), nn.Conv1d(32, 32, 5, padding=2), nn.Conv1d(32, 1, 3)
        network = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])
        x = features(count, channels, length, where)
        steps = (_step(module.to(where), x) for module in (network, FrechetNorm(channels, length)))
        yield f"`FrechetNorm`, {count} × {channels} × {length}", "A small CNN", *steps
    for length in (64, 128, 256, 1024):
        x = features(40, 1, length, where)
        theirs = partial(dtw.distance_matrix_fast, x[:, 0].cpu().double().numpy(), parallel=False)
        yield f"`pairwise_distances`, 40 curves of {length}", "DTW in C", theirs, partial(pairwise_distances, x)


@one_thread()
def training(where: torch.device) -> None:
    print("| Work | Peer | Theirs, ms | Ours, ms | Ours over theirs |\n" + "|---" * 5 + "|")
    for work, peer, theirs, ours in _training_races(where):
        ratio, taken = in_turn(theirs, ours, rounds=3 if work.endswith("1024") else 9, repeats=1)
        print(f"| {work} | {peer} | {1e3 * ratio * taken:.1f} | {1e3 * taken:.1f} | {1 / ratio:.2g} |", flush=True)

    def on_threads(count: int) -> None:
        torch.set_num_threads(count)
        pairwise_distances(curves)

    curves = features(200, 1, 128, torch.device("cpu"))
    print(f"\nTwo threads over one: {in_turn(partial(on_threads, 1), partial(on_threads, 2), repeats=1)[0]:.2f}")


@one_thread()
def pairs() -> None:
    print("| `register` at 256 samples | DTW's paths, ms | Ours, ms | Ours over theirs |\n" + "|---" * 4 + "|")
    for count in (1, 64):
        runs = []
        for seed in range(9):
            templates = draw("two bumps", "mild", seed, max(count, 2), 256).curves[:count]
            curves = RandomWarp(0.04)(templates) + 0.05 * templates.std() * torch.randn_like(templates)
            rows = list(zip(curves.numpy(), templates.numpy(), strict=True))
            ours = partial(register, curves.float(), templates.float())
            runs.append(in_turn(ours, lambda rows=rows: [dtw.warping_path_fast(*row) for row in rows], 3, 1))
        ratio, theirs = map(statistics.median, zip(*runs, strict=True))
        print(f"| {count} | {1e3 * theirs:.2f} | {1e3 * ratio * theirs:.0f} | {ratio:.1f} |", flush=True)


def device() -> None:
    curves = draw("normal beat", "strong", 0, 64, 256).curves.float()
    loss, norm = RegistrationLoss(timing=1.0), FrechetNorm(1, 256)
    jobs = {
        "`RegistrationLoss`": _step(partial(loss, target=curves.flip(0)), curves),
        "`FrechetNorm`": _step(norm, curves),
    }
    for count in (1, 4, 16):
        jobs[f"`frechet_mean`, {count} group(s)"] = partial(frechet_mean, curves, groups=torch.arange(64) % count)
    print("| 64 × 256 | Operators on a CPU | On any other device | Reads by the host |\n" + "|---" * 4 + "|")
    for name, work in jobs.items():
        work()
        on_cpu, _ = count_operations(work)
        with mock.patch.object(Warp, "uses_kernels", return_value=False):
            work()
            elsewhere, reads = count_operations(work)
        print(f"| {name} | {on_cpu:,} | {elsewhere:,} | {reads} |", flush=True)


def peak() -> float:
    """This process's memory in GB. Not getrusage's, which a child inherits from its parent."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def apart(work: Callable[..., Any], *arguments: object) -> Any:
    """In a process of its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _solve_once(n_curves: int, length: int) -> tuple[float, float, float]:
    """The seconds, the GB that the call adds to the peak, and that peak."""
    curves = torch.empty(n_curves, length)
    for seed, part in enumerate(curves.split(50)):
        part.copy_(draw("normal beat", "strong", seed, len(part), length).curves)
    frechet_mean(curves[:10, :: length // 256])
    before, taken = peak(), seconds(lambda: frechet_mean(curves))
    return taken, peak() - before, peak()


def scaling() -> None:
    print("| Curves × samples | s | GB added | GB in all | Time and memory over the first |\n" + "|---" * 5 + "|")
    sizes, runs = [(10_000, 256), (100_000, 256), (10_000, 2560)], []
    for size in sizes:
        runs.append(apart(_solve_once, *size))
        (taken, added, total), first = runs[-1], runs[0]
        growth = f"{taken / first[0]:.1f} and {added / first[1]:.1f}"
        print(f"| {size[0]:,} × {size[1]:,} | {taken:.1f} | {added:.2f} | {total:.2f} | {growth} |", flush=True)


def _job(name: str, channels: int, length: int) -> Callable[[], object]:
    """On eight warped, noisy copies of smooth noise, whose waves are as many samples wide at any length."""
    torch.manual_seed(0)
    sources = 4 if name == "shared noise" else channels
    template = torch.from_numpy(gaussian_filter1d(torch.randn(sources, length), 6))
    curves = RandomWarp(0.02)(template.expand(8, -1, -1)) + 0.02 * torch.randn(8, sources, length)
    if name == "shared noise":
        return partial(frechet_mean, torch.randn(channels, sources) @ curves)
    if name == "register":
        return partial(register, curves, template)
    return lambda: frechet_mean(curves.clone().requires_grad_(), differentiable=True).mean.square().sum().backward()


def _added_memory(name: str, channels: int, length: int) -> float:
    _job(name, 2, 100)()
    work, before = _job(name, channels, length), peak()
    work()
    return peak() - before


def growth() -> None:
    print("| Work | Channels × samples | s | Time over the smaller's | MB added |\n" + "|---" * 5 + "|")
    cases = [
        ("register", (64, 400), (640, 400)),
        ("register", (1, 600), (1, 6000)),
        ("shared noise", (32, 400), (320, 400)),
        ("gradient", (16, 200), (160, 200)),
    ]
    for name, small, large in cases:
        ratio, taken = in_turn(_job(name, *large), _job(name, *small), rounds=3, repeats=2)
        sizes = " to ".join(f"{channels} × {length}" for channels, length in (small, large))
        memory = " to ".join(f"{1e3 * apart(_added_memory, name, *size):.0f}" for size in (small, large))
        print(f"| {name} | {sizes} | {taken:.2f} to {ratio * taken:.2f} | {ratio:.1f} | {memory} |", flush=True)


def startup() -> None:
    def python(*arguments: str, **environment: str) -> str:
        command = [sys.executable, *arguments]
        return subprocess.run(command, env=os.environ | environment, check=True, capture_output=True, text=True).stdout

    print("| Start-up | s |\n|---|---|")
    # Timed inside the process: `import torch` varies from run to run by more than these take
    timed = (
        "import atexit, time, torch; start = time.perf_counter(); "
        "atexit.register(lambda: print(time.perf_counter() - start)); import torchfrechet"
    )
    for name, code in {"import": timed, "--help": f"{timed}.cli as cli; cli.main(['--help'])"}.items():
        gaps = [float(python("-c", code).split()[-1]) for _ in range(5)]
        print(f"| {name}, beyond `import torch` | {statistics.median(gaps):.2f} |", flush=True)
    calls = {"mean": "frechet_mean(x)", "loss": "RegistrationLoss()(x.clone().requires_grad_(), x.flip(0)).backward()"}
    for name, call in calls.items():
        code = f"import torch, torchfrechet; x = torch.randn(72, 256).cumsum(1); torchfrechet.{call}"
        with tempfile.TemporaryDirectory() as cache:
            new, *later = (seconds(partial(python, "-c", code, NUMBA_CACHE_DIR=cache)) for _ in range(4))
        print(f"| A process that takes its first {name}, in a new install | {new:.1f} |")
        usual = statistics.median(later)
        print(f"| A later one | {usual:.1f}; the first took {new / usual:.1f} times that |")


def main() -> None:
    parts = {part.__name__: part for part in (training, warp, mean, pairs, device, scaling, growth, startup)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--device", type=torch.device, default="cpu")
    options = parser.parse_args()
    chosen = options.parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part named {', '.join(sorted(unknown))}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, on {options.device}")
    for name in chosen:
        print()
        parts[name](*[options.device] * (name in ("training", "mean")))


if __name__ == "__main__":
    main()
