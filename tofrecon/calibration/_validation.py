"""The errors that a fit leaves, and what they reveal about the sweep."""

import warnings

import numpy as np

from tofrecon.calibration._curve import phase_errors
from tofrecon.calibration._report import FrequencyFit
from tofrecon.calibration._waveform import WaveformFit
from tofrecon.calibration._weights import directions, ratio
from tofrecon.errors import DataWarning, InputError
from tofrecon.model import NoiseModel, Sensor

# A frame is misplaced if its residual is this many times the median, and more than a tape measure's error.
_MISPLACED_TIMES, _MISPLACED_M = 8.0, 0.005
# Held-out errors above this phase, 5 mm at 100 MHz, mean that the model does not describe the sweep.
_POOR_FIT_RAD = 0.02
# Above this one the calibration would do more harm than the arctangent formula's wiggle.
_USELESS_FIT_RAD = 0.15
# A relative error of scale above this, 3 mm a metre, is more than a rail or a tape measure explains.
_SCALE_TOLERANCE = 0.003
# Below this share of valid observations, as of a small target, the groups are made of the valid ones alone. A
# group for each frame could then be nearly empty.
_FILLS_THE_VIEW = 0.7


def misplaced_frames(fit: WaveformFit, wavenumber: float) -> np.ndarray:
    """(T,): the frames whose target was not where the sweep says."""
    misfit = fit.misfit(fit.estimate)
    weights = fit.weights(misfit)
    information = (weights * misfit.curvature).sum(axis=1)
    residual = np.abs(ratio((weights * misfit.pull).sum(axis=1), information))
    usual = np.maximum(np.median(residual), ratio(1, np.sqrt(information)))
    # Half a period off, a frame fits with a negative amplitude.
    inverted = (weights * misfit.amplitude).sum(axis=1) < 0
    least = max(_MISPLACED_M * wavenumber, _POOR_FIT_RAD)
    return inverted | (residual > np.maximum(_MISPLACED_TIMES * usual, least))


def validate(
    fit: WaveformFit,
    stated: Sensor,
    frequency: int,
    group_count: int,
    noise: NoiseModel | None,
    offset_error_rad: float,
) -> FrequencyFit:
    """Report one frequency's held-out errors, in equally large groups of observations in order of distance.

    A poor fit gives a warning, and a useless one an `InputError`.
    """
    observed, wavenumber = fit.observed, stated.wavenumbers[frequency]
    pull, curvature = fit.held_out()
    before = phase_errors(observed, stated)
    phase = observed.phase
    # An invalid observation has no phase, but must keep its place in its frame's group.
    frame_phase = ratio(phase.sum(axis=1), observed.valid.sum(axis=1))[:, None]
    order = np.argsort(np.where(observed.valid, phase, frame_phase), axis=None, kind="stable")
    if observed.valid.mean() < _FILLS_THE_VIEW:
        order = order[observed.valid.ravel()[order]]
    starts = np.arange(group_count) * order.size // group_count

    def sums(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values.ravel()[order], starts)

    kept = sums(curvature) > 0
    report = FrequencyFit(
        fit.estimate.harmonic_count,
        fit.undetermined(),
        ratio(sums(phase), sums(1.0 * observed.valid))[kept] / wavenumber,
        np.angle(sums(directions(before)))[kept] / wavenumber,
        ratio(sums(pull), sums(curvature))[kept] / wavenumber,
        offset_error_rad / wavenumber,
    )
    noise_m = np.sqrt(np.mean(1 / sums(curvature)[kept])) / wavenumber
    problem = _problem(report, wavenumber, noise_m, _scatter_rad(fit, noise))
    if problem:
        message = f"at {stated.frequencies_hz[frequency] / 1e6:g} MHz {problem}"
        if report.rms_after_m > max(_USELESS_FIT_RAD / wavenumber, 3 * noise_m):
            raise InputError(message)
        warnings.warn(message, DataWarning, stacklevel=4)
    return report


def _scatter_rad(fit: WaveformFit, noise: NoiseModel | None) -> float:
    """The RMS phase error of single pixels beyond their noise; 0 if the noise could hide it."""
    misfit = fit.misfit(fit.estimate)
    weights = fit.weights(misfit)
    expected = 0.0 if noise is None else np.sum(weights * noise.variance(fit.observed.level))
    excess = np.sum(weights * ratio(misfit.pull**2, misfit.curvature)) - expected
    return float(np.sqrt(excess / np.sum(weights * misfit.curvature))) if excess > expected / 2 else 0.0


def _problem(report: FrequencyFit, wavenumber: float, noise_m: float, scatter_rad: float) -> str | None:
    """Describe a wrong scale, large held-out errors or a large scatter, with their usual causes."""
    distances, errors = report.distances_m - report.distances_m.mean(), report.error_after_m
    slope = ratio(distances @ errors, distances @ distances)
    trend, rest = np.std(slope * distances), np.std(errors - slope * distances)
    if abs(slope) > _SCALE_TOLERANCE and trend > max(rest, 2 * noise_m):
        return (
            f"the measured distance grows about {abs(slope):.1%} {'faster' if slope > 0 else 'slower'} than "
            "the stated one, which no calibration removes; check the frequencies and their order, the "
            "distances, and that a wall was given as one"
        )
    if report.rms_after_m > max(_POOR_FIT_RAD / wavenumber, 3 * noise_m):
        return (
            f"the calibration still misses held-out positions by {1e3 * report.rms_after_m:.1f} mm RMS; "
            "check the distances, the frequencies, the order of the phase steps, saturation and stray light"
        )
    if scatter_rad > _POOR_FIT_RAD:
        return (
            f"single pixels miss their distances by {1e3 * scatter_rad / wavenumber:.0f} mm RMS beyond the "
            "noise; check the intrinsics, that the wall faces the camera, and the order of the phase steps"
        )
    return None
