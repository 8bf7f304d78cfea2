import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchfrechet import RunningMean, SplineWarp, TranslationWarp, frechet_mean, register
from torchfrechet._core import Groups, Task, basis, refinement, solve
from torchfrechet._core.prior import Kinds, learn_covariance
from torchfrechet._core.spectra import Spectra
from torchfrechet.warps import Sampling

# From the documentation of torch.use_deterministic_algorithms
REFUSED_ON_CUDA = ("pool", "upsample", "reflection_pad", "grid_sampler", "histc", "bincount", "kthvalue", "median")
REFUSED_ON_CUDA += ("cumsum", "put_", "nll_loss", "ctc_loss", "embedding_bag", "resize")


def task(kind, device):
    curves = torch.randn(6, 2, 400, device=device)
    mask = torch.rand(6, 1, 400, device=device).round()
    if kind == "pairs":
        return Task(curves, mask, Groups.apart(curves), curves[:1].flip(-1))
    count = 2 if kind == "groups" else 1
    labels = torch.arange(6, device=device) % count
    return Task(curves, mask, Groups(labels, torch.full((6,), count / 6, device=device), count))


@pytest.mark.parametrize("kind", ["mean", "groups", "pairs"])
@pytest.mark.parametrize("warp", [SplineWarp(), TranslationWarp(periodic=True)], ids=repr)
def test_a_fixed_solve_reads_nothing_back_and_uses_nothing_that_deterministic_cuda_refuses(kind, warp):
    used = set()

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if args and getattr(args[0], "dtype", torch.float32).is_floating_point:
                used.add(func.overloadpacket.__name__)
            return func(*args, **kwargs or {})

    with FakeTensorMode(), Recorder():  # a fake tensor has no values, so reading one raises
        theta = solve(task(kind, "cpu").standardized(), warp, 1, fixed=True).theta
    assert theta.shape == (6, warp.n_params)
    assert "mm" in used
    assert not [name for name in used if name.startswith(REFUSED_ON_CUDA)]


@pytest.mark.parametrize("dense", [True, False])
def test_sums_at_the_nodes_are_the_transpose_of_lines_between_them(dense, monkeypatch):
    monkeypatch.setattr(basis, "DENSE_ENTRIES", 2**30 * dense)
    family = basis.Basis(SplineWarp(), 257, torch.empty(0, dtype=torch.float64))
    samples, nodes = torch.randn(3, 257).double(), torch.randn(3, len(family.nodes)).double()
    torch.testing.assert_close((family.to_nodes(samples) * nodes).sum(1), (samples * family.from_nodes(nodes)).sum(1))
    torch.testing.assert_close(family.from_nodes(family.nodes), family.grid)


def test_a_larger_default_family_holds_the_warps_of_a_smaller_one():
    coarse, fine, theta = SplineWarp(14), SplineWarp(53), 0.02 * torch.randn(4, 14).double()
    points = torch.linspace(0, 1, 50).double()
    same = theta @ refinement(coarse.n_params, fine.n_params, theta)
    torch.testing.assert_close(fine.map_points(points, same), coarse.map_points(points, theta), atol=1e-7, rtol=0)


@pytest.mark.parametrize("periodic", [False, True])
def test_doubling_the_rate_is_exact_for_a_wave_well_below_it(periodic):
    sampling, like = Sampling(periodic), torch.empty(0, dtype=torch.float64)
    doubled = Spectra(sampling, 64, like).doubled((6 * torch.pi * sampling.grid(64, like) + 1).sin())
    exact = (6 * torch.pi * sampling.grid(len(doubled), like) + 1).sin()
    torch.testing.assert_close(doubled, exact, atol=5e-3 * (not periodic) + 1e-12, rtol=0)


def test_the_prior_learns_the_covariance_of_noisy_amplitudes():
    """In a linear model the best covariance is known: that of the observations, less the noise's."""
    kinds, eye = Kinds(0, 4, 0, torch.empty(0, dtype=torch.float64)), torch.eye(4).double()
    root = torch.tensor([[1, 0, 0, 0], [0.5, 0.5, 0, 0], [0, -0.3, 0.4, 0], [0.2, 0, 0, 0.3]]).double()
    observed, prior = root @ root.T + 0.01 * eye, eye
    for _ in range(20):
        posterior = torch.linalg.inv(eye / 0.01 + torch.linalg.inv(prior))
        scatter = posterior @ observed @ posterior / 0.01**2
        prior = learn_covariance(kinds, prior[None], scatter[None], posterior[None], torch.tensor([1e-6]).double())[0]
    torch.testing.assert_close(prior, root @ root.T, atol=0.015, rtol=0)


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
