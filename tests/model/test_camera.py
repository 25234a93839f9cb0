import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tofrecon import InputError
from tofrecon.model import Camera

MATRIX = np.array([[40.0, 0, 19.2], [0, 42, 15.6], [0, 0, 1]])
DISTANCES = np.random.default_rng(0).uniform(1, 5, (30, 40))


@pytest.mark.parametrize(
    "distortion",
    [
        None,
        [-0.2, 0.05, 0.002, -0.003],
        [0.1, -0.2, 0, 0, 0.09],
        [0.5, 0.1, 0.001, 0.002, 0.01, 0.8, 0.2, 0.03],
    ],
)
def test_opencv_projects_each_point_back_onto_its_pixel(distortion):
    points = Camera(MATRIX, distortion).points(DISTANCES)
    coefficients = None if distortion is None else np.array(distortion)
    pixels, _ = cv2.projectPoints(points.reshape(-1, 3), np.zeros(3), np.zeros(3), MATRIX, coefficients)
    assert_allclose(pixels.reshape(30, 40, 2), np.dstack(np.meshgrid(range(40), range(30))), atol=1e-6)
    assert_allclose(np.linalg.norm(points, axis=-1), DISTANCES)


def test_radial_distance_and_z_follow_pythagoras():
    camera = Camera.pinhole(12, 12, 0, 0)
    radial = camera.z_to_radial(np.full((2, 5, 4), 12.0))
    assert radial[1, 4, 3] == pytest.approx(13)
    assert_allclose(camera.radial_to_z(radial), 12)


@pytest.mark.parametrize("factor", [2, 3])
def test_a_block_of_finer_pixels_is_centred_on_its_coarse_pixel(factor):
    camera = Camera(MATRIX)
    fine, coarse = camera.scaled(factor).rays((3 * factor, 4 * factor)), camera.rays((3, 4))
    centres = (fine / fine[..., 2:]).reshape(3, factor, 4, factor, 3).mean(axis=(1, 3))
    assert_allclose(centres, coarse / coarse[..., 2:])
    assert_allclose(camera.scaled(factor).scaled(1 / factor).matrix, MATRIX)


@pytest.mark.parametrize(
    "arguments", [(MATRIX.T,), (np.eye(4),), (-MATRIX,), (MATRIX * np.nan,), (MATRIX, [0.1, 0.2])]
)
def test_impossible_cameras_are_refused(arguments):
    with pytest.raises(InputError):
        Camera(*arguments)
