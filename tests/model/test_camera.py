import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tofrecon import DataWarning, InputError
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
        [0.1, -0.05, 0.001, 0, 0.01, 0.2, 0, 0, 0.004, -0.002, 0.003, 0.001],
        [0.1, -0.05, 0.001, 0, 0.01, 0.2, 0, 0, 0.004, -0.002, 0.003, 0.001, 0.03, -0.05],
    ],
)
def test_opencv_projects_each_point_back_onto_its_pixel(distortion):
    points = Camera(MATRIX, distortion).points(DISTANCES)
    coefficients = None if distortion is None else np.array(distortion)
    pixels, _ = cv2.projectPoints(points.reshape(-1, 3), np.zeros(3), np.zeros(3), MATRIX, coefficients)
    assert_allclose(pixels.reshape(30, 40, 2), np.dstack(np.meshgrid(range(40), range(30))), atol=1e-6)
    assert_allclose(np.linalg.norm(points, axis=-1), DISTANCES)
    assert_allclose(Camera(MATRIX, distortion).pixels(points), pixels.reshape(30, 40, 2), atol=1e-6)


def test_points_behind_the_lens_or_its_fold_have_no_pixel():
    pixels = Camera(MATRIX, [-0.4, 0, 0, 0]).pixels(np.array([[0, 0, -1], [0.95, 0, 1], [0.9, 0, 1]]))
    assert np.isnan(pixels).all(axis=1).tolist() == [True, True, False]


@pytest.mark.parametrize(("corner_deg", "limit_rad"), [(20, 1e-8), (60, 2e-6), (75, 3e-5), (84, 5e-4)])
def test_fisheyes_have_the_rays_that_opencv_gives_them(corner_deg, limit_rad):
    corner = np.radians(corner_deg)
    for k in np.random.default_rng(corner_deg).uniform(-1, 1, (4, 4)) * [0.03, 0.005, 0.001, 0.0002]:
        focal = 25 / (corner * np.polyval([*k[::-1], 1], corner**2))
        matrix = Camera.pinhole(focal, focal, 19.5, 14.5).matrix
        rays = Camera.equidistant(matrix, k, (30, 40)).rays((30, 40)).reshape(-1, 1, 3)
        pixels, _ = cv2.fisheye.projectPoints(rays, np.zeros(3), np.zeros(3), matrix, k)
        assert (
            np.abs(pixels.reshape(30, 40, 2) - np.dstack(np.mgrid[:30, :40][::-1])).max() < limit_rad * focal
        )


def test_a_fisheye_that_sees_sideways_gets_a_warning():
    with pytest.warns(DataWarning, match="more than 85°"):
        Camera.equidistant(Camera.pinhole(15, 15, 19.5, 14.5).matrix, [0, 0, 0, 0], (30, 40))


@pytest.mark.parametrize(
    ("k1", "k2", "k3"), [(-0.3, 0.1, -0.02), (-0.4, 0, 0), (-0.6, 0.12, 0), (0.4, -0.5, 0), (-0.6, 0, 0.05)]
)
def test_only_the_pixels_beyond_a_fold_have_no_ray(k1, k2, k3):
    """Some of these models rise again farther out, where they would give a ray far off the true one."""
    radius = np.linspace(0, 3, 300_001)
    seen = radius * (1 + k1 * radius**2 + k2 * radius**4 + k3 * radius**6)
    fold = np.argmax(np.diff(seen) < 0)
    row, column = np.indices((60, 80))
    pixel = np.hypot(column - 39.5, row - 29.5) / 45
    expected = 1 / np.hypot(1, np.interp(pixel, seen[: fold + 1], radius[: fold + 1], right=np.nan))
    rays = Camera(Camera.pinhole(45, 45, 39.5, 29.5).matrix, [k1, k2, 0, 0, k3]).rays((60, 80))
    assert 0 < np.isnan(expected).mean() < 0.7
    assert_allclose(rays[..., 2], expected, atol=1e-5)


def test_a_pole_beside_a_zero_is_no_fold():
    above = np.polynomial.polynomial.polymul([1, -0.1], [1, -1 / 0.09])
    rational = Camera(MATRIX, [*above[1:], 0, 0, 0, -1 / 0.090001, 0, 0]).rays((30, 40))
    error = np.abs(rational - Camera(MATRIX, [-0.1, 0, 0, 0]).rays((30, 40))).max(axis=-1)
    assert np.mean(error < 1e-3) > 0.99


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


def test_cached_rays_belong_to_their_caller_and_to_their_lens():
    camera = Camera(MATRIX, [-0.1, 0, 0, 0])
    first = camera.rays((30, 40))
    expected, first[:] = first.copy(), 0
    np.testing.assert_array_equal(Camera(MATRIX, [-0.1, 0, 0, 0]).rays((2, 30, 40)), expected)
    assert np.abs(Camera(MATRIX, [-0.2, 0, 0, 0]).rays((30, 40)) - expected).max() > 1e-3
