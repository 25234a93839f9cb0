"""The paper's method minimizes the paper's energy."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.special import huber
from toy_scenes import blocks, capture_of, light, lopsided, mean_error, room

from tofrecon import reconstruct
from tofrecon.optim.lifting import solve_lifted
from tofrecon.reconstruction.methods import paper

TRUTH = room(64, 90)
CAPTURE = capture_of(TRUTH, 2, noise=0.25, known=True, waveform=lopsided)


def energy(depth, alpha, capture=CAPTURE, gamma=np.positive):
    fine = 0.5 * light(depth.astype(float), waveform=lopsided)
    residual = capture.samples - blocks(gaussian_filter(fine, capture.blur_px, axes=(2, 3)), 2)
    dx, dy = np.diff(depth, axis=1, append=depth[:, -1:]), np.diff(depth, axis=0, append=depth[-1:])
    return ((residual[:, :2] - residual[:, 2:]) ** 2).sum() + alpha * gamma(np.hypot(dx, dy)).sum()


@pytest.mark.parametrize("blur_px", [0.0, 0.8])
def test_the_energy_is_the_paper_s_and_never_rises(blur_px):
    capture = replace(CAPTURE, blur_px=blur_px)
    result = reconstruct(capture, method="paper", alpha=0.4)
    assert result.energy[0] == pytest.approx(energy(np.ones_like(TRUTH), 0.4, capture), rel=1e-4)
    assert result.energy[-1] == pytest.approx(energy(result.depth, 0.4, capture), rel=1e-4)
    assert (np.diff(result.energy) <= 0).all()
    assert result.energy[-1] < energy(TRUTH, 0.4, capture)


@pytest.mark.parametrize(
    ("penalty", "gamma"),
    [
        ("quadratic", lambda t, scale: t * t),
        ("huber", lambda t, scale: huber(scale, t) / scale),
        ("charbonnier", lambda t, scale: scale * (np.sqrt(1 + (t / scale) ** 2) - 1)),
    ],
)
def test_another_penalty_s_energy_is_minimized_as_recorded(penalty, gamma):
    result, plain = (reconstruct(CAPTURE, method="paper", penalty=name) for name in (penalty, "tv"))
    parameters = result.parameters
    own = partial(
        energy, alpha=parameters["alpha"], gamma=partial(gamma, scale=parameters.get("penalty_scale_m"))
    )
    assert (parameters["penalty"], plain.parameters["penalty"]) == (penalty, "tv")
    assert result.energy[-1] == pytest.approx(own(result.depth), rel=1e-4)
    assert (np.diff(result.energy) <= 0).all()
    assert result.energy[-1] < min(own(TRUTH), own(plain.depth))


def test_the_run_ends_as_low_as_lifting_every_step_over_all_intervals(monkeypatch):
    result = reconstruct(CAPTURE, method="paper", alpha=0.4)
    monkeypatch.setattr(paper, "_STEPS_PER_LIFTING", 0)
    monkeypatch.setattr(paper, "_INERTIA", 0)
    thorough = {"narrow_band": False, "max_iterations": 200}
    monkeypatch.setattr(
        paper, "solve_lifted", lambda *args, **options: solve_lifted(*args, **options | thorough)
    )
    assert result.energy[-1] < 1.002 * reconstruct(CAPTURE, method="paper", alpha=0.4).energy[-1]


@pytest.mark.parametrize(("factor", "blur_px"), [(1, 0.0), (2, 0.0), (2, 0.6)])
def test_dead_pixels_follow_their_neighbours_rather_than_the_start(factor, blur_px):
    capture = capture_of(np.full((24, 40), 3.3), factor, noise=0.02, known=True)
    dead = np.random.default_rng(0).random(capture.shape) < 0.1
    capture = replace(capture, samples=np.where(dead, np.nan, capture.samples), blur_px=blur_px)
    result, from_truth = (
        reconstruct(capture, method="paper", start=s) for s in (None, np.full((24, 40), 3.3))
    )
    assert result.energy[-1] == pytest.approx(from_truth.energy[-1], rel=0.01)


def test_a_start_from_the_truth_ends_at_about_the_same_energy():
    start = TRUTH.copy()
    start[3:6, 3:6] = np.nan
    reference, result = (reconstruct(CAPTURE, method="paper", alpha=0.4, start=s) for s in (start, None))
    assert reference.energy[0] == pytest.approx(energy(TRUTH, 0.4), rel=1e-3)
    assert result.energy[-1] < 1.05 * reference.energy[-1]
    assert mean_error(result, TRUTH) < 0.04


def test_the_start_is_clipped_to_the_range():
    result = reconstruct(CAPTURE, method="paper", alpha=0.4, depth_range_m=(1.2, 4))
    assert result.energy[0] == pytest.approx(energy(np.full_like(TRUTH, 1.2), 0.4), rel=1e-4)


def test_alpha_defaults_to_the_paper_s_for_its_experiment():
    assert reconstruct(CAPTURE, method="paper").parameters["alpha"] == pytest.approx(0.4, rel=0.1)


def test_a_step_that_fails_to_lower_the_majorizer_is_not_taken(monkeypatch):
    monkeypatch.setattr(paper._LiftedStep, "__call__", lambda self, majorizer: majorizer.anchor + 0.2)
    result = reconstruct(CAPTURE, method="paper", alpha=0.4, start=TRUTH)
    np.testing.assert_allclose(result.depth, TRUTH, atol=1e-6)
    assert "did not lower the majorizer" in result.parameters["stop"]
