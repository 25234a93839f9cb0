"""A camera's calibration, and applying it to a capture."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.model._checks import finite_array, real_array, require_shape
from tofrecon.model._orientation import Flips, flipped_camera, flipped_image, found_flips, recorded_flips
from tofrecon.model.camera import Camera
from tofrecon.model.capture import Capture
from tofrecon.model.convention import Convention
from tofrecon.model.distance_error import DistanceError, phase_covariance
from tofrecon.model.effects import Blur, Gains, Grid, PhaseOffsets, Scattering, StrayLight
from tofrecon.model.forward import ForwardModel
from tofrecon.model.glare import Glare
from tofrecon.model.imaging import Downsampling
from tofrecon.model.noise import NoiseModel
from tofrecon.model.posterior import Posterior
from tofrecon.model.sensor import Sensor, offset_images
from tofrecon.model.source import Source
from tofrecon.model.waveform import Cosine, FourierSeries

# Less than 0.1 mm in 10 m, yet more than a frequency loses when it is stored as float32.
_SAME_FREQUENCY = 1e-5
# Phase steps that differ by less than this are the same.
_SAME_STEP_RAD = 1e-3
_COSINES = Cosine(), FourierSeries((1,))
# The Melexis profile has stated the same images' steps both so and, later, half a turn on.
_MELEXIS_STEPS = np.radians([0, 180, 90, 270])
# The factor in σ by which a capture may depart from the noise model before the model is left out.
_NOISE_TOLERANCE = 1.5
# The stored noise is checked on about so many rows, in so many groups of brightness.
_NOISE_CHECK_ROWS, _NOISE_CHECK_GROUPS = 16, 4
_MEDIAN_OF_HALF_NORMAL = 0.6745


@dataclass(frozen=True, eq=False)
class Calibration:
    """The measured properties of one camera, which `apply` gives to its captures.

    Attributes:
        sensor: its frequencies, true phase steps, waveforms and (F, H, W) phase offsets.
        step_sign: −1 if the true steps are the negatives of those that its captures state.
        dead: (H, W), the pixels whose samples mean nothing; none by default.
        noise: the noise of its samples.
        drift_rad_per_c: (F,), how the offsets grow with temperature.
        temperature_c: the temperature at which the offsets hold.
        camera, glare, source: the lens's geometry and glare, and the light source, where they are known.
        blur_px: the lens's Gaussian blur in sensor pixels; 0 if it is not known.
        error: the standard error that the calibration leaves in a radial distance.
        convention: how the frames that it was made from were imported; None if they did not record that.
        cover_glass: the light that the glass returns to every pixel, at the exposure of those frames.
        posterior: how well the `model`'s effects are known, as evidence on a change of their values.
    """

    sensor: Sensor
    step_sign: int = 1
    dead: np.ndarray | None = None
    noise: NoiseModel | None = None
    drift_rad_per_c: np.ndarray | None = None
    temperature_c: float | None = None
    camera: Camera | None = None
    glare: Glare | None = None
    source: Source | None = None
    blur_px: float = 0.0
    error: DistanceError | None = None
    convention: Convention | None = None
    cover_glass: StrayLight | None = None
    posterior: Posterior | None = None

    def __post_init__(self) -> None:
        Downsampling(1, self.blur_px)
        offsets = self.sensor.phase_offset_rad
        if offsets.ndim != 3:
            raise InputError(f"a calibration's phase_offset_rad has shape (F, H, W), not {offsets.shape}")
        if self.step_sign not in (1, -1):
            raise InputError(f"step_sign must be 1 or -1, not {self.step_sign}")
        if self.dead is not None:
            dead = np.asarray(self.dead)
            dead = dead if dead.dtype == bool else real_array("dead", dead) != 0
            require_shape("dead", dead, self.shape)
            object.__setattr__(self, "dead", dead)
        if self.cover_glass is not None:
            require_shape("cover_glass", self.cover_glass.known_values, (2 * len(offsets),))
        if self.error is not None and self.error.pixel_errors_m is not None:
            require_shape("pixel_errors_m", self.error.pixel_errors_m, self.shape)
        if self.temperature_c is not None:
            finite_array("temperature_c", self.temperature_c)
        if self.drift_rad_per_c is not None:
            drift = finite_array("drift_rad_per_c", self.drift_rad_per_c)
            require_shape("drift_rad_per_c", drift, offsets.shape[:1])
            if self.temperature_c is None:
                raise InputError("a drift needs temperature_c, the temperature at which the offsets hold")
            object.__setattr__(self, "drift_rad_per_c", drift)

    @classmethod
    def of(cls, model: ForwardModel, **fields: Any) -> "Calibration":
        """The calibration that stores a model with built-in effects. `fields` are any further attributes."""
        sensor, scattering, blur = model.whole_sensor, model.find(Scattering), model.find(Blur)
        offsets = np.broadcast_to(offset_images(sensor), (len(sensor.frequencies_hz), *model.shape))
        glass, values = model.find(StrayLight), {name: effect.values for name, effect in model.named.items()}
        return cls(
            replace(sensor, phase_offset_rad=offsets),
            glare=scattering.glare() if scattering and np.any(scattering.values) else None,
            source=model.source,
            blur_px=blur.width_px if blur else 0.0,
            cover_glass=glass if glass and np.any(glass.values) else None,
            posterior=model.posterior and model.posterior.about(values),
            **fields,
        )

    @property
    def model(self) -> ForwardModel:
        """The forward model of the camera, at the temperature at which the offsets hold."""
        sensor = self.sensor
        effects = Gains(), self.cover_glass, PhaseOffsets(0 * sensor.frequencies_hz, sensor.phase_offset_rad)
        optics = Blur(np.array([self.blur_px])), self.glare and Scattering.of(self.glare)
        chain: dict[str, Any] = {
            "effects": tuple(filter(None, effects)),
            "optics": tuple(filter(None, optics)),
        }
        return ForwardModel(
            sensor.without_offsets(), self.shape, source=self.source, posterior=self.posterior, **chain
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The sensor's resolution, (H, W)."""
        return self.sensor.phase_offset_rad.shape[1], self.sensor.phase_offset_rad.shape[2]

    def sensor_at(self, temperature_c: float) -> Sensor:
        """The sensor with the offsets that it has at this temperature."""
        if self.drift_rad_per_c is None or self.temperature_c is None:
            return self.sensor
        shift = self.drift_rad_per_c * (temperature_c - self.temperature_c)
        return replace(self.sensor, phase_offset_rad=self.sensor.phase_offset_rad + shift[:, None, None])

    def apply(self, capture: Capture) -> Capture:
        """The capture with this sensor's waveforms, offsets, step sign and noise, and NaN in dead pixels.

        They replace the capture's own, so applying a calibration twice changes nothing. A capture has one
        set of offsets: to follow the temperature through a sequence, apply the calibration to each frame.
        The lens and the source serve only a capture that states none. If the capture was imported flipped
        or mirrored, the calibration's images and lens are turned to match.
        """
        sensor, camera, dead = self._sensor_for(capture), self.camera, self.dead
        if self.convention and capture.convention:
            flips = recorded_flips(self.convention, capture.convention)
        else:
            flips = found_flips(self.convention, capture, sensor, camera is not None)
        if any(flips):
            sensor = replace(sensor, phase_offset_rad=flipped_image(sensor.phase_offset_rad, flips).copy())
            camera = camera and flipped_camera(camera, self.shape, flips)
        samples, image = capture.samples, capture.depth_image
        if image and dead is not None:
            image = replace(
                image, depth_m=np.where(flipped_image(dead, flips), np.float32("nan"), image.depth_m)
            )
        elif dead is not None and dead.any():
            samples = samples.astype(np.result_type(samples.dtype, np.float32))
            samples[..., *np.divmod(np.flatnonzero(flipped_image(dead, flips)), self.shape[1])] = np.nan
        calibrated = replace(
            capture,
            samples=samples,
            depth_image=image,
            sensor=sensor,
            amplitude=_amplitude(capture, sensor),
            camera=capture.camera or camera,
            glare=capture.glare or self.glare,
            source=capture.source or self.source,
            blur_px=capture.blur_px or self.blur_px * capture.upsample,
            calibration_error=self._error_for(capture, flips),
            cover_glass=self._cover_glass_for(capture) or capture.cover_glass,
        )
        if (
            capture.noise is None
            and self.noise
            and not image
            and _noise_agrees(calibrated.frame(0), self.noise)
        ):
            return replace(calibrated, noise=self.noise)
        return calibrated

    @cached_property
    def _phase_covariance(self) -> np.ndarray | None:
        return phase_covariance(self.posterior, Grid(self.sensor, self.shape)) if self.posterior else None

    def _error_for(self, capture: Capture, flips: Flips) -> DistanceError | None:
        """The stored error, raised to what the posterior leaves at the capture's frequencies.

        The two are not added, because a stored error already counts the posterior at all frequencies.
        """
        error = self.error
        if error and error.pixel_errors_m is not None and any(flips):
            error = replace(error, pixel_errors_m=flipped_image(error.pixel_errors_m, flips))
        if self._phase_covariance is None or capture.depth_image is not None:
            return error
        order = _frequency_order(self.sensor.frequencies_hz, capture.sensor.frequencies_hz)
        k = capture.sensor.wavenumbers
        least_m = np.sqrt(max(k @ self._phase_covariance[np.ix_(order, order)] @ k, 0)) / (k @ k)
        if error is None:
            return DistanceError.constant(least_m)
        if least_m <= error.errors_m.min():
            return error
        return replace(error, errors_m=np.maximum(error.errors_m, least_m))

    def _cover_glass_for(self, capture: Capture) -> StrayLight | None:
        if (glass := self.cover_glass) is None or capture.depth_image is not None:
            return None
        order = _frequency_order(self.sensor.frequencies_hz, capture.sensor.frequencies_hz)
        return glass.with_values(np.reshape(glass.known_values, (-1, 2))[order])

    def _sensor_for(self, capture: Capture) -> Sensor:
        """The calibrated sensor at the capture's frequencies, steps and temperature."""
        if capture.shape != self.shape:
            raise InputError(
                f"the calibration is for {self.shape[1]}×{self.shape[0]} pixels, but the capture has "
                f"{capture.shape[1]}×{capture.shape[0]}; calibrate with the same sensor, crop and binning"
            )
        known, stated = self.sensor_at(self._temperature_of(capture)), capture.sensor
        if capture.depth_image and len(known.waveforms) == 1 and known.waveforms[0] in _COSINES:
            # A depth camera's offsets are distances, whichever frequency is stated.
            ratio = stated.frequencies_hz[0] / known.frequencies_hz[0]
            known = replace(
                known, frequencies_hz=stated.frequencies_hz, phase_offset_rad=ratio * known.phase_offset_rad
            )
        order = _frequency_order(known.frequencies_hz, stated.frequencies_hz)
        waveforms = [known.waveforms[i] for i in order]
        return Sensor(
            stated.frequencies_hz, self._true_steps(capture), waveforms, known.phase_offset_rad[order]
        )

    def _true_steps(self, capture: Capture) -> np.ndarray:
        known, stated = self.sensor.phase_steps_rad, capture.sensor.phase_steps_rad
        problem = (
            "the calibration was made with other phase steps, which hide other harmonics; "
            "for full accuracy record the sweep with the capture's steps"
        )
        if len(stated) == len(known):
            # A capture whose sign was already corrected must not be turned back.
            if _same_steps(stated, known).all() or _same_steps(-stated, known).all():
                return known
            if {_melexis_turns(stated), _melexis_turns(known)} == {0, 1}:
                return known
            shifts = self.step_sign * stated - known
            if capture.convention and _same_steps(shifts, shifts[0]).all():
                problem = (
                    f"the capture's steps are the calibration's plus {np.degrees(shifts[0]) % 360:.0f}°, "
                    "which shifts all depths unless the camera was set so; import both with the same --steps"
                )
            elif _same_steps(self.step_sign * stated[:, None], known).any(axis=0).all():
                return self.step_sign * stated
        warnings.warn(problem, DataWarning, stacklevel=4)
        return self.step_sign * stated

    def _temperature_of(self, capture: Capture) -> float:
        if self.drift_rad_per_c is None or self.temperature_c is None:
            return np.nan
        temperatures = np.ravel(np.nan if capture.temperature_c is None else capture.temperature_c)
        temperatures = temperatures[np.isfinite(temperatures)].astype(float)
        if not temperatures.size:
            problem = (
                f"the capture has no temperature_c, so the offsets for {self.temperature_c:.1f} °C are used"
            )
            warnings.warn(problem, DataWarning, stacklevel=4)
            return self.temperature_c
        spread_m = np.ptp(temperatures) * np.abs(self.drift_rad_per_c / self.sensor.wavenumbers).max()
        if spread_m > 1e-3:
            warnings.warn(
                f"the offsets drift by {1e3 * spread_m:.1f} mm within this sequence, and its mean "
                "temperature is used; apply the calibration to each frame instead",
                DataWarning,
                stacklevel=4,
            )
        return float(temperatures.mean())


def _frequency_order(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted frequency, its index among the known ones."""
    same = np.isclose(wanted[:, None], known, rtol=_SAME_FREQUENCY, atol=0)
    if not same.any(axis=1).all():
        made_for, used = (", ".join(f"{f / 1e6:.7g}" for f in values) for values in (known, wanted))
        raise InputError(
            f"the calibration is for {made_for} MHz, but the capture uses {used} MHz; "
            "record a sweep at those frequencies"
        )
    # A frequency that is listed twice keeps its place.
    return np.arange(len(known)) if len(known) == len(wanted) and same.diagonal().all() else same.argmax(1)


def _melexis_turns(steps: np.ndarray) -> int | None:
    """0 or 1: the half turns by which these steps are on from the Melexis order, of either sign."""
    for turns, sign in ((0, 1), (0, -1), (1, 1), (1, -1)) if len(steps) == len(_MELEXIS_STEPS) else ():
        if _same_steps(sign * steps, _MELEXIS_STEPS + turns * np.pi).all():
            return turns
    return None


def _same_steps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(np.exp(1j * first) - np.exp(1j * second)) < _SAME_STEP_RAD


def _amplitude(capture: Capture, sensor: Sensor) -> np.ndarray | None:
    """The stated amplitude on the new waveforms' scale. A default cosine does not tell its old scale."""
    pairs = list(zip(capture.sensor.waveforms, sensor.waveforms, strict=True))
    if capture.amplitude is None or any(isinstance(old, Cosine) and old != new for old, new in pairs):
        return None
    return (capture.amplitude.T * [abs(old.fundamental / new.fundamental) for old, new in pairs]).T


def _noise_agrees(frame: Capture, noise: NoiseModel) -> bool:
    """Whether a few rows are as noisy as the model says: not so after averaging frames or changing the gain.

    Second differences across the phasors' direction see neither texture nor slanted surfaces.
    """
    rows = slice(None, None, max(frame.shape[0] // _NOISE_CHECK_ROWS, 1))
    sensor = frame.sensor
    plain = Sensor(sensor.frequencies_hz, sensor.phase_steps_rad)
    samples = Capture(
        frame.samples[..., rows, :], plain, saturation_level=frame.saturation_level
    ).usable_samples()
    phasors = sensor.phasors(samples) * np.exp(-1j * sensor.phase_offset_rad[:, rows])
    left, middle, right = phasors[..., :-2], phasors[..., 1:-1], phasors[..., 2:]
    level = samples.mean(axis=1)[..., 1:-1]
    with np.errstate(all="ignore"):
        across = ((left - 2 * middle + right) * np.exp(-1j * np.angle(left + middle + right))).imag
        # A phasor's component has 2 / N of a sample's variance, and a second difference 6 times that.
        scores = np.abs(across) / np.sqrt(6 * 2 / samples.shape[1] * noise.variance(level))
    usable = ~np.isnan(across)
    # The sweep may not have reached this capture's levels, so dark and bright pixels must each agree.
    groups = np.array_split(scores[usable][np.argsort(level[usable])], _NOISE_CHECK_GROUPS)
    ratios = [np.median(group) / _MEDIAN_OF_HALF_NORMAL for group in groups if group.size]
    return all(1 / _NOISE_TOLERANCE < ratio < _NOISE_TOLERANCE for ratio in ratios)
