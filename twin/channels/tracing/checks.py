"""Noticing a scene that lies on its side, and devices that are not where their owner thinks."""

import numpy as np
from jaxtyping import Float

from twin.channels.tracing.arrays import Array
from twin.channels.tracing.world import World
from twin.notes import Notes

CLEARANCE_M = 0.02
"""Sionna drops any path with a piece under 1 cm, so rays start at least this far from a wall."""

SUNK_M = 0.05
"""An array no deeper than this behind a face is taken to hang on it."""


def _signs_of_up(triangles: np.ndarray, bounds: np.ndarray, axis: int) -> float:
    """How well an axis serves as up: its share of level or upright faces, plus its lowest level's cover."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0]) / 2
    areas, extent = np.linalg.norm(normals, axis=1), np.ptp(bounds, axis=0)
    tilt = np.abs(normals[:, axis]) / areas
    low = triangles[:, :, axis].max(axis=1) <= bounds[0, axis] + 0.1 * extent[axis]
    cover = areas[low & (tilt > 0.9)].sum() / max(np.prod(np.delete(extent, axis)), 1e-12)
    return float(areas[(tilt < 0.02) | (tilt > 0.98)].sum() / areas.sum() + min(cover, 1.0))


def lies_on_its_side(world: World) -> bool:
    """Whether the scene is flattest along y, and its ground and walls suit y at least as well as z."""
    bounds = world.bounds
    if bounds is None:
        return False
    x, y, z = np.ptp(bounds, axis=0)
    triangles = world.triangles()
    suits_y, suits_z = (_signs_of_up(triangles, bounds, axis) for axis in (1, 2))
    return bool((y < 0.8 * min(x, z) and suits_y >= suits_z - 0.05) or (y < z and suits_y > suits_z + 0.5))


def standoff(world: World, array: Array, name: str, notes: Notes) -> float:
    """How far in front of an array its rays must start to clear the wall that it hangs on."""
    if not world.meshes:
        return 0.0
    reach = SUNK_M + 1e-3
    heights = reach - world.distances(array.probes() + reach * array.axes[0], -array.axes[0])
    highest = float(heights.max())
    if highest < -CLEARANCE_M:
        return 0.0
    if highest > 1e-3:
        notes.add(f"{name} is {100 * highest:.1f} cm behind a face of the scene, and is taken to hang on it.")
    return highest + CLEARANCE_M + 1e-6


def check_position(world: World, position: Float[np.ndarray, " 3"], name: str, mounted: bool, notes: Notes) -> None:
    """Report a device far outside the scene, under its ground, or touching a face."""
    bounds = world.bounds
    if bounds is None:
        return
    low, high = (np.round(corner, 1).tolist() for corner in bounds)
    where = f"{name} at {np.round(position, 2).tolist()}"
    if np.linalg.norm(position - np.clip(position, *bounds)) > np.linalg.norm(np.ptp(bounds, axis=0)) / 2:
        notes.add(
            f"{where} is far outside the scene, which runs from {low} to {high}. Check its position, and "
            "scene.scale if the scene is not in metres.",
            f"{name} outside",
        )
    axes = np.vstack([np.eye(3), -np.eye(3)])
    distances = world.distances(position - 1e-3 * axes, axes) - 1e-3
    above, below = distances[2], distances[5]
    if np.isinf(below) and 1e-3 < above < np.inf:
        notes.add(f"{where} is {above:.2f} m under the scene's ground. Raise it.", f"{name} under")
    elif not mounted and distances.min() < CLEARANCE_M / 2:
        notes.add(f"{where} touches a face of the scene, so paths are lost. Move it 2 cm away.", f"{name} touches")
