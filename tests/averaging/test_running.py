import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torchfrechet import RunningMean, SplineWarp, TranslationWarp, frechet_mean
from torchfrechet.simulate import deformable_model

TIME = torch.linspace(0, 1, 64)


def bump(centre):
    return torch.exp(-0.5 * ((TIME - torch.as_tensor(centre)[..., None]) / 0.04) ** 2)


def bumps(centre, count=16):
    """Their average timing is exactly `centre`."""
    return bump(centre + torch.linspace(-0.05, 0.05, count)) + 0.01 * torch.randn(count, len(TIME))


def fed(*batches, **options):
    running = RunningMean(**options)
    for batch in batches:
        running.update(batch)
    return running


def assert_is_bump(mean, centre):
    assert_close(mean, bump(centre), atol=0.04, rtol=0)


@pytest.fixture(scope="module")
def problem(beats, rms):
    """Curves, and a mean's error over that of one `frechet_mean` call."""
    truth = beats(n_curves=192, length=96, spread=0.03, noise=0.05)
    error = rms(frechet_mean(truth.curves).mean - truth.mean)
    assert rms(truth.curves.mean(0) - truth.mean) > 10 * error
    return truth.curves, lambda running: rms(running.mean - truth.mean) / error


@pytest.mark.parametrize("sizes", [[64, 64, 64], [1, 63, 64, 64], [1, 1, 2, 4, 56, 128]])
def test_a_stream_is_as_accurate_as_one_call_however_few_curves_begin_it(problem, sizes):
    curves, error = problem
    running = fed(*curves.split(sizes))
    assert error(running) < 1.2 and running.count == 192


def test_noise_does_not_sharpen_the_mean():
    # A Gaussian's curvature is what lined-up noise adds to, so the peak shows the bias
    truth = deformable_model(bump(0.5), n_curves=1536, warp=TranslationWarp(), spread=0.02, noise=0.25)
    running = fed(*truth.curves.split(512), warp=TranslationWarp())
    curvature = -truth.mean.diff(n=2)
    assert abs((running.mean - truth.mean)[1:-1] @ curvature / curvature.square().sum()) < 0.1


def test_the_mean_moves_to_the_average_timing_of_all_batches():
    assert_is_bump(fed(bumps(0.4), bumps(0.55, 32)).mean, 0.5)


def test_one_curve_is_its_own_mean_and_updates_leave_it_sharp():
    curve = bump(0.4) - bump(0.45)
    assert_close(fed(curve[None]).mean, curve, atol=2e-3, rtol=0)
    assert_close(fed(*curve.expand(6, 1, -1)).mean, curve, atol=5e-3, rtol=0)


def test_flat_curves_count_in_the_mean_but_teach_no_timing():
    flat = torch.ones(16, 64)
    assert_close(fed(flat).mean, flat[0])
    for batches in ([flat, bumps(0.4)], [bumps(0.4), flat]):
        assert_is_bump(2 * fed(*batches).mean - 1, 0.4)


@settings(max_examples=4)
@given(st.floats(-20, 20), st.floats(-50, 50))
def test_units_do_not_matter(exponent, offset):
    torch.manual_seed(0)
    scale = 10**exponent
    assert_is_bump(fed(scale * (bumps(0.45) + offset), scale * (bumps(0.55) + offset)).mean / scale - offset, 0.5)


def test_weights_are_on_one_scale_for_all_batches():
    running = RunningMean()
    running.update(bumps(0.4), weights=torch.full((16,), 1e20))
    running.update(torch.cat([bumps(0.6), 50 * bumps(0.2)]), weights=[3e20] * 16 + [0] * 16)
    assert_is_bump(running.mean, 0.55)
    assert running.count == pytest.approx(64e20)


def test_masked_samples_have_no_say_and_what_none_observed_is_nan():
    mask = torch.rand(16, 64) > 0.1
    mask[:, :8] = False
    running = RunningMean()
    running.update(bumps(0.5).where(mask, torch.nan), mask=mask)
    assert running.mean[:4].isnan().all() and running.mean[12:].isfinite().all()
    running.update(bumps(0.5))
    assert_is_bump(running.mean, 0.5)


def test_the_first_batch_sets_the_shape_and_dtype_and_other_lengths_span_the_same_window(device):
    curves = torch.stack([bumps(0.5), bumps(0.5)], 1)[:, [0, 0]].to(device)
    running = fed(curves, [curve[:, :: 1 + 2 * (index % 2)].cpu().numpy() for index, curve in enumerate(curves)])
    assert running.mean.shape == (2, 64) and running.mean.device.type == device.type
    assert_close(running.mean[1].cpu(), bump(0.5), atol=0.08, rtol=0)
    assert fed(bumps(0.5).double(), bumps(0.5)).mean.dtype == torch.float64


def test_a_cycle_is_averaged_across_its_ends():
    cycles = bumps(0.5).roll(32, 1)
    assert_is_bump(fed(cycles[::2], cycles[1::2], warp=SplineWarp(6, periodic=True)).mean.roll(-32), 0.5)


def test_half_precision_autocast_and_gradients_stay_out_of_the_sums():
    curves = bumps(0.5)
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        running = fed(curves)
    running.half().update(curves.clone().requires_grad_())
    assert_close(running.mean, fed(curves, curves).mean)
    assert not running.mean.requires_grad


def test_a_curve_counts_half_after_a_half_life():
    running = fed(bumps(0.4), bumps(0.55), half_life=16)
    assert running.count == pytest.approx(24)
    assert_is_bump(running.mean, 0.5)


def test_a_forgetful_mean_follows_a_change_of_time_shape_and_size():
    new = [1000 * (curves - 0.5 * curves.roll(9, 1)) for curves in (bumps(0.65) for _ in range(5))]
    running = fed(bumps(0.3), *new, half_life=4)
    assert_close(running.mean / 1000, bump(0.65) - 0.5 * bump(0.65).roll(9), atol=0.04, rtol=0)


def test_merged_means_are_as_accurate_as_one_call_and_go_on_learning(problem):
    curves, error = problem
    small, large = fed(curves[:2]), fed(curves[2:128])
    before = copy.deepcopy(large.state_dict())
    assert small.merge(large) is small
    small.update(curves[128:])
    assert error(small) < 1.2 and small.count == 192
    assert_close(large.state_dict(), before)


def test_merging_aligns_the_two_means_in_either_order():
    early, late = fed(bumps(0.35)), fed(bumps(0.55, 48))
    for first, second in ((early, late), (late, early)):
        assert_is_bump(RunningMean().merge(first).merge(RunningMean()).merge(second).mean, 0.5)


def test_means_whose_first_batches_chose_different_families_can_be_merged():
    coarse, fine = fed(bumps(0.35)), RunningMean().merge(fed(bumps(0.55, 48), warp=SplineWarp(27)))
    assert coarse.merge(fine).family.n_params == 27
    coarse.update(bumps(0.5))
    assert_is_bump(coarse.mean, 0.5)


def test_it_resumes_exactly_from_a_state_dict_or_a_pickle():
    first, second = bumps(0.45), bumps(0.55)
    running, file = fed(first, half_life=40), io.BytesIO()
    state, pickled = running.state_dict(), pickle.dumps(running)
    running.update(second)
    assert {name: value.shape for name, value in state.items()} == {
        name: value.shape for name, value in running.state_dict().items()
    }
    torch.save(state, file)
    file.seek(0)
    loaded = fed(torch.randn(4, 2, 20), half_life=40)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    for resumed in (loaded, pickle.loads(pickled)):
        resumed.update(second)
        assert_close(resumed.state_dict(), running.state_dict())
    running.load_state_dict(RunningMean().state_dict())
    assert running.count == 0


def test_format_1_keeps_its_entries():
    """Stored means must load: a change here needs a new version, and a migration."""
    shapes = {name: tuple(value.shape) for name, value in fed(bumps(0.5)).state_dict().items()}
    model = dict.fromkeys(["weight", "template", "seen", "profile"], (1, 1, 64))
    model |= dict.fromkeys(["scatter", "posterior", "prior"], (1, 21, 21))
    model |= {"spectrum": (1, 1, 65), "level": (1, 1, 1), "concentration": (1,)}
    own = {"version": (), "weight": (), "timed_weight": (), "total": (64,), "coverage": (64,), "kind": (3,)}
    assert shapes == own | {f"model_{name}": shape for name, shape in model.items()}


def test_a_state_that_does_not_fit_is_refused_and_nothing_is_lost():
    running, other = fed(bumps(0.5)), fed(bumps(0.4))
    before = running.state_dict()
    other.version += 1
    with pytest.raises(ValueError, match=r"format version 2.*upgrade"):
        running.load_state_dict(other.state_dict())
    with pytest.raises(ValueError, match=r"format version 2.*upgrade"):
        pickle.loads(pickle.dumps(other))
    with pytest.raises(ValueError, match="other warps"):
        running.load_state_dict(fed(bumps(0.4), warp=SplineWarp(14, periodic=True)).state_dict())
    with pytest.raises(RuntimeError, match="Missing key"):
        running.load_state_dict({})
    assert_close(running.state_dict(), before)


def test_bad_input_is_refused_and_changes_nothing():
    running = fed(bumps(0.5))
    before = running.state_dict()
    for call, error, message in [
        (lambda: running.update(bumps(0.5) * torch.nan), ValueError, "must be finite"),
        (lambda: running.update(bump(0.5)), ValueError, r"shape \(batch, length\)"),
        (lambda: running.update(torch.empty(0, 64)), ValueError, "empty"),
        (lambda: running.update(torch.randn(4, 2, 64)), ValueError, "channels of the mean"),
        (lambda: running.update(bumps(0.5), weights=-torch.ones(16)), ValueError, "not be negative"),
        (lambda: running.merge(bump(0.5)), TypeError, "must be a RunningMean"),
        (lambda: running.merge(fed(bumps(0.5)[:, ::2])), ValueError, "one shape"),
        (lambda: running.merge(fed(bumps(0.5), warp=TranslationWarp())), ValueError, "other warps"),
        (lambda: RunningMean().mean, ValueError, "first update"),
        (lambda: RunningMean(half_life=0), ValueError, "half_life"),
        (lambda: RunningMean(warp="spline"), TypeError, "warp"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert_close(running.state_dict(), before)


def peaks(count, seed=0):
    generator = torch.Generator().manual_seed(seed)
    centres = 0.5 + 0.03 * torch.randn(count, 1, generator=generator)
    return torch.exp(-(((torch.linspace(0, 1, 64) - centres) / 0.08) ** 2))


@pytest.mark.parametrize(("earlier", "count"), [(0, 12), (12, 12), (12, 1)])
def test_a_fill_value_stays_out_of_the_mean_with_a_warning(earlier, count):
    running, spoilt = RunningMean(), peaks(count, 1)
    if earlier:
        running.update(peaks(earlier))
    spoilt[0, 9] = 9.96921e36
    with pytest.warns(UserWarning, match="as curve 0 does"):
        running.update(spoilt)
    assert running.count == earlier + count - 1 and running.mean.abs().max() == pytest.approx(1, abs=0.03)


def test_threads_that_share_a_stream_lose_no_batch():
    running = RunningMean()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(running.update, [peaks(8, seed) for seed in range(12)]))
    assert running.count == 96 and running.mean.max() == pytest.approx(1, abs=0.03)


def test_a_state_dict_that_lacks_any_key_is_refused():
    running = RunningMean()
    running.update(peaks(8))
    for lost in running.state_dict():
        with pytest.raises(RuntimeError, match=f"Missing key.*{lost}"):
            RunningMean().load_state_dict({name: one for name, one in running.state_dict().items() if name != lost})
