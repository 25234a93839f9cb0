"""The full calibration from views of a checkerboard."""

from collections.abc import Callable

from tofrecon._compute.blas import serial_blas
from tofrecon.calibration._fit import check_harmonic_count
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
