"""A recording's camera estimate: self-calibration with the evidence of all its views added up.

Each update runs the fit of `effects/` on one frame, with the other views' evidence as its prior. Only the
estimate changes; no frame is corrected here.
"""

from dataclasses import replace

import numpy as np

from tofrecon.model import Capture, ForwardModel
from tofrecon.model.effects import Grid
from tofrecon.model.posterior import Posterior
from tofrecon.reconstruction._job import Job
from tofrecon.reconstruction._slices import Slices
from tofrecon.reconstruction.effects.hypotheses import widest
from tofrecon.reconstruction.effects.removal import Fitting

# Each new view keeps this share of the earlier evidence, so that the estimate follows thermal drift.
_MEMORY = 0.85
# A frame overrules the earlier ones if two cameras explain them better than one, by these log odds.
_OVERRULING = 15.0
# So does one with this many times less noise than any of them, as once the automatic exposure has settled.
_CLEARER = 5.0


class CameraEstimate:
    """The camera's effects as a recording has shown them.

    Frames of one view share their errors, so only the latest of them counts.

    Attributes:
        camera: None until a frame has been fitted.
    """

    def __init__(self) -> None:
        self.camera: ForwardModel | None = None
        self._other_views: Posterior | None = None
        self._noise_m = np.inf

    def updated(self, job: Job, frame: Capture, is_new_view: bool) -> Slices[Fitting]:
        """Add a frame's evidence and give its fit. A frame that contradicts the estimate starts a new one."""
        fitting = yield from self._under_other_views(job, frame, is_new_view).run()
        if fitting.has_prior and fitting.fit and (not fitting.fit.explains or self._is_overruled(fitting)):
            fitting = yield from fitting.afresh().run()
            if fitting.fit and fitting.fit.explains:
                self._other_views = None
        if fitting.fit and fitting.fit.explains:
            self.camera = fitting.camera()
        return fitting

    def _under_other_views(self, job: Job, frame: Capture, is_new_view: bool) -> Fitting:
        """Begin the fit of a frame, with all other views as its prior."""
        camera = self.camera
        noise_m = job.signal.typical_noise_m
        is_clearer, self._noise_m = _CLEARER * noise_m < self._noise_m, min(noise_m, self._noise_m)
        if camera is None or camera.posterior is None or is_clearer or not suits(camera, job):
            self._other_views = None
            return Fitting(job, frame, None)
        if is_new_view:
            self._other_views = camera.posterior * _MEMORY
        return Fitting(job, frame, replace(camera, posterior=self._other_views or camera.posterior * 0))

    def _is_overruled(self, fitting: Fitting) -> bool:
        """Whether the Bayes factor favours two cameras, for this frame and the other views, over one."""
        assert fitting.fit is not None
        own, others, camera = fitting.fit.posterior, self._other_views, fitting.fit.model.camera
        if own is None or others is None:
            return False
        effects = {name: effect for name, effect in camera.named.items() if name in others.sizes}
        grid, sizes = Grid(camera.sensor, camera.shape), {name: others.sizes[name] for name in effects}
        mean, root = widest([effect.priors(grid) for effect in effects.values()])
        first, second = own.on(sizes), others.on(sizes)
        apart, together = (
            sum(float(each.log_evidence(mean[None], root[None])[0]) for each in parts)
            for parts in ((first, second), (first + second,))
        )
        return apart - together > _OVERRULING


def suits(camera: ForwardModel, job: Job) -> bool:
    """Whether a job's frame has exactly this camera's resolution and frequencies."""
    return camera.shape == job.signal.shape and np.array_equal(
        camera.sensor.frequencies_hz, job.signal.sensor.frequencies_hz
    )
