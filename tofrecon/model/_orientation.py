"""Whether a calibration's images lie the same way up as a capture's, and turning them if not.

Files that do not record their `Convention` leave this open. The pixels' own offsets then settle it, since
they show in every capture as a fingerprint.
"""

import warnings
from itertools import product

import numpy as np

from tofrecon.errors import DataWarning, InputError
from tofrecon.model.camera import Camera
from tofrecon.model.capture import Capture
from tofrecon.model.convention import Convention
from tofrecon.model.sensor import Sensor

Flips = tuple[bool, bool]

# Before conventions were recorded, one release flipped these profiles' rows and another did not.
_ROWS_CHANGED = "espros-epc660", "kinect-v2"
# And none mirrored these.
_NEVER_MIRRORED = ("kinect-v2",)
# About so many pixels are compared, and an orientation must win by so many standard deviations.
_SITES, _SIGMAS = 1000, 5.0
# An undecided flip does not matter if it would change the depths by less than this, as an RMS.
_NEGLIGIBLE_M = 1e-3
# The coefficients of OpenCV's distortion that change their sign with y, and with x.
_ODD = [2, 10, 11, 12], [3, 8, 9, 13]


def recorded_flips(made: Convention, wanted: Convention) -> Flips:
    """Tell from two conventions whether the rows, and the columns, run the other way."""
    if made.origin != wanted.origin:
        first, second = ("row {}, column {}".format(*each.origin) for each in (made, wanted))
        raise InputError(
            f"the calibration's images start at the stored {first}, but the capture's at {second}; "
            "import both with the same --rows and --columns"
        )
    return made.rows_flipped != wanted.rows_flipped, made.columns_mirrored != wanted.columns_mirrored


def found_flips(made: Convention | None, capture: Capture, sensor: Sensor, has_lens: bool) -> Flips:
    """Find the flips where calibration or capture has no convention. `sensor` is the calibration's."""
    rows, columns = _shown_flips(capture.frame(0), sensor)
    known = capture.convention or made or Convention()
    was_mirrored = known.columns_mirrored and known.profile in _NEVER_MIRRORED
    if made:
        may_be_flipped = rows is None and known.profile in _ROWS_CHANGED, columns is None and was_mirrored
        subject, remedy = "capture", "import the vendor's files again"
    else:
        # The release that did not flip the rows stored no lens.
        may_be_flipped = (
            rows is None and known.profile in _ROWS_CHANGED and known.rows_flipped and not has_lens,
            False,
        )
        subject, remedy = "calibration", "if release 6ca9950 made it, import with --no-flip-rows"
    if any(may_be_flipped):
        offsets = sensor.phase_offset_rad
        change = np.angle(np.exp(1j * (offsets - flipped_image(offsets, may_be_flipped))))
        if (harm_m := np.sqrt(np.mean((change.T / sensor.wavenumbers) ** 2))) > _NEGLIGIBLE_M:
            warnings.warn(
                f"the {subject} does not record its orientation, nor do the samples show it. If it is upside "
                f"down or mirrored, depth is off by {1e3 * harm_m:.0f} mm; {remedy}",
                DataWarning,
                stacklevel=4,
            )
    # A capture without a convention may as well be an array in today's orientation, so it is taken as it is.
    return bool(rows), was_mirrored and not made if columns is None else columns


def flipped_image(image: np.ndarray, flips: Flips) -> np.ndarray:
    return image[..., :: -1 if flips[0] else 1, :: -1 if flips[1] else 1]


def flipped_camera(camera: Camera, shape: tuple[int, int], flips: Flips) -> Camera:
    """The lens of the flipped image, whose rays are the mirror images of the old ones."""
    matrix, signs = camera.matrix.copy(), np.ones(14)
    for axis in np.flatnonzero(flips):
        matrix[1 - axis, 2] = shape[axis] - 1 - matrix[1 - axis, 2]
        matrix[0, 1], signs[_ODD[axis]] = -matrix[0, 1], -1
    distortion = camera.distortion
    return Camera(matrix, None if distortion is None else distortion * signs[: len(distortion)])


def _shown_flips(frame: Capture, sensor: Sensor) -> tuple[bool | None, bool | None]:
    """The flips under which the offsets' second differences are the phases'; None where either fits."""
    if min(frame.shape) < 3:
        return None, None
    inner = np.subtract(frame.shape, 2)
    sites = np.unique((np.arange(_SITES) * ((5**0.5 - 1) / 2) % 1 * inner.prod()).astype(int))
    rows, columns = 1 + np.array(np.divmod(sites, inner[1]))
    # The axes are: three neighbours, down or across, and the site.
    reach = np.multiply.outer([-1, 0, 1], np.eye(2, dtype=int))[..., None]
    rows, columns = rows + reach[:, 0], columns + reach[:, 1]

    def bends(phases: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.sin(phases[:, 0] - 2 * phases[:, 1] + phases[:, 2], dtype=np.float32))

    def is_clear(votes: np.ndarray) -> bool:
        return bool(votes.sum() > _SIGMAS * np.linalg.norm(votes))

    with np.errstate(invalid="ignore"):
        if frame.depth_image is None:
            measured = bends(np.angle(sensor.phasors(frame.samples[..., rows, columns])))
        else:
            measured = bends(np.multiply.outer(sensor.wavenumbers, frame.depth_image.depth_m[rows, columns]))
    # With signs alone, no edge or dark region outvotes the rest. The frequencies share the scene, and a vote.
    votes = {
        (a, b): np.sign(
            measured * bends(flipped_image(sensor.phase_offset_rad, (a, b))[:, rows, columns])
        ).sum(0)
        for a, b in product((False, True), repeat=2)
    }
    down, across = best = max(votes, key=lambda flips: votes[flips].sum())
    if not is_clear(votes[best]):
        return None, None
    return (
        down if is_clear(votes[best] - votes[not down, across]) else None,
        across if is_clear(votes[best] - votes[down, not across]) else None,
    )
