"""The estimator's parts, each against a closed form, so that a failure points to its cause."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfrechet import DiffeomorphicWarp, SplineWarp, TranslationWarp
from torchfrechet._core import Groups, basis, noise, refinement, step
from torchfrechet._core.equations import GAIN_PRECISION, LocalDesign, SharedDesign
from torchfrechet._core.model import Fits, Sums, align, learn_templates, subtract
from torchfrechet._core.prior import BARRIER_WEIGHT, Evidence, Kinds, learn_covariance, learn_stationary, slope_barrier
from torchfrechet._core.spectra import upsampled
from torchfrechet._curves import CurveSet
from torchfrechet.warps import Sampling

LIKE = torch.empty(0, dtype=torch.float64)


def cycles(length=128):
    """A basis round a cycle, where no sample fades out."""
    return basis.Basis(SplineWarp(8, periodic=True), length, LIKE)


def wave(times):
    return (4 * torch.pi * times).sin() + 0.5 * (10 * torch.pi * times + 1).cos()


def unwarped(curves, family, **known):
    """The chunks and sums of one group's curves, with a gain and a level of 1 unless they are `known`."""
    count, ones = len(curves), torch.ones_like(curves[..., :1])
    fits = Fits(curves.new_zeros(count, len(family.moves)), ones, 0 * ones, ones)._replace(**known)
    groups = Groups(torch.zeros(count, dtype=torch.long), curves.new_full((count,), 1 / count), 1)
    chunks = align(CurveSet(curves), groups, family, fits, hold_ends=False)
    return chunks, Sums(chunks, groups)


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
    doubled = upsampled((6 * torch.pi * sampling.grid(64, like) + 1).sin(), sampling)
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
        prior = learn_covariance(
            kinds, Evidence(prior[None], scatter[None], posterior[None], torch.tensor([1e-6]).double())
        )[0]
    torch.testing.assert_close(prior, root @ root.T, atol=0.015, rtol=0)


@pytest.mark.parametrize(
    ("warp", "tolerance"),
    [
        (SplineWarp(), 0.02),
        (SplineWarp(9, periodic=True), 0.02),
        (TranslationWarp(), 1e-9),
        (DiffeomorphicWarp(), 0.05),
    ],
    ids=repr,
)
def test_delays_are_the_warps_jacobian_over_its_slope(warp, tolerance):
    family = basis.Basis(warp, 253, LIKE)
    amplitudes = 0.5 * torch.randn(3, len(family.moves)).double()
    nodes, theta = family.nodes[3:-4].expand(3, -1), -family.theta(amplitudes)
    slopes = (warp.carry(nodes + 1e-4, theta) - warp.carry(nodes - 1e-4, theta)) / 2e-4
    exact = family.modes @ warp.linearize(nodes, theta)[1] / slopes[:, None]
    found = family.delays(family.shifts(family.positions(amplitudes, family.grid)))[..., 3:-4]
    assert (found - exact).norm() <= tolerance * exact.norm()


def test_a_template_weighs_each_curve_by_one_over_its_noise_level():
    family, curves, levels = cycles(), torch.randn(5, 2, 128).double(), 0.5 + torch.rand(5, 2, 1).double()
    found = learn_templates(*unwarped(curves, family, levels=levels))
    torch.testing.assert_close(found[0], (curves / levels).sum(0) / (1 / levels).sum(0))


def test_a_curve_that_the_model_explains_leaves_its_offset_and_no_residual():
    family, gains, offsets = cycles(), 1 + torch.rand(3, 1, 1).double(), torch.randn(3, 1, 1).double()
    (chunk,), _ = unwarped(gains * wave(family.grid) + offsets, family, gains=gains)
    subtract(chunk, wave(family.grid)[None, None], family)
    torch.testing.assert_close(chunk.fits.offsets, offsets)
    assert chunk.values.abs().max() < 1e-6


def test_the_noise_has_the_spectrum_of_an_autoregression_and_the_levels_of_its_curves():
    family, sizes = cycles(256), torch.tensor([1.0, 2.0]).repeat(100).double()[:, None, None]
    spectrum = 1 / (1 + 0.5**2 - 2 * 0.5 * family.spectra.angles.cos())
    curves = family.spectra.filter(torch.randn(200, 1, 256).double(), spectrum.sqrt()) * sizes
    chunks, sums = unwarped(curves, family)
    found = noise.learn_noise(chunks, sums, torch.zeros(1, 1, 256).double(), family, noise.banded_spectrum)
    variances = (1 / (found.precision * found.inverse_std.square().mean()))[0, 0]
    torch.testing.assert_close(variances[6:], 2.5 * spectrum[6:], atol=0, rtol=0.2)

    noise.learn_levels(chunks, sums, found)
    quiet, loud = chunks[0].fits.levels.view(-1, 2).mean(0).tolist()
    pooled = [level + noise.POOLING * (1 - level) for level in (0.5, 2)]  # of their geometric mean
    assert [quiet, loud] == pytest.approx(pooled, rel=0.05)


def test_the_noises_profile_follows_a_burst():
    family = cycles(256)
    variance = 1 + 8 * (-(((family.grid - 0.5) / 0.15) ** 2)).exp()
    chunks, sums = unwarped(variance.sqrt() * torch.randn(400, 1, 256).double(), family)
    found = noise.learn_noise(chunks, sums, torch.zeros(1, 1, 256).double(), family, noise.banded_spectrum)
    expected = variance + noise.PROFILE_FLOOR * variance.log().mean().exp()
    torch.testing.assert_close(found.inverse_std[0, 0] ** -2, expected, atol=0, rtol=0.08)


def test_denoising_keeps_a_clean_template_and_takes_most_of_the_noise_off_another():
    family = cycles(512)
    clean, added = wave(family.grid)[None, None], 0.1 * torch.randn(1, 1, 512).double()
    assert (noise.denoise_template(clean, family.spectra) - clean).norm() < 1e-3 * clean.norm()
    assert (noise.denoise_template(clean + added, family.spectra) - clean).norm() < 0.5 * added.norm()


@pytest.mark.parametrize("design", [SharedDesign, LocalDesign])
def test_under_white_noise_the_normal_equations_are_those_of_plain_least_squares(design):
    family = cycles(504)
    times = family.grid.clone().requires_grad_()
    shape, slope = wave(family.grid), torch.autograd.grad(wave(times).sum(), times)[0]
    velocities = family.modes @ family.warp.velocities(family.grid[None])[0]
    rows = torch.cat(
        [slope * velocities, shape * family.gain_at_samples[8:], shape[None], torch.ones_like(shape)[None]]
    )
    residuals = 0.01 * torch.randn(len(rows)).double() @ rows
    hessian = rows @ rows.T
    hessian[-2, -2] += GAIN_PRECISION
    covariance = hessian.inverse()[:-2, :-2]  # whose inverse has the gain and the offset eliminated

    (chunk,), _ = unwarped(shape[None, None], family)
    chunk.values = family.spectra.transform(residuals[None, None])
    white = torch.ones(1, 1, 253).double()
    found = design(
        shape[None, None], noise.Noise(torch.ones(1, 1, 504).double(), white, white[0, 0, :1], white, []), family
    )
    information, downhill = (part[0] for part in found.equations(chunk)[:2])
    expected = covariance.inverse() @ torch.linalg.solve(hessian, rows @ residuals)[:-2]
    assert (information - covariance.inverse()).norm() < 0.05 * information.norm()
    assert (downhill - expected).norm() < 0.05 * expected.norm()


def test_the_stationary_prior_learns_a_power_law():
    kinds = Kinds(0, 12, 0, LIKE)
    truth, prior = 2 * kinds.rank**-2.5, torch.ones(12).double()
    for _ in range(30):
        posterior = 1 / (1 / 0.01 + 1 / prior)
        scatter = (posterior / 0.01) ** 2 * (truth + 0.01)
        matrices = (part.diag_embed()[None] for part in (prior, scatter, posterior))
        prior = learn_stationary(kinds, Evidence(*matrices, torch.tensor([1e-6]).double()))[0]
    torch.testing.assert_close(prior, truth, atol=0, rtol=1e-3)


def test_the_barriers_gradient_and_hessian_are_those_of_the_eighth_power_of_the_strain():
    strains, amplitudes = torch.randn(4, 9).double(), torch.randn(4).double()

    def penalty(amplitudes):
        return BARRIER_WEIGHT * 0.1 * ((amplitudes @ strains) ** 8).sum()

    gradient, hessian = slope_barrier(strains, amplitudes[None], torch.tensor([0.1]).double())
    assert (gradient[0] - torch.func.grad(penalty)(amplitudes)).norm() < 1e-3 * gradient.norm()
    assert (hessian[0] - torch.autograd.functional.hessian(penalty, amplitudes)).norm() < 1e-3 * hessian.norm()


@pytest.mark.parametrize("compiled", [False, True])
@given(seed=st.integers(0, 999), size=st.integers(1, 12), count=st.integers(7, 150))
def test_a_matrix_is_inverted_whatever_the_scale_of_its_rows_and_a_bad_one_is_reported(compiled, seed, size, count):
    torch.manual_seed(seed)
    roots, scales = torch.randn(count, size, 3 * size + 5).double(), (3 * torch.randn(size, 1)).exp().double()
    matrices = roots @ roots.mT
    matrices[0] *= -1
    matrices[1, -1, -1] = torch.nan
    inverses, failures = step.invert(matrices * scales * scales.T, compiled=compiled)
    torch.testing.assert_close(inverses[2:] * scales * scales.T, matrices[2:].inverse(), atol=1e-4, rtol=1e-3)
    assert failures.nonzero()[:, 0].tolist() == [0, 1]


def test_a_step_is_cut_to_the_trust_radius_only_if_it_exceeds_it():
    steps, moves = torch.tensor([[0.5, 0.0], [0.0, -4.0]]), step.TRUST_RADIUS * torch.tensor([[1.0, 0.5], [0.2, 1.0]])
    torch.testing.assert_close(step.trusted_share(steps, moves), torch.tensor([[1.0], [0.25]]))


def test_damping_brings_steps_to_the_minimum_of_a_parabola_that_full_ones_would_flee():
    place = torch.ones(1, 1)
    damping = step.Damping.none(place)
    for _ in range(20):
        downhill = full = -3 * place  # the curvature is taken for a third of what it is
        size = damping.next_size(full)
        place, damping = place + size * full, step.Damping(size, downhill, size * full * downhill)
    assert place.abs() < 1e-3
