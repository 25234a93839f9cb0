"""Whole solves on the GPU against the CPU, and the ways to ask for a GPU."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from emulated_gpu import workload

from tofrecon import InputError, read_result, reconstruct, write_capture
from tofrecon._compute import backend_for
from tofrecon.model import Downsampling
from tofrecon.optim import GradientPenalty, Outer, Problem, minimize, total_variation
from tofrecon.optim.lifting import IntervalQuadratics, solve_lifted


@pytest.mark.parametrize("name", workload.RECONSTRUCTIONS)
def test_a_reconstruction_agrees_with_the_cpu(cupy, name):
    found, expected = workload.run(name, "cuda"), workload.run(name, "cpu")
    error = abs(found.depth - expected.depth)
    assert found.parameters["device"] == "cuda"
    assert found.parameters["mismatch"] or "mismatch" not in name
    np.testing.assert_array_equal(np.isnan(found.depth), np.isnan(expected.depth))
    # Rounding can tip a choice between two surfaces, so a few pixels may differ by any amount.
    assert np.nanmedian(error) < 1e-4
    assert np.mean(error > 1e-3) < 0.01
    assert np.mean(found.status != expected.status) < 0.01
    assert np.mean(abs(found.confidence - expected.confidence) > 0.01) < 0.01
    assert np.mean(~np.isclose(found.amplitude, expected.amplitude, rtol=0.01)) < 0.01
    if expected.energy is not None:
        assert found.energy[-1] == pytest.approx(expected.energy[-1], rel=1e-3)


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("shape", [(1, 1), (1, 67), (35, 1), (19, 37)])
def test_lifting_agrees_with_the_cpu_and_stays_on_the_device(cupy, shape, isotropic):
    found, expected = (workload.lift(xp, shape, isotropic) for xp in (cupy, np))
    assert isinstance(found.x, cupy.ndarray)
    np.testing.assert_allclose(found.x.get(), expected.x, atol=1e-4)
    assert (found.fun, found.lower_bound) == pytest.approx((expected.fun, expected.lower_bound), rel=1e-4)


def test_lifting_takes_a_start_from_either_side_and_a_state_from_its_own(cupy):
    start = np.full((5, 9), 0.5)
    expected = workload.lift(np, start.shape, True, start=start)
    for given in (start, cupy.asarray(start)):
        found = workload.lift(cupy, start.shape, True, start=given)
        assert found.fun == pytest.approx(expected.fun, rel=1e-4)
    resumed = workload.lift(cupy, start.shape, True, state=found.state, max_iterations=1)
    assert resumed.lower_bound == pytest.approx(found.lower_bound, rel=1e-2)
    with pytest.raises(InputError, match="another device"):
        workload.lift(cupy, start.shape, True, state=expected.state)


def waves(u):
    return np.stack([np.cos(3 * u), np.sin(3 * u), np.cos(4 * u), np.sin(4 * u)])


def unwrap_waves(xp, penalty, shape=(6, 7), **options):
    rng = np.random.default_rng(0)
    truth = np.where(np.indices(shape)[-1] < 3, 1.0, 3.5)
    data = xp.asarray(waves(truth) + rng.normal(0, 0.2, (4, *shape)))
    outer = Outer(lambda z: (z - data) ** 2, lambda z: 2 * (z - data), 4.0)
    problem = Problem(outer, waves, penalty(xp.asarray(rng.uniform(0.2, 0.4, shape))), (0, 5))
    return minimize(problem, xp.asarray(np.full(shape, 2.0, np.float32)), **{"max_iterations": 5, **options})


PENALTIES = {
    "tv": total_variation,
    "anisotropic": lambda weight: total_variation(0.3, isotropic=False),
    "log": lambda weight: GradientPenalty(np.log1p, lambda t: 1 / (1 + t), weight=weight),
    "cauchy": lambda weight: GradientPenalty(lambda t: np.log1p(t * t), lambda t: 2 * t / (1 + t * t)),
}


@pytest.mark.parametrize("shape", [(9,), (6, 7)])
@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.slow
def test_minimize_lifts_cupy_arrays(cupy, name, shape):
    found, expected = (unwrap_waves(xp, PENALTIES[name], shape) for xp in (cupy, np))
    assert isinstance(found.x, cupy.ndarray)
    assert found.x.dtype == np.float32
    assert found.fun == pytest.approx(expected.fun, rel=1e-3)
    np.testing.assert_allclose(found.x.get(), expected.x, atol=5e-3)


def transfers(events):
    return [size for kind, size in events if kind != "launch"]


@pytest.mark.parametrize("name", ["auto", "auto-3x-flawed", "paper", "paper-blur"])
def test_only_scalars_cross_during_the_outer_iterations(machine, name):
    make, method = workload.RECONSTRUCTIONS[name]
    marks = {}
    reconstruct(make(), method=method, progress=lambda done, total: marks.update({done: len(machine.events)}))
    during, iterations = machine.events[marks[1] : max(marks.values())], max(marks) - 1
    assert iterations >= 3
    assert set(transfers(during)) == {1}
    assert len(transfers(during)) <= (2 if method == "auto" else 20) * iterations


@pytest.mark.parametrize("name", ["tv", "log"])
def test_only_scalars_cross_between_the_steps_of_minimize(machine, name):
    marks = []
    unwrap_waves(machine.cupy, PENALTIES[name], callback=lambda run: marks.append(len(machine.events)))
    assert set(transfers(machine.events[marks[0] : marks[-1]])) == {1}


@pytest.mark.parametrize(("factor", "blur_px"), [(1, 0.05), (2, 0), (2, 0.8), (3, 5.0)])
def test_the_imaging_operator_agrees_with_scipys_even_for_a_blur_wider_than_the_image(cupy, factor, blur_px):
    imaging, fine = Downsampling(factor, blur_px), np.random.default_rng(0).random((2, 6, 12), np.float32)
    coarse = imaging(cupy.asarray(fine))
    assert coarse.dtype == np.float32
    np.testing.assert_allclose(coarse.get(), imaging(fine), rtol=1e-5)
    np.testing.assert_allclose(imaging.adjoint(coarse).get(), imaging.adjoint(imaging(fine)), rtol=1e-5)


def test_a_capture_and_a_start_may_be_cupy_arrays(cupy, tmp_path):
    host = workload.capture_of((5, 6), 2)
    capture = replace(host, samples=cupy.asarray(host.samples), amplitude=cupy.asarray(host.amplitude))
    write_capture(capture, tmp_path / "capture.h5")
    for device, used in (("auto", "cuda"), ("cpu", "cpu")):
        found = reconstruct(capture, method="paper", device=device, start=cupy.asarray(host.ground_truth_m))
        expected = reconstruct(host, method="paper", device=used, start=host.ground_truth_m)
        assert found.parameters["device"] == used
        np.testing.assert_array_equal(found.depth, expected.depth)


def test_work_follows_its_arrays_to_another_gpu(machine, monkeypatch):
    cupy, host = machine.cupy, workload.capture_of((9, 10), 1, frames=2)
    with cupy.cuda.Device(1):
        capture = replace(host, samples=cupy.asarray(host.samples))
        volume = cupy.asarray(workload.wavy_volume((4, 5)))
    used, backend = set(), type(backend_for("cuda"))
    launch = backend.launch
    monkeypatch.setattr(backend, "launch", lambda *args: (used.add(machine.current), launch(*args)))
    for data in (capture, capture.frame(1)):
        for options in ({}, {"fast": True, "temporal": True}):
            reconstruct(data, depth_range_m=(1, 4), **options)
    assert used == {1}
    assert solve_lifted(IntervalQuadratics.from_samples(volume, (0, 1)), 0.1).x.device.id == 1
    assert machine.current == 0
    state = workload.lift(cupy, (4, 5), True).state
    with pytest.raises(InputError, match="on GPU 0, but the work is on GPU 1"):
        solve_lifted(IntervalQuadratics.from_samples(volume, (0, 1)), 0.1, state=state)


def test_threads_that_start_together_do_not_disturb_each_other(cupy):
    captures = [workload.capture_of((9, 11), 2, seed=seed) for seed in range(3)]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda capture: reconstruct(capture, device="cuda"), captures))
    for capture, result in zip(captures, together, strict=True):
        np.testing.assert_array_equal(result.depth, reconstruct(capture, device="cuda").depth)


def test_the_command_runs_a_recording_on_the_gpu(cupy, cli, tmp_path):
    capture = workload.capture_of((7, 9), 2, frames=3)
    write_capture(capture, tmp_path / "in.h5")
    cli("reconstruct", tmp_path / "in.h5", "-o", tmp_path / "out.h5", "--device", "cuda")
    result = read_result(tmp_path / "out.h5")
    assert result.parameters["device"] == "cuda"
    assert np.median(abs(result.depth - reconstruct(capture, device="cpu").depth)) < 1e-4
