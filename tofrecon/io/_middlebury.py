"""Scenes of the Middlebury stereo data sets (Scharstein et al., GCPR 2014, and the earlier sets).

With `calib.txt`, Z = baseline · f / (disparity + doffs), and the camera is `cam0`. With `dmin.txt`,
Z = 3740 · 160 mm / (value + dmin), and the camera is centred. Without either, 1 / distance is taken to be
linear in the disparity.
"""

from pathlib import Path

import numpy as np

from tofrecon.errors import InputError
from tofrecon.io._pfm import read_pfm
from tofrecon.io._scene_images import read_image, read_map
from tofrecon.io._text import read_text
from tofrecon.model.camera import Camera
from tofrecon.model.scene import Scene, stretch_interval

# Each data set's left disparity map, and the picture from the same viewpoint.
PICTURES = {
    "disp0gt.pfm": "im0.png",
    "disp0.pfm": "im0.png",
    "disp1.png": "view1.png",
    "disp2.png": "im2.png",
}

# The rig of the 2005 and 2006 sets. Their PNGs hold full-size disparities at every size.
_PNG_FOCAL_PX, _PNG_BASELINE_MM, _PNG_FULL_HEIGHT = 3740.0, 160.0, 1110
# What looks black to the eye still returns some infrared.
_DARKEST_ALBEDO = 0.05


def read_motorcycle() -> Scene:
    """The 2014 scene that ships inside scikit-image, with the calibration that its documentation states."""
    from skimage.data import stereo_motorcycle

    picture, _, disparity = stereo_motorcycle()
    camera = Camera.pinhole(994.978, 994.978, 311.193, 254.877)
    return Scene(_distance(disparity + 31.086, camera, 193.001), _albedo(picture), camera)


def read_folder(folder: Path, stretch_m: tuple[float, float] | None) -> Scene:
    """The scene in a folder; one without calibration needs `stretch_m` for its scale."""
    files = {path.name.lower(): path for path in folder.iterdir()}
    name = next((name for name in PICTURES if name in files), None)
    if name is None:
        raise InputError(
            f"{folder} holds no disp0GT.pfm, disp0.pfm, disp1.png or disp2.png; "
            "give the folder of one Middlebury scene, or a depth file"
        )
    camera = None
    if name.endswith(".pfm"):
        distance, camera = _read_calibrated(files[name], files.get("calib.txt", folder / "calib.txt"))
    else:
        stored = read_map(files[name])
        disparity = np.where(stored > 0, stored, np.nan)
        if "dmin.txt" in files:
            height, width = disparity.shape
            focal = _PNG_FOCAL_PX / max(round(_PNG_FULL_HEIGHT / height), 1)
            camera = Camera.pinhole(focal, focal, (width - 1) / 2, (height - 1) / 2)
            (offset,) = _numbers(read_text(files["dmin.txt"]), 1, str(files["dmin.txt"]))
            distance = _distance((disparity + offset) * focal / _PNG_FOCAL_PX, camera, _PNG_BASELINE_MM)
        elif stretch_m is None:
            raise InputError(
                f"{folder} has no dmin.txt, so its disparities have no scale; "
                "state the nearest and farthest distance, such as --stretch 1 3"
            )
        else:
            near, far = stretch_interval(stretch_m)
            share = Scene(disparity).stretched(1, 2).distance_m - 1
            distance = 1 / (1 / far + share * (1 / near - 1 / far))
    picture = files.get(PICTURES[name])
    albedo = None if picture is None else _albedo(read_image(picture))
    if albedo is not None and albedo.shape != distance.shape:
        raise InputError(f"{picture} and {files[name]} differ in size; take both from the same download")
    return Scene(distance, albedo, camera)


def _read_calibrated(disparity_path: Path, calib_path: Path) -> tuple[np.ndarray, Camera]:
    fields = _read_fields(calib_path)

    def numbers(key: str, count: int = 1) -> np.ndarray:
        if key not in fields:
            raise InputError(f"{calib_path} has no line '{key}=...'; it needs cam0, doffs and baseline")
        return _numbers(fields[key], count, f"{key} in {calib_path}")

    camera = Camera(numbers("cam0", 9).reshape(3, 3))
    (offset,), (baseline_mm,) = numbers("doffs"), numbers("baseline")
    if baseline_mm <= 0:
        raise InputError(f"baseline in {calib_path} is {baseline_mm:g}, but must be positive millimetres")
    disparity = read_pfm(disparity_path)
    for key, size in zip(("height", "width"), disparity.shape, strict=True):
        if key in fields and numbers(key)[0] != size:
            raise InputError(
                f"{calib_path} is for a {key} of {fields[key]}, but {disparity_path.name} has {size}; "
                "take both from the same download"
            )
    return _distance(disparity + offset, camera, baseline_mm), camera


def _read_fields(path: Path) -> dict[str, str]:
    fields: dict[str, str] = {}
    for line in read_text(path).splitlines():
        key, equals, value = (part.strip() for part in line.partition("#")[0].lower().partition("="))
        if equals and fields.setdefault(key, value) != value:
            raise InputError(f"{path} gives two different values for {key}; keep one")
    return fields


def _numbers(text: str, count: int, where: str) -> np.ndarray:
    try:
        values = np.array(text.translate(str.maketrans("[];", "   ")).split(), float)
    except ValueError:
        values = np.array([])
    if values.size != count or not np.isfinite(values).all():
        wanted = "one number" if count == 1 else f"{count} numbers separated by spaces"
        raise InputError(f"{where} is {text.strip()[:80]!r}, but must be {wanted}, with a decimal point")
    return values


def _distance(disparity_px: np.ndarray, camera: Camera, baseline_mm: float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return camera.z_to_radial(1e-3 * baseline_mm * camera.matrix[0, 0] / disparity_px.astype(float))


def _albedo(picture: np.ndarray) -> np.ndarray:
    """The albedo from a picture's red channel, which is nearest to a ToF camera's infrared."""
    red = picture[..., 0] if picture.ndim == 3 else picture
    return _DARKEST_ALBEDO + red / (np.iinfo(red.dtype).max if red.dtype.kind in "iu" else 1)
