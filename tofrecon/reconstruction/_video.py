"""What links the frames of a recording. They are prepared in order, and can then be finished in any."""

from dataclasses import dataclass

import numpy as np

from tofrecon._compute import backend_for
from tofrecon._compute.devices import use_device
from tofrecon.model import Capture, Result
from tofrecon.model.capture import source_gpu
from tofrecon.reconstruction._job import Progress
from tofrecon.reconstruction._pipeline import (
    camera_effects,
    is_lit,
    reconstruct_frame,
    stilled,
    with_settings,
)
from tofrecon.reconstruction._settings import Settings
from tofrecon.reconstruction.effects.motion.still import Still
from tofrecon.reconstruction.effects.motion.temporal import History
from tofrecon.reconstruction.effects.removal import CameraEffects
from tofrecon.reconstruction.methods.memory import require_memory


@dataclass(frozen=True, eq=False)
class Task:
    """A frame with all that it takes from the frames before it. It can be sent to another process."""

    frame: Capture | Still
    camera: CameraEffects | None = None

    @property
    def capture(self) -> Capture:
        return self.frame.capture if isinstance(self.frame, Still) else self.frame

    def result(
        self,
        settings: Settings,
        device: str,
        progress: Progress | None = None,
        start: np.ndarray | None = None,
    ) -> Result:
        factor = with_settings(self.capture, settings)[1].factor
        report = progress or (lambda done, total: None)
        with use_device(device, source_gpu(self.capture)) as backend:
            require_memory(backend, self.capture, settings.method, factor)
            return reconstruct_frame(backend, self.frame, settings, report, self.camera, start)


class Video:
    """The camera's effects, as the first lit frame shows them, and for `temporal` the samples' history.

    Neither depends on a reconstructed depth or on the device, so the same frames always give the same tasks.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._history = History() if settings.temporal else None
        self._camera: CameraEffects | None = None

    @property
    def is_learning(self) -> bool:
        """Whether the next frame may change the tasks of those after it."""
        return self._history is not None or self._lacks_camera

    @property
    def _lacks_camera(self) -> bool:
        return self._camera is None and self._settings.method == "auto"

    def task(self, frame: Capture) -> Task:
        if not self.is_learning or is_blank(frame):
            return Task(frame, self._camera)
        still = stilled(frame, self._settings)
        if self._lacks_camera and is_lit(still.capture):
            backend = backend_for("cpu")
            require_memory(backend, frame, "auto", 1)
            self._camera = camera_effects(backend, still, self._settings)
        return Task(self._history.merged(still) if self._history else still, self._camera)


def is_blank(frame: Capture) -> bool:
    """Whether no pixel changes from step to step, as in a frame that the recorder dropped."""
    samples = frame.usable_samples()
    return not (np.fmax.reduce(samples, axis=1) > np.fmin.reduce(samples, axis=1)).any()
