"""A scene description loaded into Sionna, with one mesh for each material."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import drjit as dr
import mitsuba as mi
import numpy as np
import sionna.rt as rt
from jaxtyping import Float, Int
from sionna.rt.radio_materials.itu import ITU_MATERIALS_PROPERTIES

from twin import limits
from twin.channels.intake import SceneDescription
from twin.channels.intake.materials import Material, at_frequency
from twin.channels.scenery import Mesh, Scenery
from twin.errors import InputError
from twin.notes import Notes


@dataclass(frozen=True, eq=False)
class World:
    """Sionna works in single precision, so its scene is shifted by `origin` if it lies far from zero."""

    scene: rt.Scene
    origin: Float[np.ndarray, " 3"]
    meshes: dict[str, Mesh]
    materials: dict[str, Material]  # with the constants at the scenario's frequency
    shapes: tuple[mi.Mesh, ...]  # in the order of `meshes`

    @property
    def bounds(self) -> Float[np.ndarray, "2 3"] | None:
        """The lowest and the highest corner; None in free space."""
        return _bounds(self.meshes)

    def triangles(self) -> Float[np.ndarray, "faces 3 3"]:
        """Every face's corners."""
        return np.concatenate([np.empty((0, 3, 3)), *(vertices[faces] for vertices, faces in self.meshes.values())])

    def points(self, positions: np.ndarray) -> mi.Point3f:
        """Positions as the tracer takes them."""
        return mi.Point3f(np.ascontiguousarray((positions - self.origin).T, dtype=np.float32))

    def distances(self, origins: np.ndarray, directions: np.ndarray) -> Float[np.ndarray, " rays"]:
        """How far each ray runs before it meets a face; inf where it meets none."""
        origins, directions = np.broadcast_arrays(np.atleast_2d(origins), np.atleast_2d(directions))
        rays = mi.Ray3f(self.points(origins), mi.Vector3f(np.ascontiguousarray(directions.T, dtype=np.float32)))
        return np.broadcast_to(self.scene.mi_scene.ray_intersect_preliminary(rays).t.numpy(), len(origins))

    def cast(self, rays: Float[np.ndarray, "6 rays"]) -> tuple[Float[np.ndarray, " rays"], Int[np.ndarray, " rays"]]:
        """For origins and directions about `origin`: the distances, and the hit ones of `triangles`, or −1."""
        rays = np.ascontiguousarray(rays)
        hit = self.scene.mi_scene.ray_intersect_preliminary(mi.Ray3f(mi.Point3f(rays[:3]), mi.Vector3f(rays[3:])))
        triangle, first = dr.full(mi.Int32, -1, rays.shape[1]), 0
        for shape in self.shapes:
            triangle[hit.shape == mi.ShapePtr(shape)] = mi.Int32(hit.prim_index) + dr.opaque(mi.Int32, first)
            first += shape.face_count()
        distance = hit.t
        dr.eval(distance, triangle)
        return np.array(distance), np.array(triangle)


def _bounds(meshes: dict[str, Mesh]) -> np.ndarray | None:
    corners = [pick(vertices, axis=0) for vertices, _ in meshes.values() for pick in (np.min, np.max)]
    return np.array([np.min(corners, axis=0), np.max(corners, axis=0)]) if corners else None


def _read(kind: str, file: Path | None, part: int) -> tuple[Mesh, bool]:
    """The mesh with coincident vertices joined, without which edges do not diffract; and whether any were."""
    request: dict[str, object] = {"type": kind}
    if file:
        request |= {"filename": str(file), "face_normals": True}
    if kind == "serialized":
        request["shape_index"] = part
    level = mi.log_level()
    mi.set_log_level(mi.LogLevel.Error)
    try:
        mesh = mi.load_dict(request)
        vertices = mesh.vertex_positions_buffer().numpy().reshape(-1, 3).astype(float)
        faces = mesh.faces_buffer().numpy().reshape(-1, 3)
    except (RuntimeError, MemoryError) as error:
        reason = re.sub(r'.*": ?', "", " ".join(str(error).split()))[-200:].rstrip(".!")
        raise InputError(f"{file}: cannot be read as {kind.upper()} ({reason}). Export it with triangles.") from None
    finally:
        mi.set_log_level(level)
    if not np.isfinite(vertices).all() or faces.max(initial=0) >= max(len(vertices), 1):
        raise InputError(f"{file}: has a vertex that is missing or not a number. Export it again.")
    unique, first, inverse = np.unique(vertices, axis=0, return_index=True, return_inverse=True)
    if len(unique) == len(vertices):
        return (vertices, faces), False
    return (vertices[first], inverse.ravel()[faces]), file is not None


def _meshes(description: SceneDescription, notes: Notes) -> dict[str, Mesh]:
    read = lru_cache(maxsize=None)(_read)
    parts: dict[str, list[Mesh]] = {}
    total = joined = flat = 0
    for shape in description.shapes:
        (vertices, faces), welded = read(shape.kind, shape.file, shape.part)
        if (total := total + len(faces)) > limits.SCENE_TRIANGLES:
            raise InputError(f"{description.files[0]}: is past {limits.SCENE_TRIANGLES} triangles. Simplify it.")
        vertices = vertices @ shape.to_world[:3, :3].T + shape.to_world[:3, 3]
        corners = vertices[faces]
        solid = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]).any(axis=1)
        joined, flat = joined + welded, flat + (not solid.any())
        if solid.any():
            parts.setdefault(shape.material, []).append((vertices, faces[solid]))
    if description.shapes and not parts:
        raise InputError(f"{description.files[0]}: has no faces. Export its objects as triangle meshes.")
    if joined:
        notes.add(f"{description.files[0].name}: joined doubled vertices in {joined} meshes.")
    if flat:
        notes.add(f"{description.files[0].name}: {flat} shapes have no faces with an area, and are left out.")
    meshes = {}
    for name, pieces in parts.items():
        starts = np.cumsum([0, *(len(vertices) for vertices, _ in pieces[:-1])])
        shifted = [faces + start for (_, faces), start in zip(pieces, starts, strict=True)]
        meshes[name] = np.concatenate([vertices for vertices, _ in pieces]), np.concatenate(shifted)
    return meshes


def _shape(number: int, mesh: Mesh, material: Material) -> mi.Mesh:
    properties = mi.Properties()
    properties.set_id(f"shape-{number}")
    properties["face_normals"] = True
    properties["bsdf"] = rt.RadioMaterial(
        name=f"material-{number}",
        thickness=material.thickness_m,
        relative_permittivity=material.permittivity,
        conductivity=material.conductivity,
        scattering_coefficient=material.scattering,
        xpd_coefficient=material.cross_polarisation,
        color=rt.ITURadioMaterial.ITU_MATERIAL_COLORS.get(material.itu, (0.6, 0.6, 0.55)),
    )
    shape = mi.Mesh(f"shape-{number}", len(mesh[0]), len(mesh[1]), props=properties)
    buffers = mi.traverse(shape)
    buffers["vertex_positions"] = mi.Float(mesh[0].ravel().astype(np.float32))
    buffers["faces"] = mi.UInt32(mesh[1].ravel().astype(np.uint32))
    buffers.update()
    return shape


def read(description: SceneDescription, frequency_hz: float, notes: Notes, *, hold: bool = False) -> Scenery:
    """The scene's meshes, and its materials at this frequency. `hold` is for `at_frequency`."""
    meshes = _meshes(description, notes)
    materials = {
        name: at_frequency(description.materials[name], ITU_MATERIALS_PROPERTIES, frequency_hz, notes, hold=hold)
        for name in meshes
    }
    return Scenery(meshes, materials, description.files[0].name if description.files else "", description.digest)


def build(scenery: Scenery, frequency_hz: float) -> World:
    """Sionna's scene. Its materials are constants, so Sionna's range checks never run."""
    bounds = _bounds(scenery.meshes)
    far = bounds is not None and np.abs(bounds.mean(axis=0)).max() > max(np.ptp(bounds, axis=0).max(), 100.0)
    origin = np.round(bounds.mean(axis=0)) if bounds is not None and far else np.zeros(3)
    shapes = {
        f"shape-{number}": _shape(number, (vertices - origin, faces), scenery.materials[name])
        for number, (name, (vertices, faces)) in enumerate(scenery.meshes.items())
    }
    scene = rt.Scene(mi.load_dict({"type": "scene", **shapes}, optimize=False))
    scene.frequency = frequency_hz
    return World(scene, origin, scenery.meshes, scenery.materials, tuple(shapes.values()))
