"""The layer, with non-zero weights, under each of torch's ways to run, move and store a module."""

import copy
import io
import multiprocessing
import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.export import Dim
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torchfrechet import DiffeomorphicWarp, InverseConsistencyLoss, RandomWarp, RegistrationLayer, TranslationWarp

assert_near = partial(assert_close, atol=2e-3, rtol=0)  # the integrators' 1e-4 of the window, times the curves' slope


def waves(batch=5, length=60):
    return torch.sin(torch.linspace(0, 1, length) * (5 + 10 * torch.rand(batch, 2, 1)) + 6 * torch.rand(batch, 2, 1))


def make_layer(**options):
    layer = RegistrationLayer(2, **options)
    nn.init.normal_(layer.head.weight, std=0.3)
    layer(waves())  # moves the running mean
    curves = waves()
    assert (layer.eval()(curves) - curves).abs().max() > 0.1
    return layer


def rk4(steps=None):
    return DiffeomorphicWarp(6, integrator="rk4", steps=steps)


@pytest.mark.parametrize("warp", [None, rk4(), DiffeomorphicWarp(6), TranslationWarp()])
def test_a_curve_does_not_depend_on_its_batch_in_eval_mode(warp, device):
    layer, curves = make_layer(warp=warp).to(device), waves().to(device)
    crowd = torch.cat([curves[:1], 100 * torch.randn_like(curves)])
    assert_near(layer(crowd)[:1], layer(curves[:1]))
    assert_close(layer.predict_theta(crowd)[:1], layer.predict_theta(curves[:1]), atol=1e-4, rtol=0)


def test_state_dict_deepcopy_and_pickle_keep_the_layer(device):
    layer, curves, file = make_layer().to(device), waves().to(device), io.BytesIO()
    torch.save(layer.state_dict(), file)
    file.seek(0)
    loaded = RegistrationLayer(2).to(device).eval()
    loaded.load_state_dict(torch.load(file, weights_only=True))
    for twin in (loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(twin(curves), layer(curves))


def test_stored_names_and_shapes_stay_as_users_have_them():
    assert {name: tuple(value.shape) for name, value in RegistrationLayer(3).state_dict().items()} == {
        "running_mean": (16,),
        "encoder.convolutions.0.weight": (16, 6, 9),
        "encoder.convolutions.3.weight": (32, 16, 5),
        "encoder.convolutions.6.weight": (32, 32, 5),
        "encoder.summary.0.weight": (64, 160),
        "encoder.summary.0.bias": (64,),
        "head.weight": (16, 64),
    } | {
        f"encoder.{norm}.{kind}": (size,)
        for norm, size in {"convolutions.1": 16, "convolutions.4": 32, "convolutions.7": 32, "summary.1": 64}.items()
        for kind in ("weight", "bias")
    }


@pytest.mark.parametrize("training", [False, True])
def test_float64_agrees_with_float32_and_with_finite_differences(training):
    layer, curves = make_layer().train(training), waves(3, 20)
    single = layer(curves)
    assert layer(curves.double()).dtype == torch.float64
    assert_near(layer.double()(curves.double()), single.double())
    assert torch.autograd.gradcheck(layer, curves.double().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("training", [False, True])
def test_bfloat16_autocast_keeps_time_points_apart(training, device):
    layer, curves = make_layer().to(device).train(training), waves(4, 2000).to(device)
    curves[:, 0] = torch.linspace(0, 1, 2000)  # a warped ramp is the warp itself
    with torch.autocast(device.type, torch.bfloat16):
        aligned = layer(curves)
    assert (aligned[:, 0].diff() > 0).all()
    assert_close(aligned[:, 0], layer(curves)[:, 0], atol=2e-3, rtol=0)
    aligned.square().mean().backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in layer.parameters())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_layer_in_half_precision_returns_half_precision(dtype):
    layer, curves = make_layer(), waves()
    expected = layer(curves).to(dtype)
    assert_close(layer.to(dtype)(curves.to(dtype)), expected, atol=0.1, rtol=0)


@pytest.mark.parametrize("warp", [None, DiffeomorphicWarp(6)])
def test_inference_mode_gives_the_same_curves_and_training_can_follow(warp, device):
    layer, curves = make_layer(warp=warp).to(device), waves().to(device)
    with torch.inference_mode():
        aligned = layer(curves)
    assert_close(aligned, layer(curves))
    layer.train()(curves).square().sum().backward()
    assert layer.head.weight.grad.any()


@pytest.mark.filterwarnings("ignore:`torch.jit.script_method` is deprecated")  # inductor's own import
def test_the_default_path_compiles_as_one_graph(device):
    layer, curves = make_layer().to(device), waves().to(device)
    # Most of the time would go on probing the processor and parsing torch's vector headers
    options = {"cpp.vec_isa_ok": False}
    with torch.no_grad():
        assert_near(torch.compile(layer, fullgraph=True, options=options)(curves), layer(curves))


def test_compiled_training_matches_eager_as_the_shape_changes():
    layer = make_layer().train()
    twin = copy.deepcopy(layer)
    compiled = torch.compile(twin, fullgraph=True, backend="aot_eager")
    for curves in (waves(), waves(3, 200)):
        for model in (layer, compiled):
            model(curves).square().mean().backward()
        assert_close(twin.running_mean, layer.running_mean)
        assert_close([weight.grad for weight in twin.parameters()], [weight.grad for weight in layer.parameters()])


def test_rk4_exports_for_any_batch_and_length():
    layer, curves = make_layer(warp=rk4(4)), waves(9, 300)
    sizes = {0: Dim.DYNAMIC, 2: Dim.DYNAMIC}
    program = torch.export.export(layer, (waves(),), dynamic_shapes=[sizes])
    assert_near(program.module()(curves), layer(curves))


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")  # the exporter's own
@pytest.mark.skipif(torch.__version__ < "2.7", reason="the ONNX exporter of torch 2.6 broadcasts no dynamic size")
def test_onnxruntime_gives_the_same_curves_for_any_batch_and_length():
    runtime = pytest.importorskip("onnxruntime")
    pytest.importorskip("onnxscript")
    # The default integrator, in few steps, since the export's time grows with them
    layer, curves = make_layer(warp=DiffeomorphicWarp(6, integrator="fast", steps=2), max_slope=7), waves(9, 150)
    sizes = {0: Dim.DYNAMIC, 2: Dim.DYNAMIC}
    program = torch.onnx.export(layer, (waves(),), dynamo=True, dynamic_shapes=[sizes], verbose=False)
    session = runtime.InferenceSession(program.model_proto.SerializeToString(), providers=["CPUExecutionProvider"])
    assert_near(torch.from_numpy(session.run(None, {"curves": curves.numpy()})[0]), layer(curves))


def padded_waves(batch, length):
    lengths = torch.randint(length // 2, length, (batch,))
    mask = torch.arange(length) < lengths[:, None]
    return waves(batch, length).where(mask[:, None], torch.nan), lengths, mask


def test_a_padded_batch_exports_for_any_batch_and_lengths():
    layer, (curves, lengths, _) = make_layer(warp=rk4(3)), padded_waves(9, 300)
    sizes = {"curves": {0: Dim.DYNAMIC, 2: Dim.DYNAMIC}, "lengths": {0: Dim.DYNAMIC}}
    program = torch.export.export(layer, padded_waves(5, 60)[:2], dynamic_shapes=sizes)
    assert_near(program.module()(curves, lengths), layer(curves, lengths))


def test_a_masked_batch_and_its_loss_compile_as_one_graph_for_any_lengths():
    layer = make_layer()
    loss = InverseConsistencyLoss(layer.warp)

    def step(curves, _, mask):
        theta = layer.predict_theta(curves, mask=mask)
        return layer.align(curves, theta, mask=mask), loss(curves, theta, mask=mask, padded=True)

    compiled, batch = torch.compile(step, fullgraph=True, backend="eager"), padded_waves(5, 60)
    compiled(*padded_waves(5, 60))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_close(compiled(*batch), step(*batch))


@pytest.mark.parametrize("warp", [None, rk4()])
def test_vmap_gives_each_curves_output_and_gradient(warp, device):
    layer, curves = make_layer(warp=warp).to(device), waves().to(device).requires_grad_()
    aligned = layer(curves)
    assert_near(torch.vmap(layer)(curves[:, None])[:, 0], aligned)
    gradients = torch.vmap(torch.func.grad(lambda curve: layer(curve[None]).square().sum()))(curves)
    assert_close(gradients, torch.autograd.grad(aligned.square().sum(), curves)[0], atol=0.02, rtol=0.02)


def test_it_can_be_built_and_run_on_the_meta_device_and_then_loaded():
    with torch.device("meta"):
        empty = RegistrationLayer(2)
        aligned = empty(torch.empty(5, 2, 60))
    assert aligned.is_meta and aligned.shape == (5, 2, 60)
    layer, curves = make_layer(), waves()
    empty.to_empty(device="cpu").eval().load_state_dict(layer.state_dict())
    torch.testing.assert_close(empty(curves), layer(curves))


@pytest.mark.parametrize("warp", [None, TranslationWarp(periodic=False)])
def test_no_tensor_strays_from_a_gpu(warp):
    model = nn.Sequential(RandomWarp(warp=warp), RegistrationLayer(2, warp=warp))
    shapes = {name: value.shape for name, value in model.state_dict().items()}
    with FakeTensorMode():
        state = {name: torch.empty(shape, device="cuda") for name, shape in shapes.items()}
        for training in (True, False):
            aligned = torch.func.functional_call(model.train(training), state, torch.empty(5, 2, 60, device="cuda"))
            assert aligned.device.type == "cuda"
        state = {name.removeprefix("1."): value for name, value in state.items()}
        padded = aligned, torch.empty(5, dtype=torch.long, device="cuda")
        assert torch.func.functional_call(model[1], state, padded).device.type == "cuda"


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded", "ignore:This DataLoader will create")
def test_forked_workers_can_use_it_after_the_parent(monkeypatch):
    layer, curves = make_layer().requires_grad_(False), waves(64, 1000)
    # Two threads for the kernel, and enough samples to use them. Workers set torch's own count to one
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    expected = layer(curves)
    loader = DataLoader(
        curves.split(32), None, num_workers=2, collate_fn=layer, multiprocessing_context="fork", timeout=30
    )
    assert_near(torch.cat(list(loader)), expected)
