"""A result's Z and points, against a plane whose points are known."""

import numpy as np
import pytest

from tofrecon import Capture, InputError, Result, Stream
from tofrecon.model import Camera, DepthImage

SHAPE, NORMAL, DISTANCE_M = (30, 40), np.array([0.3, -0.2, 1]), 2.0
FX, FY, CX, CY = 42.0, 38.0, 18.0, 16.5


def lens(k1=0.0):
    return Camera(Camera.pinhole(FX, FY, CX, CY).matrix, np.array([k1, 0, 0, 0]) if k1 else None)


def plane(k1=0.0, factor=1):
    """The points with NORMAL · p = DISTANCE_M. A fixed-point iteration undoes the distortion."""
    row, column = (np.indices(np.multiply(SHAPE, factor)) + 0.5) / factor - 0.5
    ideal = seen = np.dstack([(column - CX) / FX, (row - CY) / FY])
    for _ in range(50):
        ideal = seen / (1 + k1 * (ideal**2).sum(axis=-1, keepdims=True))
    rays = np.dstack([ideal, np.ones_like(row)])
    return DISTANCE_M * rays / (rays @ NORMAL)[..., None]


def result_of(depth, camera, is_z=False):
    return Result(depth, *[np.zeros(depth.shape)] * 3, "auto", camera=camera, depth_is_z=is_z)


@pytest.mark.parametrize("is_z", [False, True])
@pytest.mark.parametrize("k1", [0, -0.15, 0.2])
def test_z_and_points_lie_on_the_plane(k1, is_z):
    points = plane(k1)
    points[4, 7] = np.nan
    points = np.array([points, 1.5 * points])
    result = result_of(points[..., 2] if is_z else np.linalg.norm(points, axis=-1), lens(k1), is_z)
    for own, truth in (result, points), (result.frame(1), points[1]):
        np.testing.assert_allclose(own.z(), truth[..., 2], atol=1e-5)
        np.testing.assert_allclose(own.points(), truth, atol=1e-5)


def test_changing_the_points_changes_no_later_ones():
    result = result_of(np.linalg.norm(plane(), axis=-1), lens())
    result.points()[:], result.z()[:] = 0, 0
    np.testing.assert_allclose(result.points(), plane(), atol=1e-5)


def streamed(factor):
    image = DepthImage(plane(-0.15)[..., 2], is_z=True, amplitude=np.full(SHAPE, 500))
    return Stream(Capture.of_depth(image, camera=lens(-0.15)), upsample=factor, fast=True).push(image)


def test_upsampled_points_lie_on_the_finer_pixels_rays():
    result, truth = streamed(2), plane(-0.15, 2)
    np.testing.assert_allclose(result.points() / result.z()[..., None], truth / truth[..., 2:], atol=1e-5)


RIPPLES = pytest.mark.xfail(
    strict=True, reason="fast upsampling ripples by up to 3.6 mm on the slanted plane"
)


@pytest.mark.parametrize("factor", [1, pytest.param(2, marks=RIPPLES)])
def test_a_stream_of_z_images_gives_the_planes_points(factor):
    result = streamed(factor)
    inner = np.s_[2:-2, 2:-2]
    np.testing.assert_allclose(result.points()[inner], plane(-0.15, factor)[inner], atol=2e-3)


def test_without_a_lens_only_a_stored_z_is_known():
    z = plane()[..., 2]
    np.testing.assert_allclose(result_of(z, None, is_z=True).z(), z, atol=1e-6)
    for method in result_of(z, None).z, result_of(z, None).points, result_of(z, None, is_z=True).points:
        with pytest.raises(InputError, match="no lens"):
            method()
