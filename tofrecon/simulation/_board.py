"""Hand-held views of a checkerboard."""

import numpy as np

from tofrecon.errors import InputError
from tofrecon.model import Camera, Capture, Downsampling, Sensor, Source
from tofrecon.model.calibration import Calibration
from tofrecon.model.checkerboard import Checkerboard
from tofrecon.simulation import _readout
from tofrecon.simulation._exposure import Exposure
from tofrecon.simulation._imperfect import dead_pixels, stated_sensor, true_sensor
from tofrecon.simulation._readout import FrameLight

_INK_ALBEDO, _WALL_ALBEDO, _ROOM_ALBEDO = 0.06, 0.6, 0.4
_MARGIN_SQUARES = 0.7
# The share of the image that the pattern spans, in the nearest view and in the farthest.
_SPANS = 0.7, 0.3
_STEEPEST_RAD, _MOST_ROLL_RAD = np.radians(35), np.radians(20)
# The room's far wall and its floor, in units of the farthest view's distance.
_ROOM_DEPTH, _FLOOR_DROP = 2.5, 0.8
_OPTICS = Downsampling(3, blur_px=1.0)
_PLACEMENTS = 40
_EXPOSURE = Exposure(amplitude_e=400)


def simulate_board_views(
    sensor: Sensor | Calibration,
    board: Checkerboard,
    camera: Camera,
    views: int = 24,
    *,
    shape: tuple[int, int] | None = None,
    panel_m: float | None = None,
    falloff: tuple[float, float] = (1.0, 0.0),
    noise: Exposure = _EXPOSURE,
    seed: int = 0,
) -> Capture:
    """Frames of a board in a room, near and far, tilted, and all over the image. They do not state the lens.

    Args:
        sensor: as in `simulate`.
        shape: the resolution, (H, W); by default that of the sensor's per-pixel offsets.
        panel_m: the board is on a panel that reaches this far beyond the pattern; by default on a wall.
        falloff: that of the `Source`.
        noise: one exposure for all views. Its amplitude is that of white at the middle distance.
    """
    rng, stated = _readout.generator(seed), stated_sensor(sensor)
    offsets = (sensor if isinstance(sensor, Sensor) else sensor.sensor).phase_offset_rad
    size = offsets.shape[1:] if shape is None else tuple(shape)
    if len(size) != 2 or min(size) < 2 or views < 1:
        raise InputError("board views need a resolution, shape=(rows, columns), and at least one view")
    if not isinstance(noise, Exposure) or not (panel_m is None or panel_m >= 0):
        raise InputError("board views need an Exposure as their noise, and a panel_m of 0 or more")
    _readout.check_sample_count(stated, views, size)
    actual, rays = true_sensor(sensor, size, None), camera.rays(size)
    fine_rays = camera.scaled(_OPTICS.factor).rays(tuple(_OPTICS.factor * side for side in size))
    filling_m = board.square_m * max(
        camera.matrix[0, 0] * (board.columns + 1) / size[1], camera.matrix[1, 1] * (board.rows + 1) / size[0]
    )
    near, far = (filling_m / span for span in _SPANS)
    light, typical = Source(None, falloff).intensity(rays), board.white_albedo / (near * far)
    room_m, room_cosine = _room(rays, far)
    room_response, fine_room_m = actual.response(room_m), _room(fine_rays, far)[0]

    frames = []
    for index, distance in enumerate(rng.permutation(np.geomspace(near, far, views))):
        pose = _pose(board, rays, distance, index, rng)
        fine_m, x, y = board.meet(fine_rays, pose)
        beyond = board.beyond(x, y)
        seen = (fine_m < fine_room_m) & (beyond * board.square_m < (np.inf if panel_m is None else panel_m))
        paper = np.where(board.is_black(x, y), _INK_ALBEDO, board.white_albedo)
        albedo = _OPTICS(seen * np.where(beyond < _MARGIN_SQUARES, paper, _WALL_ALBEDO))
        room_albedo = _ROOM_ALBEDO * _OPTICS(1.0 - seen)
        plane_m = np.fmin(board.meet(rays, pose)[0], 2 * room_m)
        front = light * albedo * np.abs(rays @ pose[:, 2]) / plane_m**2
        back = light * room_albedo * room_cosine / room_m**2
        returned = FrameLight(front * actual.response(plane_m) + back * room_response, front + back)
        exposed = _readout.exposed(returned, albedo + room_albedo, actual, noise, typical)
        frames.append(_readout.read_out(exposed, dead_pixels(sensor), noise, rng))
    return Capture(np.stack(frames), stated, saturation_level=noise.saturation_level)


def _room(rays: np.ndarray, far_m: float) -> tuple[np.ndarray, np.ndarray]:
    """The distance along each ray to a far wall or the floor, and the cosine of incidence there."""
    wall, floor = _ROOM_DEPTH * far_m / rays[..., 2], _FLOOR_DROP * far_m / np.maximum(rays[..., 1], 1e-9)
    return np.minimum(wall, floor), np.where(wall < floor, rays[..., 2], rays[..., 1])


def _pose(
    board: Checkerboard, rays: np.ndarray, distance_m: float, index: int, rng: np.random.Generator
) -> np.ndarray:
    """A randomly tilted pose of the board, as near to one of nine places as keeps the whole board in view."""
    from scipy.spatial.transform import Rotation

    towards, tilt = rng.uniform(0, 2 * np.pi), _STEEPEST_RAD * np.sqrt(rng.random())
    turn = tilt * np.cos(towards), tilt * np.sin(towards), rng.uniform(-_MOST_ROLL_RAD, _MOST_ROLL_RAD)
    rotation = Rotation.from_rotvec(turn).as_matrix()
    border = np.concatenate([rays[0], rays[-1], rays[:, 0], rays[:, -1]])
    centre, place = (np.array(rays.shape[:2]) - 1) / 2, np.subtract(divmod(index % 9, 3), 1)
    for reach in np.linspace(1, 0, _PLACEMENTS):
        row, column = (centre * (1 + reach * place)).astype(int)
        origin = distance_m * rays[row, column] - rotation @ board.corners_m.mean(axis=0)
        pose = np.column_stack([rotation, origin])
        if not (board.beyond(*board.meet(border, pose)[1:]) < _MARGIN_SQUARES / 2).any():
            break
    return pose
