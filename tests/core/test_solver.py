import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchfrechet import RunningMean, SplineWarp, TranslationWarp, frechet_mean, register
from torchfrechet._core import GivenTemplates, GroupMeans, Groups, KnownMean, solve, solver
from torchfrechet._curves import CurveSet

# From the documentation of torch.use_deterministic_algorithms
REFUSED_ON_CUDA = ("pool", "upsample", "reflection_pad", "grid_sampler", "histc", "bincount", "kthvalue", "median")
REFUSED_ON_CUDA += ("cumsum", "put_", "nll_loss", "ctc_loss", "embedding_bag", "resize")


def walks():
    return CurveSet(torch.randn(6, 2, 400).cumsum(-1), mask=torch.rand(6, 1, 400) > 0.5)


def objective(kind, warp, known=None, curves=None):
    curves = curves or walks()
    if kind == "pairs":
        return GivenTemplates.of(curves, CurveSet(curves.values[:1].flip(-1)), warp)
    count = 2 if kind == "groups" else 1
    means = GroupMeans.of(curves, Groups(torch.arange(6) % count, torch.full((6,), count / 6), count), warp)
    return KnownMean.given(means, known) if kind == "known" else means


families = pytest.mark.parametrize("warp", [SplineWarp(), TranslationWarp(periodic=True)], ids=repr)


@families
@pytest.mark.parametrize("kind", ["pairs", "known"])
def test_a_fixed_number_of_iterations_towards_a_template_reads_nothing_back(kind, warp):
    sums = solve(objective("mean", warp), 1).sums
    with FakeTensorMode() as mode:  # a fake tensor has no values, so reading one raises
        known = {name: mode.from_tensor(value) for name, value in sums.items()}
        assert solve(objective(kind, warp, known), 2, stop_early=False).theta.shape == (6, warp.n_params)


@families
@pytest.mark.parametrize("kind", ["mean", "groups", "pairs"])
def test_a_solve_uses_nothing_that_deterministic_cuda_refuses(kind, warp):
    used = set()

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if args and getattr(args[0], "dtype", torch.float32).is_floating_point:
                used.add(func.overloadpacket.__name__)
            return func(*args, **kwargs or {})

    curves = walks()
    with Recorder():
        theta = solve(objective(kind, warp, curves=curves), 2).theta
    assert theta.shape == (6, warp.n_params)
    assert "mm" in used
    assert not [name for name in used if name.startswith(REFUSED_ON_CUDA)]


@pytest.mark.parametrize("fault", ["indefinite", "NaN"])
def test_a_failed_factorisation_is_never_reported_as_converged(fault, monkeypatch):
    def spoilt(strains, amplitudes, misfit, barrier=solver.slope_barrier):
        gradient, hessian = barrier(strains, amplitudes, misfit)
        hessian[0, -1, -1] = -1e30 if fault == "indefinite" else torch.nan
        return gradient, hessian

    assert solve(objective("pairs", SplineWarp()), 60).converged
    monkeypatch.setattr(solver, "slope_barrier", spoilt)
    assert not solve(objective("pairs", SplineWarp()), 60).converged


class Tf32(TorchDispatchMode):
    """Rounds the inputs of float32 matrix products to ten bits, as a card may under the precision "high"."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in ("matmul", "linear"):
            with self:
                return func.decompose(*args, **kwargs or {})
        if func.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm") and args[-1].dtype == torch.float32:
            rounded = [((one.contiguous().view(torch.int32) + 2**12) >> 13 << 13).view(one.dtype) for one in args[-2:]]
            args = *args[:-2], *rounded
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("job", ["mean", "register", "stream"])
def test_tf32_spoils_no_result_and_its_flag_stays_as_it_was_set(job):
    def run(curves):
        if job != "stream":
            return frechet_mean(curves).mean if job == "mean" else register(curves, curves[0]).aligned
        running = RunningMean()
        for batch in curves.chunk(2):
            running.update(batch)
        return running.mean

    centres = 0.5 + 0.05 * torch.randn(40, 1)
    curves = torch.exp(-(((torch.linspace(0, 1, 200) - centres) / 0.03) ** 2)) + 0.01 * torch.randn(40, 200)
    expected, before = run(curves), torch.get_float32_matmul_precision()
    try:
        torch.set_float32_matmul_precision("high")
        with Tf32():
            found = run(curves)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision(before)
    assert found.dtype == torch.float32 and (found - expected).norm() < 0.01 * expected.norm()
