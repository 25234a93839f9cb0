"""The full calibration from views of a checkerboard."""

from collections.abc import Callable

from tofrecon._compute.blas import serial_blas
from tofrecon.calibration._harmonics import check_harmonic_count
from tofrecon.calibration._report import BoardFit
from tofrecon.errors import InputError
from tofrecon.model import Camera, Capture
from tofrecon.model.checkerboard import Checkerboard


def calibrate_from_board(
    frames: Capture,
    board: Checkerboard,
    *,
    camera: Camera | None = None,
    max_harmonics: int = 17,
    progress: Callable[[int, int], None] | None = None,
) -> BoardFit:
    """Fit the lens, the source and all that `calibrate` does to views of a board on a flat panel or wall.

    No distance need be known. What the frames state of the lens, waveforms, offsets or distances is ignored.
    It needs OpenCV, from the extra `checkerboard`.

    1. Pixels that do not follow their neighbours count as dead.
    2. OpenCV finds the corners, and each is refined to the centre of its point symmetry.
    3. A robust bundle adjustment gives the poses, and the lens with k1 k2 p1 p2 k3, and k4 to k6 if they fit
       significantly better. The print may be stretched and the paper curved. Each pixel must keep one ray.
    4. The plane grows from the pattern over all connected pixels whose phase agrees with it. The surface
       around the pattern may lie a few millimetres behind it.
    5. The lens, the poses, the square's size, the waveforms, the drift and the smooth part of the offsets are
       fitted to the corners and the plane's samples together, each under a prior. Multipath and glare may
       shift and tilt each view's plane, by an amount that the fit learns. A depth camera's offsets are
       expected to be within a centimetre or so.
    6. Each pixel's own offset comes from its views of the plane, or else from its neighbours on whatever
       smooth surface it saw.

    A view is dropped if it is blank, dark or saturated, shows no whole board, has corners that do not fit, or
    has distances that contradict its pose. Of over 60 views, the most varied are used. The stated error
    assumes that OpenCV's model suits the lens. Beyond its listed parts, it mostly comes from stray light and
    from pixels that never saw the plane.

    Args:
        frames: a sequence of about 24 views, near and far, tilted, and all over the image. They may be a
            depth camera's images, whose Z needs no lens yet.
        camera: a lens to keep, rather than to fit.
        max_harmonics: the length of the Fourier series. What the views do not show stays at its prior.
    """
    check_harmonic_count(max_harmonics)
    if frames.depth_image is not None and not frames.depth_image.has_amplitude:
        raise InputError(
            "a checkerboard does not show in depth alone; import the amplitude or infrared images too, "
            "with --components depth-amplitude"
        )
    try:
        import cv2  # noqa: F401
    except ImportError as error:
        raise InputError(
            f"finding a checkerboard needs OpenCV ({error}); run: pip install 'tofrecon[checkerboard]'"
        ) from error
    from tofrecon.calibration._board.fit import fit_board

    with serial_blas():
        return fit_board(frames, board, camera, max_harmonics, progress or (lambda done, total: None))
