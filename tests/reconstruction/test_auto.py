"""The default method."""

from dataclasses import replace

import numpy as np
import pytest
from toy_scenes import blocks, capture_of, light, lopsided, mean_error, room

from tofrecon import DataWarning, Sensor, Status, read_capture, reconstruct
from tofrecon._compute import Planes, backend_for
from tofrecon.reconstruction.kernels import _layout as layout
from tofrecon.reconstruction.kernels.data_term import DataTerm
from tofrecon.reconstruction.kernels.moves import BlockMoves
from tofrecon.reconstruction.kernels.prior import SurfacePrior
from tofrecon.reconstruction.signal.analysis import analyse


@pytest.mark.parametrize("factor", [1, 2, 3, 4])
@pytest.mark.parametrize("known", [False, True])
def test_edges_are_found_inside_sensor_pixels(factor, known):
    truth = room(96, 144)
    result = reconstruct(capture_of(truth, factor, 0.03, 0.5 if known else 3 / truth**2, known=known))
    wrong_if_blocky = np.abs(blocks(truth, factor).repeat(factor, 0).repeat(factor, 1) - truth) > 0.1
    assert (np.abs(result.depth - truth) > 0.1).sum() <= 0.1 * wrong_if_blocky.sum()
    assert np.median(np.abs(result.depth - truth)) < 1.5e-3
    assert (np.diff(result.energy) <= 0).all()
    assert result.energy[-1] < result.energy[0]


def test_a_steep_plane_does_not_staircase():
    truth = np.tile(np.linspace(1, 3, 60), (36, 1))
    assert mean_error(reconstruct(capture_of(truth, 3, noise=0.02)), truth) < 2e-3


@pytest.mark.parametrize("distance", np.linspace(1, 4, 7))
def test_a_bright_wall_is_not_left_at_the_lifting_s_error(distance):
    truth = np.full((32, 40), distance)
    assert mean_error(reconstruct(capture_of(truth, 2, noise=1.4, amplitude=100.0)), truth) < 6e-4


@pytest.mark.parametrize("far", [4.0, 6.0, 9.0])
def test_one_frequency_is_unwrapped_in_space_and_flagged(far):
    row, column = np.indices((60, 90))
    truth = 0.8 + 0.03 * column + 0.2 * np.sin(row / 15)
    truth[20:40, 40:60] -= 0.3
    result = reconstruct(capture_of(truth, noise=0.1, mhz=(100,)), depth_range_m=(0.5, far))
    assert np.abs(result.depth - truth).max() < 0.1
    assert (result.status & Status.AMBIGUOUS_WRAP).all()


def test_only_depths_with_an_alias_in_range_are_ambiguous():
    truth = np.tile(np.linspace(0.6, 5.9, 120), (20, 1))
    result = reconstruct(capture_of(truth, noise=0.1), depth_range_m=(0.5, 6.0))
    flagged = result.status & Status.AMBIGUOUS_WRAP > 0
    assert flagged[(truth < 0.97) | (truth > 5.53)].all()
    assert not flagged[(truth > 1.15) & (truth < 5.35)].any()
    assert result.confidence[flagged].mean() < 0.6 < 0.95 < result.confidence[~flagged].mean()
    assert np.abs(result.depth - truth).max() < 0.05


def test_low_confidence_holds_the_gross_errors():
    truth = room(192, 280)
    result = reconstruct(capture_of(truth, 2, noise=0.4, known=True))
    gross = np.abs(result.depth - truth) > 0.1
    assert gross.sum() > 20
    assert (result.confidence[gross] <= np.quantile(result.confidence, 0.05)).mean() > 0.9
    mixed = result.status & Status.MIXED_EDGE > 0
    assert mixed.mean() < 0.03
    assert mixed[gross].mean() > 0.3


def test_smoothness_trades_noise_for_detail():
    capture = capture_of(np.full((40, 40), 2.0), noise=0.2)
    spreads = [reconstruct(capture, smoothness=s).depth.std() for s in (0.05, 0.3, 1)]
    assert spreads[0] > 1.5 * spreads[1] > 1.5**2 * spreads[2]


def test_noise_and_gains_are_read_from_the_capture():
    rng = np.random.default_rng(0)
    albedo = rng.uniform(0.2, 1, (20, 30)).repeat(8, 0).repeat(8, 1) * rng.uniform(0.9, 1.1, (160, 240))
    gains = np.array([1.3, 0.7])[:, None, None, None]
    counts = 2 * rng.poisson(albedo * (300 * gains * light(room(160, 240), waveform=lopsided) + 900))
    capture = replace(capture_of(room(160, 240), waveform=lopsided), samples=rng.normal(counts, 20))
    signal = analyse(capture)
    levels = np.array([600, 1500])
    np.testing.assert_allclose(signal.noise.model.variance(levels), 20**2 + 2 * levels, rtol=0.12)
    np.testing.assert_allclose(signal.gains, gains.ravel(), rtol=0.01)
    assert signal.mismatch < 0.01


@pytest.mark.parametrize("factor", [1, 2])
def test_a_model_that_is_somewhat_wrong_breeds_no_phantoms(factor):
    """An unstated waveform, and light that took a longer path."""
    truth = room(96, 140)
    capture = capture_of(truth, factor, noise=0.01, waveform=lopsided)
    echo = 0.03 * blocks(light(truth + 0.9), factor)
    result = reconstruct(replace(capture, samples=capture.samples + echo, sensor=Sensor([90e6, 120e6])))
    assert (np.abs(result.depth - truth) > 0.1).mean() < 0.003


@pytest.mark.parametrize("name", ["office", "corner"])
@pytest.mark.parametrize("factor", [1, 2])
def test_real_captures(shared, name, factor):
    capture = read_capture(shared / "real" / f"{name}.h5")
    depth = reconstruct(capture, upsample=factor, multipath="off").depth
    amplitude = np.abs(capture.sensor.phasors(capture.samples)[0])
    close = np.abs(blocks(depth, factor) - np.load(shared / "real" / f"{name}_authors_depth.npy")) < 0.03
    assert close[amplitude > np.median(amplitude)].mean() >= 0.97
    assert np.isfinite(depth).mean() >= 0.95
    assert (depth > 4.5).mean() < 0.001


@pytest.mark.parametrize("factor", [1, 2, 3, 4])
def test_the_kernels_energy_is_the_stated_one_and_moves_lower_it(factor):
    rng, backend = np.random.default_rng(factor), backend_for("cpu")
    truth = room(24, 36)
    signal = analyse(capture_of(truth, factor, noise=0.1, waveform=lopsided, known=True))
    planes, data = Planes(backend, truth.shape), DataTerm.weighted(backend, signal)
    data.plane(layout.ROBUST_SCALE)[...], data.plane(layout.PRIOR_WEIGHT)[...] = 50, 44
    sharpness = rng.uniform(10, 40, truth.shape)
    prior = SurfacePrior(planes, planes.pack(sharpness), 0.04, strength=0.6, stiffness=5.0, shading=24.0)

    def stated_energy(u, vx, vy, b):
        samples = blocks(0.5 * np.exp(b) * light(u, waveform=lopsided), factor)
        sigma = np.sqrt(2 * signal.variance)
        model, y = (samples[:, :2] - samples[:, 2:]) / signal.unit / sigma, signal.measurements / sigma
        gain = np.maximum(((model * y).sum((0, 1)) + 44) / ((model**2).sum((0, 1)) + 44), 0)
        total = np.sum(50 * np.log1p((((y - gain * model) ** 2).sum((0, 1)) + 44 * (gain - 1) ** 2) / 50))
        for p in np.ndindex(u.shape):
            for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1)):
                q = p[0] + dy, p[1] + dx
                if q[0] < u.shape[0] and 0 <= q[1] < u.shape[1]:
                    t = abs(u[q] - u[p] - dx * (vx[p] + vx[q]) / 2 - dy * (vy[p] + vy[q]) / 2)
                    t += 0 if dx and dy else 5 * np.hypot(vx[q] - vx[p], vy[q] - vy[p])
                    total += 0.6 / np.hypot(dx, dy) * np.log1p(sharpness[p] * t + 24 * (b[q] - b[p]) ** 2)
        return total

    noise = rng.normal(size=(4, *truth.shape)) * np.array([0.05, 0.005, 0.005, 0.1])[:, None, None]
    surface = planes.pack(np.roll(truth, 1, axis=1) + noise[0], noise[1:])
    moves, energies = BlockMoves(data, prior, (0.5, 5.0)), []
    for _ in range(3):
        fit = data.fit(surface).planes
        energies.append(stated_energy(*planes.view(surface).astype(float)))
        assert data.planes.total(fit) + prior.energy(surface) == pytest.approx(energies[-1], rel=2e-4)
        surface = moves(surface)
    assert energies[2] <= energies[1] < 0.9 * energies[0]


def test_a_stored_amplitude_in_another_unit_is_rescaled_with_a_warning():
    capture = capture_of(room(96, 140), 2, noise=0.1, known=True)
    with pytest.warns(DataWarning, match=r"swing (9\d\.?\d?|10\d) times"):
        result = reconstruct(replace(capture, samples=100 * capture.samples))
    assert np.quantile(np.abs(result.depth - reconstruct(capture).depth), 0.99) < 1e-3
