"""The loss and `FrechetNorm` under torch's compiler, exporter, transforms, checkpointing and replicas."""

import copy
import os

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from torchfrechet import DiffeomorphicWarp, FrechetNorm, RegistrationLoss, SplineWarp, TranslationWarp

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated", "ignore:.*LeafSpec")  # torch's own


def bumps(count=6, later=0.0, length=48):
    """`(count, 2, length)`."""
    lags = torch.linspace(0, 1, length) - torch.tensor([[0.4], [0.6]]) - later - 0.04 * torch.randn(count, 1, 1)
    return torch.exp(-0.5 * (lags / 0.06) ** 2) + 0.02 * torch.randn(count, 2, length)


def trained(**options):
    layer = FrechetNorm(2, 48, **options)
    layer(bumps(20))
    return layer


def with_gradient(function, x, *others, **options):
    x = x.clone().requires_grad_()
    value = function(x, *others, **options)
    return value, torch.autograd.grad(value, x, torch.linspace(1, 2, value.numel()).view_as(value).to(value))[0]


LAYOUTS = [{}, {"lengths": torch.tensor([48, 40, 30, 48, 20, 44]), "mask": (torch.arange(48) % 9 > 0).expand(6, -1)}]


@pytest.mark.parametrize("layout", LAYOUTS, ids=["plain", "padded"])
def test_the_loss_compiles_whole_and_exports_with_its_gradient(layout, device):
    loss, x, y = RegistrationLoss(timing=1.0), bumps().to(device), bumps().to(device)
    layout = {name: value.to(device) for name, value in layout.items()}
    expected = with_gradient(loss, x, y, **layout)
    assert_close(with_gradient(torch.compile(loss, fullgraph=True, backend="aot_eager"), x, y, **layout), expected)
    assert_close(with_gradient(torch.export.export(loss, (x, y), layout).module(), x, y, **layout), expected)


def test_an_exported_loss_and_layer_take_any_batch():
    batch, layer, loss = torch.export.Dim("batch"), trained().eval(), RegistrationLoss()
    exported = torch.export.export(loss, (bumps(), bumps()), dynamic_shapes=({0: batch}, {0: batch})).module()
    x, y = bumps(9), bumps(9)
    assert_close(exported(x, y), loss(x, y))
    assert_close(torch.export.export(layer, (bumps(),), dynamic_shapes=({0: batch},)).module()(x), layer(x))


@pytest.mark.parametrize("layout", LAYOUTS, ids=["plain", "padded"])
def test_the_layer_compiles_whole_and_learns_from_its_first_batch_as_an_eager_one_does(layout):
    layer, twin = FrechetNorm(2, 48), FrechetNorm(2, 48)
    compiled = torch.compile(twin, fullgraph=True, backend="aot_eager")
    for x in (bumps(), bumps(later=0.03)):
        assert_close(with_gradient(compiled, x, **layout), with_gradient(layer, x, **layout), rtol=1e-2, atol=1e-3)
    assert_close(twin.state_dict(), layer.state_dict(), rtol=0, atol=1e-4)


@pytest.mark.skipif(not os.environ.get("CI"), reason="takes a minute and a C++ compiler: set CI=true")
def test_inductor_compiles_a_network_with_both(device):
    model, loss = nn.Sequential(nn.Conv1d(2, 2, 1), trained()).to(device), RegistrationLoss(timing=1.0)
    twin, x, y = copy.deepcopy(model), bumps().to(device), bumps().to(device)
    found = with_gradient(torch.compile(lambda x: loss(twin(x), y), fullgraph=True), x)
    assert_close(found, with_gradient(lambda x: loss(model(x), y), x), rtol=0.02, atol=1e-4)
    assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=1e-3)


def test_the_layers_operator_passes_opcheck():
    x, flags = bumps(), torch.ones(6, 2, 1, dtype=torch.bool)
    for weight in (0.0, 5.0):
        batch = x, None, x.amax(-1, keepdim=True), flags, flags[:, 0, 0]
        arguments = *batch, x[0].clone(), torch.ones(2, 48), torch.tensor(weight), 14, False, False, [0.5, 0.03], False
        torch.library.opcheck(torch.ops.torchfrechet.prepare_norm.default, arguments)


@pytest.mark.parametrize("dims", [(0, 0), (0, None), (None, 0), (2, 0)])
def test_under_vmap_the_loss_gives_each_calls_value_and_gradients(dims):
    loss, lengths = RegistrationLoss(timing=1.0), torch.tensor([48, 35])
    each = torch.func.grad_and_value(lambda x, y: loss(x, y, lengths=lengths), (0, 1))
    x, y = (bumps().view(3, 2, 2, 48) if dim is not None else bumps(2).expand(3, -1, -1, -1) for dim in dims)
    given = [one[0] if dim is None else one.movedim(0, dim) for one, dim in zip((x, y), dims, strict=True)]
    (for_x, for_y), values = torch.func.vmap(each, dims)(*given)
    for call in range(3):
        assert_close(((for_x[call], for_y[call]), values[call]), each(x[call], y[call]))


def test_another_family_says_that_it_cannot_run_under_vmap():
    with pytest.raises(NotImplementedError, match="only a SplineWarp"):
        torch.func.vmap(RegistrationLoss(TranslationWarp()))(bumps()[:, None], bumps()[:, None])


class Launches(TorchDispatchMode):
    """Counts operators other than views, and the reads by the host."""

    count = reads = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        self.count += not func.is_view
        self.reads += name in ("_local_scalar_dense", "item", "is_nonzero", "nonzero", "prepare_norm")
        return func(*args, **kwargs or {})


@pytest.mark.parametrize(("kind", "most"), [("loss", 150), ("layer", 300)])
def test_a_step_takes_few_operators_and_one_read_even_without_the_cpus_kernel_for_reading(kind, most, monkeypatch):
    monkeypatch.setattr(SplineWarp, "uses_kernels", lambda *_: False)
    layer, loss, x, y = trained(), RegistrationLoss(), bumps().requires_grad_(), bumps()
    with Launches() as seen:
        (layer(x) if kind == "layer" else loss(x, y)).sum().backward()
    assert 5 < seen.count <= most and seen.reads == 1


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("is_new", [False, True])
def test_activation_checkpointing_changes_neither_the_gradients_nor_the_mean(reentrant, is_new):
    layer = FrechetNorm(2, 48) if is_new else trained()
    twin, batches, results = copy.deepcopy(layer), torch.stack([bumps(later=0.05), bumps(later=-0.1)]), []
    for call in (layer, lambda x: checkpoint(twin, x, use_reentrant=reentrant)):
        x = batches.clone().requires_grad_()
        (call(x[0]) * call(x[1]).flip(-1)).sum().backward()  # two calls before one backward pass
        results.append(x.grad)
    assert_close(*results)
    assert_close(twin.state_dict(), layer.state_dict())


def test_a_call_too_old_to_be_repeated_says_so():
    layer, x = trained(), bumps(later=0.1).requires_grad_()
    aligned = checkpoint(layer, x, use_reentrant=False)
    for _ in range(64):
        layer(bumps())
    with pytest.raises(RuntimeError, match="last 64 training calls"):
        aligned.sum().backward()


def test_a_replica_that_shares_the_buffers_teaches_the_original():
    layer = FrechetNorm(2, 48)
    for _ in range(2):
        layer._replicate_for_data_parallel()(bumps())  # as `DataParallel` makes for its first device
    assert layer.count == pytest.approx(12, rel=0.01) and layer.mean.max() > 0.9


@pytest.mark.parametrize("warp", [None, DiffeomorphicWarp(5, integrator="fast", stretch_ends=True)])
def test_the_layer_has_forward_mode_and_second_derivatives_for_a_gradient_penalty(warp):
    layer, x = trained(warp=warp).eval(), bumps().double()
    direction, weights = torch.randn(2, *x.shape).double()
    direction = torch.nn.functional.avg_pool1d(direction, 7, 1, 3)

    def gradient(x):
        return torch.autograd.grad(layer(x).mul(weights).tanh().sum(), x, create_graph=True)[0]

    def assert_near(found, ahead, behind, share):
        assert (found - (ahead - behind) / 2e-4).norm() < share * found.norm()

    ahead, behind = ((x + step * direction).requires_grad_() for step in (1e-4, -1e-4))
    assert_near(torch.func.jvp(layer, (x,), (direction,))[1], layer(ahead), layer(behind), 0.05)
    second = torch.autograd.grad(gradient(x.requires_grad_()), x, direction)[0]
    assert_near(second, gradient(ahead), gradient(behind), 0.1)


@pytest.mark.parametrize("count", [1, 8])
def test_a_fill_value_stays_out_of_the_layers_mean_with_a_warning(count):
    layer, x = trained(), bumps(count)
    x[0, 1, 9] = 9.96921e36
    with pytest.warns(UserWarning, match="as curve 0 does"):
        layer(x)
    assert layer.count == pytest.approx(19 + count, rel=0.01) and layer.mean.abs().max() < 1.1


def test_a_dead_channel_and_one_of_noise_neither_steer_the_layer_nor_blow_up_its_gradient():
    x = bumps(60)
    layer, wider = FrechetNorm(2, 48), FrechetNorm(4, 48)
    aligned, gradient = with_gradient(wider, torch.cat([x, torch.zeros(60, 1, 48), 50 * torch.randn(60, 1, 48)], 1))
    assert (aligned[:, :2] - layer(x)).square().mean().sqrt() < 0.03
    assert gradient[:, 2].abs().max() < 30
