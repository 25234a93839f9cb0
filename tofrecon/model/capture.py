"""Raw samples with everything known about how they were taken."""

import math
from dataclasses import InitVar, dataclass, field, replace
from typing import Any

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model._checks import depth_interval, finite_array, gpu_of, real_array, require_shape
from tofrecon.model._stamps import refined_stamps
from tofrecon.model.camera import Camera
from tofrecon.model.convention import Convention
from tofrecon.model.depth_image import NOMINAL_FREQUENCY_HZ, DepthImage
from tofrecon.model.distance_error import DistanceError
from tofrecon.model.effects import StrayLight
from tofrecon.model.glare import Glare
from tofrecon.model.imaging import Downsampling
from tofrecon.model.noise import NoiseModel
from tofrecon.model.sensor import Sensor
from tofrecon.model.source import Source

# Frequencies without a common divisor repeat only after kilometres, far beyond any light source's reach.
DEFAULT_RANGE_CAP_M = 20.0
# The search goes this far beyond a depth camera's farthest pixel, which may itself be too near.
_BEYOND_DEPTH_IMAGE = 1.1

# The fields that have a leading frame axis in a sequence.
PER_FRAME_FIELDS = (
    "timestamps_s",
    "temperature_c",
    "reference_distance_m",
    "wall_distance_m",
    "timestamps_ns",
)


@dataclass(frozen=True, eq=False)
class Capture:
    """One frame, `samples` (F, N, H, W), or a sequence (T, F, N, H, W). NaN samples are missing.

    CuPy arrays are copied to the host, but `reconstruct` then works on the GPU that the samples came from.

    Attributes:
        amplitude: a_i in the samples' unit, (F,) or (F, H, W); estimated when absent.
        camera: the geometry at sensor resolution.
        depth_range_m: the interval in which depth is searched.
        saturation_level: samples at or above it are ignored.
        noise: the samples' noise; estimated when absent.
        upsample: the default factor between a reconstruction's resolution and the sensor's.
        blur_px: the Gaussian blur in K, in pixels at that factor.
        ground_truth_m: radial depth (sH, sW) or (T, sH, sW), NaN in holes. No reconstruction reads it.
        timestamps_s, temperature_c: one value a frame.
        reference_distance_m: of a calibration sweep, radial: one value or one image a frame.
        wall_distance_m: of a calibration sweep: the Z of a wall that faces the camera, one value a frame.
        glare, source: the lens's glare and the light source; estimated when absent.
        convention: what the import did to the vendor's images.
        frame_id: the name of the camera's coordinate frame in ROS.
        timestamps_ns: `timestamps_s` to the nanosecond, as int64. Where the two disagree, the seconds count.
        depth_image: the images of a depth camera, which has no samples; see `of_depth`.
        has_multipath: False if a simulator has left the indirect light out; None if that is not known.
        calibration_error: the standard error that its calibration leaves.
        cover_glass: the light that it returns to every pixel, in the samples' unit.
    """

    samples: np.ndarray
    sensor: Sensor
    amplitude: np.ndarray | None = None
    camera: Camera | None = None
    depth_range_m: tuple[float, float] | None = None
    saturation_level: float | None = None
    noise: NoiseModel | None = None
    upsample: int = 1
    blur_px: float = 0.0
    ground_truth_m: np.ndarray | None = None
    timestamps_s: np.ndarray | None = None
    temperature_c: np.ndarray | None = None
    reference_distance_m: np.ndarray | None = None
    wall_distance_m: np.ndarray | None = None
    glare: Glare | None = None
    source: Source | None = None
    convention: Convention | None = None
    frame_id: str | None = None
    timestamps_ns: np.ndarray | None = None
    depth_image: DepthImage | None = None
    has_multipath: bool | None = None
    calibration_error: DistanceError | None = None
    cover_glass: StrayLight | None = None
    # Where the samples came from. It is no field, so it is not stored, but `replace` passes it on.
    _gpu: InitVar[int | None] = field(default=None, kw_only=True)

    def __post_init__(self, _gpu: int | None) -> None:
        source = gpu_of(self.samples)
        object.__setattr__(self, "_gpu", _gpu if source is None else source)
        if self.depth_image is None:
            object.__setattr__(self, "samples", real_array("samples", self.samples))
            check_sample_shape(self.samples.shape, self.sensor)
        else:
            *stack, height, width = self.depth_image.depth_m.shape
            object.__setattr__(self, "samples", np.empty((*stack, 0, 0, height, width), np.float32))
        Downsampling(self.upsample, self.blur_px)
        count = len(self.sensor.frequencies_hz)
        if self.cover_glass is not None:
            require_shape("cover_glass", self.cover_glass.known_values, (2 * count,))
        require_shape("phase_offset_rad", self.sensor.phase_offset_rad, (count,), (count, *self.shape))
        if self.amplitude is not None:
            amplitude = finite_array("amplitude", self.amplitude)
            require_shape("amplitude", amplitude, (count,), (count, *self.shape))
            if amplitude.min() < 0 or not amplitude.any():
                raise InputError(
                    "amplitude is negative or all 0; correct it, or leave it out to have it estimated"
                )
            object.__setattr__(self, "amplitude", amplitude)
        if self.depth_range_m is not None:
            object.__setattr__(self, "depth_range_m", depth_interval(self.depth_range_m))
        frames = self.samples.shape[:-4]
        object.__setattr__(self, "timestamps_ns", refined_stamps(self.timestamps_s, self.timestamps_ns))
        for name in PER_FRAME_FIELDS:
            if getattr(self, name) is not None:
                values = real_array(name, getattr(self, name))
                values = values.reshape(frames) if values.shape == (1,) and not frames else values
                images = [(*frames, *self.shape)] if name == "reference_distance_m" else []
                require_shape(name, values, frames, *images)
                object.__setattr__(self, name, values)
        if self.ground_truth_m is not None:
            truth = real_array("the ground truth", self.ground_truth_m)
            factor = max(truth.shape[-1] // self.shape[1], 1) if truth.ndim else 1
            image = (factor * self.shape[0], factor * self.shape[1])
            require_shape("the ground truth", truth, *{image, (*frames, *image)})
            object.__setattr__(self, "ground_truth_m", truth)

    @classmethod
    def of_depth(
        cls, image: DepthImage, frequency_hz: float | None = None, camera: Camera | None = None, **fields: Any
    ) -> "Capture":
        """The capture of a depth camera's images. `fields` are any further attributes.

        Its `samples` are empty. Without `frequency_hz`, its sensor only gives a calibration's offsets a unit.
        """
        image = replace(image, has_frequency=frequency_hz is not None)
        sensor = Sensor([NOMINAL_FREQUENCY_HZ if frequency_hz is None else frequency_hz])
        return cls(np.empty(0), sensor, camera=camera, depth_image=image, **fields)

    def with_depth(self, image: DepthImage, **fields: Any) -> "Capture":
        """Give a capture of other depth images from this camera. `fields` are any further changes."""
        return replace(self, depth_image=image, **fields)

    @property
    def depth_is_z(self) -> bool:
        """Whether the depth is Z in place of the radial distance, because no lens is stated."""
        return self.depth_image is not None and self.depth_image.is_z and self.camera is None

    @property
    def shape(self) -> tuple[int, int]:
        """The sensor's resolution, (H, W)."""
        return self.samples.shape[-2], self.samples.shape[-1]

    @property
    def is_sequence(self) -> bool:
        return self.samples.ndim == 5

    @property
    def frame_count(self) -> int:
        return len(self.samples) if self.is_sequence else 1

    @property
    def search_range_m(self) -> tuple[float, float]:
        """`depth_range_m`, or else from 0 to the unambiguous range, but to 20 m at most.

        For a depth camera, it ends at a whole metre beyond the farthest pixel.
        """
        if self.depth_range_m is None and (radial := radial_depth(self)) is not None:
            farthest = float(np.fmax.reduce(radial, axis=None, initial=0))
            return 0.0, float(max(math.ceil(_BEYOND_DEPTH_IMAGE * farthest), 1))
        return self.depth_range_m or (0.0, min(self.sensor.unambiguous_range_m, DEFAULT_RANGE_CAP_M))

    def frame(self, index: int) -> "Capture":
        """One frame, as a capture of its own."""
        index = range(self.frame_count)[index]
        if not self.is_sequence:
            return self
        changes = {
            name: values[index] for name in PER_FRAME_FIELDS if (values := getattr(self, name)) is not None
        }
        if self.ground_truth_m is not None and self.ground_truth_m.ndim == 3:
            changes["ground_truth_m"] = self.ground_truth_m[index]
        image = self.depth_image and self.depth_image.frame(index)
        return replace(self, samples=self.samples[index], depth_image=image, **changes)

    def saturated(self) -> np.ndarray:
        """Which samples are saturated: +inf, or at or above the saturation level."""
        return self.samples >= (np.inf if self.saturation_level is None else self.saturation_level)

    def usable_samples(self) -> np.ndarray:
        """A floating-point copy of the samples, with NaN for each saturated or missing one."""
        samples = self.samples.astype(np.result_type(self.samples.dtype, np.float32))
        samples[self.saturated() | np.isinf(samples)] = np.nan
        return samples


def radial_depth(capture: Capture) -> np.ndarray | None:
    """A depth camera's own radial distance, NaN where missing; None for a capture of raw samples.

    Without a lens, Z is taken as it is, and `capture.depth_is_z` says so.
    """
    return None if capture.depth_image is None else capture.depth_image.radial_m(capture.camera)


def sample_bounds(capture: Capture) -> tuple[float, float]:
    """Give bounds on the samples; NaN if one is. The upper one reaches saturation only if a sample does."""
    samples = capture.samples
    if samples.dtype.kind == "u" and samples.itemsize <= 2:
        return 0.0, 65535.0 if capture.saturation_level is None else float(samples.max())
    return float(samples.min()), float(samples.max())


def source_gpu(capture: Capture) -> int | None:
    """The number of the GPU that the samples came from; None if they were on the host."""
    return vars(capture)["_gpu"]


def check_sample_shape(shape: tuple[int, ...], sensor: Sensor) -> None:
    """Raise unless samples of this shape can have come from the sensor."""
    if len(shape) not in (4, 5) or 0 in shape:
        raise InputError(
            f"samples has shape {shape}, but must be ([frame,] frequency, step, row, column) and not empty; "
            "`tofrecon import --axes` converts other layouts"
        )
    expected = len(sensor.frequencies_hz), len(sensor.phase_steps_rad)
    if shape[-4:-2] != expected:
        raise InputError(
            f"samples of shape {shape} holds {shape[-4]} frequencies and {shape[-3]} phase steps, but "
            f"{expected[0]} frequencies and {expected[1]} steps are stated; correct them or the axis order"
        )
