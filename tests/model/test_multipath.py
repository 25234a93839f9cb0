"""The gathering of indirect light, against geometry whose answer is known."""

import corner
import numpy as np
import pytest
from hypothesis import given, strategies as st

from tofrecon._compute import backend_for
from tofrecon.model.multipath import Patches, indirect_light

CPU, SHAPE, K = backend_for("cpu"), (60, 80), np.array([0.0, 1.7, 5.0])
RAYS = corner.lens(SHAPE).rays(SHAPE)


def lit(distance):
    patches = Patches.of(distance, RAYS)
    return indirect_light(CPU, patches, np.tile(patches.shading + 0j, (len(K), 1, 1)), K)


@given(st.floats(-0.5, 0.5), st.floats(-0.5, 0.5), st.floats(0.3, 9), st.floats(-0.2, 0.2))
def test_a_plane_has_its_normal_through_any_lens_and_does_not_light_itself(x, y, distance, k1):
    rays = corner.lens((15, 20), [k1, 0, 0.01, 0]).rays((15, 20))
    normal = np.array([x, y, -1]) / np.linalg.norm([x, y, 1])
    patches = Patches.of(-distance / (rays @ normal), rays)
    assert np.abs(patches.normals - normal[:, None, None]).max() < 0.03
    light = indirect_light(CPU, patches, patches.shading[None] + 0j, K[1:2])
    assert np.abs(light.matte + light.beyond).max() < 1e-3 * patches.shading.max()


def test_inside_a_sphere_every_patch_gets_the_same_light():
    # Any two patches of a sphere have the form factor A / 4πR².
    solid_angle = 4 * np.arcsin(np.sin(np.arctan(40 / 64)) * np.sin(np.arctan(30 / 64)))
    light = lit(np.full(SHAPE, 2.0))
    np.testing.assert_allclose(light.matte[0].real * 2.0**2, solid_angle / (4 * np.pi), rtol=0.06)


def test_a_corner_agrees_with_the_sum_over_its_true_walls():
    distance, points, normals = corner.walls(corner.lens(SHAPE), SHAPE)
    away = np.s_[::5, np.r_[2:34:4, 47:80:4]]
    expected = corner.arriving(points[away], normals[away], K)
    assert (np.abs(lit(distance).matte[:, *away] - expected) < 0.04 * expected[0].real).all()


def test_a_partition_blocks_the_light_between_the_walls():
    distance = corner.walls(corner.lens(SHAPE), SHAPE)[0]
    parted = distance.copy()
    parted[:, 30:50] = 1.65 / RAYS[:, 30:50, 2]
    dark = np.ones(SHAPE)
    dark[:, 30:50] = 0
    open_, blocked = (
        indirect_light(CPU, p := Patches.of(d, RAYS), (p.shading * dark)[None] + 0j, K[:1])
        .matte[0, 30, 14]
        .real
        for d in (distance, parted)
    )
    assert blocked < 0.5 * open_


def test_a_coat_shines_where_it_mirrors_the_other_wall_at_a_grazing_angle():
    floor = np.where(RAYS[..., 1] > 0, 0.6 / np.abs(RAYS[..., 1]), np.inf)
    light = lit(np.minimum(floor, 3 / RAYS[..., 2]))
    gloss = (light.glossy[0] / light.matte[0]).real
    assert gloss[48, 40] > 0.15
    assert gloss[15, 40] == pytest.approx(0, abs=0.03)
