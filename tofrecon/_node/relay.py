"""From a camera's newest frame to the messages of an exported bag."""

import time
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from tofrecon._compute.devices import backend_for
from tofrecon._node.camera import CameraChanged, LiveCamera, is_lens
from tofrecon._node.inbox import Arrival, Inbox, newest_frame
from tofrecon.errors import DataWarning, InputError
from tofrecon.io import SensorProfile, check_capture, read_lens
from tofrecon.io._export_filter import PixelFilter
from tofrecon.io._export_view import ExportView
from tofrecon.io._files import PathLike, require_file
from tofrecon.io._ros.drivers import driver_named
from tofrecon.io._ros.images import stamp_ns
from tofrecon.io._ros.published import Publication
from tofrecon.io._text import printable
from tofrecon.model import Calibration, Capture, Result
from tofrecon.reconstruction import Stream
from tofrecon.reconstruction._settings import Settings
from tofrecon.recording._task import ideal_wall

_REPORT_NS, _RETRY_NS = 5_000_000_000, 500_000_000


@dataclass(frozen=True)
class Options:
    """The node's options: an import's profile, a `Stream`'s keyword arguments, and an export's filter."""

    profile: SensorProfile
    settings: Mapping[str, Any]
    pixels: PixelFilter
    lens: PathLike | None = None
    calibration: Calibration | None = None
    rectify: bool = False
    frame_id: str | None = None

    def __post_init__(self) -> None:
        """Refuse now what would fail with any camera."""
        Settings.among(self.settings)
        backend_for(self.settings.get("device", "auto"))
        if self.profile.driver:
            driver_named(self.profile.driver)
        if self.lens:
            require_file(self.lens)


class Outlet(Protocol):
    """Where the results and the log go."""

    def wanted(self) -> Collection[str]:
        """The topics of an exported bag that have a subscriber."""

    def make(self, kind: str, /, **fields: Any) -> Any:
        """A message, for a `Publication`."""

    def publish(self, messages: Mapping[str, Any]) -> None:
        """Send the messages of one frame, by topic."""

    def inform(self, line: str) -> None:
        """Add a line to the log."""


class Relay:
    """Finds the camera in the inbox, and publishes the result of its newest frame.

    Whatever is wrong with the camera gives a warning, since that may pass.
    """

    def __init__(
        self,
        inbox: Inbox,
        options: Options,
        outlet: Outlet,
        clock_ns: Callable[[], int] = time.monotonic_ns,
    ) -> None:
        self._inbox, self._options, self._profile = inbox, options, options.profile
        self._outlet, self._clock_ns = outlet, clock_ns
        self._camera: LiveCamera | None = None
        self._export: tuple[ExportView, Publication] | None = None
        self._taken: int | None = None
        self._has_published = False
        self._delays_ns: list[int] = []
        self._dropped = self._bad = 0
        self._reported_ns = self._retry_ns = clock_ns()

    def step(self) -> None:
        """Do what is due, which is one frame at most. An `InputError` means that the options are at fault."""
        now_ns = self._clock_ns()
        if self._camera is None and now_ns >= self._retry_ns and self._inbox.has_settled(now_ns):
            self._retry_ns = now_ns + _RETRY_NS
            try:
                self._find_camera()
            except InputError as error:
                _warn(f"waiting, as {error}".replace("tofrecon import --topics", "tofrecon ros --topics"))
        if self._camera is not None:
            self._take_frame(self._camera)
        if self._clock_ns() - self._reported_ns >= _REPORT_NS:
            self.report()

    def report(self) -> None:
        """Log the rate, the delay and the drops since the last report."""
        now_ns, count = self._clock_ns(), len(self._delays_ns)
        seconds, total = max(now_ns - self._reported_ns, 1) / 1e9, count + self._dropped + self._bad
        if count:
            usual, most = np.percentile(self._delays_ns, [50, 100]) / 1e6
            rate = f"{count / seconds:.1f} frames a second, delay {usual:.0f} ms (at most {most:.0f})"
        else:
            heard = self._inbox.heard().items()
            active = ", ".join(name for name, own in heard if own[-1].time_ns > self._reported_ns)
            rate = f"no frame for {seconds:.0f} s; " + (
                f"there are messages on {printable(active)}" if active else "waiting for the camera"
            )
        self._outlet.inform(rate + f"; dropped {self._dropped} of {total}, and {self._bad} bad" * bool(total))
        self._reported_ns, self._delays_ns, self._dropped, self._bad = now_ns, [], 0, 0

    def _find_camera(self) -> None:
        options, inbox = self._options, self._inbox
        # A driver that has gone is no rival, but a CameraInfo may have been published only once.
        heard = {
            n: own for n, own in inbox.heard().items() if n in inbox.advertised or is_lens(own[-1].message)
        }
        camera = LiveCamera(heard, self._profile)
        first = camera.first
        if options.lens:
            first = replace(first, camera=read_lens(options.lens, first.shape))
        calibrated = options.calibration.apply(first) if options.calibration else first
        if calibrated.camera is None:
            raise InputError(
                f"{printable(camera.images[0])} has no lens; publish its CameraInfo, add that to --topics, "
                "or give --lens"
            )
        check_capture(calibrated)
        self._stream = Stream(first, calibration=options.calibration, **options.settings)
        self._camera, self._export = camera, None
        # After a change of its mode, another camera must not take this one's place.
        self._profile = replace(self._profile, topics=self._profile.topics or camera.images)
        inbox.follow(camera.topics)
        self._outlet.inform(f"reading {camera}")
        if not self._has_published:
            self._reported_ns = self._clock_ns()

    def _take_frame(self, camera: LiveCamera) -> None:
        heard = self._inbox.heard()
        frame = newest_frame([heard[name] for name in camera.images])
        if frame is None or (self._taken is not None and frame[0].number <= self._taken):
            return
        try:
            capture = camera.frame([arrival.message for arrival in frame], heard)
        except CameraChanged as change:
            self._outlet.inform(f"the camera has changed {change}")
            self._camera = None
            self._inbox.listen(self._clock_ns())
            return
        except InputError as error:
            self._leave_out(f"it cannot be read: {error}")
        else:
            self._relay(capture, frame[0])
        self._dropped += 0 if self._taken is None else frame[0].number - self._taken - 1
        self._taken = frame[0].number

    def _relay(self, capture: Capture, arrival: Arrival) -> None:
        options, stamp = self._options, stamp_ns(arrival.message)
        try:
            result = self._result(capture, stamp)
        except Exception as error:
            self._stream.reset()
            if not self._has_published:
                # If an ideal frame fails too, so would all: the settings or the machine are at fault.
                self._result(ideal_wall(capture), stamp)
                self._stream.reset()
            self._leave_out(f"its reconstruction failed ({type(error).__name__}: {error})")
            return
        if self._export is None:
            view = ExportView(result, result.camera, "points", options.pixels, options.rectify)
            self._export = view, Publication(view, self._outlet.make)
        view, publication = self._export
        frame_id, topics = options.frame_id or capture.frame_id, self._outlet.wanted()
        self._outlet.publish(publication.messages(view.frame(result), stamp, frame_id, topics))
        self._delays_ns.append(self._clock_ns() - arrival.time_ns)
        self._has_published = True

    def _result(self, capture: Capture, stamp: int) -> Result:
        return self._stream.push(capture.depth_image or capture.samples, timestamp_s=stamp / 1e9)

    def _leave_out(self, reason: str) -> None:
        self._bad += 1
        _warn(f"a frame is left out, as {reason}")


def _warn(problem: str) -> None:
    warnings.warn(problem, DataWarning, stacklevel=2)
