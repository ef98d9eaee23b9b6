"""Reflection and transmission against closed forms that share no code or formula with the tracer's."""

import numpy as np
import pytest
from scipy.constants import epsilon_0

from experiments.sionna_reference import nmse_db
from tests.channels.scenes import WAVELENGTH, traced, write_obj

K = 2 * np.pi / WAVELENGTH
SHEET = 2000 * np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)])


def relative(permittivity, conductivity):
    return permittivity - 1j * conductivity / (2 * np.pi * 3.5e9 * epsilon_0)


def slab(permittivity, thickness_m, angle, electric):
    """R and T of the tangential field, E for TE and H for TM, from a transmission line's ABCD matrix."""
    root = np.sqrt(permittivity - np.sin(angle) ** 2)
    ratio, phase = root / np.cos(angle) / (1 if electric else permittivity), K * thickness_m * root
    total = 2 * np.cos(phase) + 1j * np.sin(phase) * (ratio + 1 / ratio)
    return 1j * np.sin(phase) * (1 / ratio - ratio) / total, 2 / total


def friis(distance):
    return np.exp(-1j * K * distance) / (2 * K * distance)


def link(tmp_path, quad, material, start, ends):
    write_obj(tmp_path / "sheet.obj", [quad])
    placed = {"bs__antennas": 1, "bs__position": start, "users": [{"position": end} for end in ends], "ris": None}
    return traced(tmp_path / "sheet.obj", scene__material=material, scene__up="z", **placed).channels[0].bs_user[:, 0]


@pytest.mark.parametrize("electric", [True, False], ids=["TE", "TM"])
@pytest.mark.parametrize("constants", [(6.3, 0.02, 0.012), (5.2, 0.12, 0.2), (2.7, 0.0, 0.031)])
def test_a_slab_at_oblique_incidence(tmp_path, constants, electric):
    """An upright wall has the vertical field as TE, and a level one as TM."""
    material = dict(zip(("permittivity", "conductivity", "thickness_m"), constants, strict=True))
    angles, axes = np.radians([3, 20, 45, 60, 68, 80, 88]), [0, 2, 1] if electric else [0, 1, 2]
    ends = np.array([(5 * np.tan(angle), 0, side) for side in (3, -3) for angle in angles])
    ours = link(tmp_path, SHEET[:, axes], material, np.array([0, 0, 2])[axes], ends[:, axes]).reshape(2, -1)
    reflected, transmitted = slab(relative(*constants[:2]), constants[2], angles, electric)
    direct, unfolded = friis(np.hypot(5 * np.tan(angles), 1)), friis(5 / np.cos(angles))
    np.testing.assert_allclose((ours[0] - direct) / unfolded, reflected, atol=1e-4)
    np.testing.assert_allclose(ours[1] / unfolded, transmitted, rtol=1e-4)


def test_the_two_ray_model_and_its_fourth_power_law(tmp_path):
    ranges, (high, low) = np.geomspace(3, 1900, 30), (3.0, 0.5)
    ground = {"permittivity": 15, "conductivity": 0.3, "thickness_m": 5}
    ours = link(tmp_path, SHEET, ground, [0, 0, high], [(x, 0, low) for x in ranges])
    grazing, permittivity = np.arctan2(high + low, ranges), relative(15, 0.3)
    impedance = np.sqrt(permittivity - np.cos(grazing) ** 2) / permittivity
    fresnel = (np.sin(grazing) - impedance) / (np.sin(grazing) + impedance)
    rays = friis(np.hypot(ranges, high - low)) + fresnel * friis(np.hypot(ranges, high + low))
    assert nmse_db(ours / rays, np.ones(30)) < -70
    assert abs(ours[-1]) == pytest.approx(high * low / ranges[-1] ** 2, rel=0.03)


def test_a_ray_into_a_corner_comes_back_once(tmp_path):
    """With round coordinates it meets both faces at one point, and two orders of reflection could claim it."""
    write_obj(tmp_path / "corner.obj", [[(0, 0, -9), (x, y, -9), (x, y, 9), (0, 0, 9)] for x, y in ((20, 0), (0, 20))])
    placed = {"bs__antennas": 1, "bs__position": [2, 2, 1], "users__position": [5, 5, 1], "ris": None}
    ours = traced(tmp_path / "corner.obj", scene__material="metal", **placed).channels[0].bs_user[0, 0]
    images = friis(np.hypot(3, 3)) - 2 * friis(np.hypot(3, 7)) + friis(np.hypot(7, 7))
    assert ours == pytest.approx(images, rel=2e-3)
