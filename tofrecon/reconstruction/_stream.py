"""Reconstructing frames as a camera delivers them.

`Stream` checks and copies each frame, applies the calibration, and leaves the rest to `_video.py`.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tofrecon.errors import InputError
from tofrecon.model import Calibration, Capture, DepthImage, Result, Sensor
from tofrecon.model.capture import PER_FRAME_FIELDS
from tofrecon.model.effects import Effect
from tofrecon.reconstruction._precompile import precompile
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction._video import Video, is_blank
from tofrecon.reconstruction.damage.report import DamageReport, warn_if_damaged


class Stream:
    """Takes one frame's samples at a time and returns its result, the same as in a recording of them.

        stream = Stream(Sensor([80e6, 60e6]), temporal=True)
        depth = stream.push(samples).depth

    It keeps no reference to the samples, so their buffer may be reused. One thread at a time may use it.

    Args:
        source: the sensor, or a capture whose description (sensor, lens, saturation level, range and so on)
            holds for all frames. Its samples are not used.
        calibration: applied to each frame, at that frame's temperature.

    The other arguments are those of `reconstruct`.
    """

    def __init__(
        self,
        source: Sensor | Capture,
        *,
        calibration: Calibration | None = None,
        method: str = "auto",
        upsample: int | None = None,
        depth_range_m: tuple[float, float] | None = None,
        alpha: float | None = None,
        smoothness: float = 1.0,
        device: str = "auto",
        multipath: str = "auto",
        self_calibrate: str = "auto",
        motion: str = "auto",
        exposure_times: ArrayLike | None = None,
        temporal: bool = False,
        fast: bool = False,
        penalty: str = "tv",
        effects: Sequence[Effect] = (),
    ) -> None:
        if not isinstance(source, Sensor | Capture):
            raise InputError(
                f"a stream needs a Sensor or a Capture, not a {type(source).__name__}; "
                "for example, Stream(Sensor([80e6, 60e6]))"
            )
        if not isinstance(calibration, Calibration | None):
            raise InputError(
                f"the calibration is a {type(calibration).__name__}; load it with read_calibration"
            )
        self._settings = Settings.among(locals())
        self._source = source.frame(0) if isinstance(source, Capture) else source
        self._calibration, self._device = calibration, device
        self.reset()

    def reset(self) -> None:
        """Forget all frames so far, as after a change of the camera's settings. A cut needs no reset."""
        self._video = Video(self._settings, self._device)
        self._damage, self._count = DamageReport(), 0
        self._is_precompiled = False
        self._shape: tuple[int, int] | None = None

    def push(
        self,
        samples: np.ndarray | DepthImage,
        *,
        timestamp_s: float | None = None,
        temperature_c: float | None = None,
    ) -> Result:
        """The result of the next frame's samples, (F, N, H, W). Without any signal, its depth is NaN.

        The first frame with each kind of damage gives a warning, and each has `damage` in its parameters.
        A stream whose source is a depth camera's capture takes a `DepthImage` in their place.
        """
        fields: dict[str, Any] = dict.fromkeys(("ground_truth_m", *PER_FRAME_FIELDS))
        fields |= {"timestamps_s": timestamp_s, "temperature_c": temperature_c}
        frame = self._frame(samples, fields)
        if self._shape not in (None, frame.shape):
            raise InputError(
                f"this frame has {frame.shape[1]}×{frame.shape[0]} pixels, unlike those before it; "
                "call reset() after changing the camera's settings"
            )
        if self._calibration is not None:
            frame = self._calibration.apply(frame)
        if not (self._is_precompiled or is_blank(frame)):
            precompile(frame, self._settings, self._device)
            self._is_precompiled = True
        task = self._video.task(frame)
        self._shape, number, self._count = frame.shape, self._count, self._count + 1
        result = task.result(self._settings, self._device)
        if self._damage.add([number], result.parameters):
            warn_if_damaged(result.parameters, [number])
        return result

    def _frame(self, samples: np.ndarray | DepthImage, fields: dict[str, Any]) -> Capture:
        """Build a capture from a copy of the samples, since a keyframe is fitted while later frames go by."""
        source = self._source
        if isinstance(source, Capture) and source.depth_image is not None:
            if not isinstance(samples, DepthImage) or samples.depth_m.ndim != 2:
                raise InputError("this stream's source is a depth camera; give one frame's DepthImage")
            return source.with_depth(
                replace(deepcopy(samples), has_frequency=source.depth_image.has_frequency), **fields
            )
        if isinstance(samples, DepthImage):
            raise InputError("for depth images, start the stream from Capture.of_depth(image)")
        if np.ndim(samples) != 4:
            raise InputError(
                f"the samples have shape {np.shape(samples)}; give one frame, (frequency, step, row, column)"
            )
        if isinstance(source, Sensor):
            frame = Capture(samples, source, **fields)
        else:
            frame = replace(source, samples=samples, **fields)
        return replace(frame, samples=frame.samples.copy())
