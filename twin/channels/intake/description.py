"""What a scene file asks for: its shapes, their meshes and their materials, all found and checked."""

import hashlib
import importlib.util
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float

from twin import limits
from twin.channels.intake import materials
from twin.channels.intake.materials import Material
from twin.channels.intake.meshes import MeshFinder, check_ply
from twin.channels.intake.xml import SceneXml, setting, to_world
from twin.errors import DependencyError, InputError, suggest
from twin.files import explain
from twin.notes import Notes
from twin.scenario import Scenario

_FROM_FILE = ("ply", "obj", "serialized")
_BUILT_IN = ("rectangle", "cube")
_Y_UP_TO_Z_UP = np.array([[1.0, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])


@dataclass(frozen=True, eq=False)
class Shape:
    """A Mitsuba shape of one material. `part` picks one mesh from a serialized file."""

    kind: str
    file: Path | None
    part: int
    to_world: Float[np.ndarray, "4 4"]
    material: str


@dataclass(frozen=True, eq=False)
class SceneDescription:
    """`files` are all that the scene is read from, the main one first, and `digest` is their SHA-256."""

    shapes: tuple[Shape, ...]
    materials: dict[str, Material]
    files: tuple[Path, ...]
    digest: str


def _locate(scenario: Scenario, name: str) -> Path:
    if name.lower().startswith("sionna:"):
        package = importlib.util.find_spec("sionna")
        folders = package.submodule_search_locations if package else None
        known = {xml.stem: xml for folder in folders or () for xml in sorted(Path(folder).glob("rt/scenes/*/*.xml"))}
        if not known:
            raise DependencyError("Sionna RT is not installed. Run: pip install 'sionna-rt>=2.2,<2.3'")
        short = name.partition(":")[2].strip().lower()
        if short not in known:
            raise InputError(f"{scenario.source}: scene.file: Sionna has no '{short}'. {suggest(short, known)}")
        return known[short]
    path = MeshFinder().find(name, scenario.source.parent)
    if path is None:
        raise InputError(
            f"{scenario.source}: scene.file '{name}' was not found. Give a path from the scenario's folder, "
            '"sionna:NAME" or "empty".'
        )
    if path.suffix.lower() not in (".xml", ".ply", ".obj"):
        raise InputError(f"{scenario.source}: scene.file '{name}' is not Mitsuba XML, PLY or OBJ. Export it as one.")
    return path


class _Reader:
    """Collects the shapes of an XML scene, and everything that is wrong with their paths."""

    def __init__(self, path: Path) -> None:
        self.path, self.xml, self.finder = path, SceneXml(path), MeshFinder()
        self.named = {element.get("id"): element for element, _ in self.xml.children}
        self.used: dict[str, Element | None] = {}
        self.missing: dict[str, None] = {}
        self.repaired: dict[str, Path] = {}

    def _material(self, shape: Element) -> str:
        name, bsdf = materials.UNNAMED, shape.find("bsdf")
        if bsdf is not None:
            name = bsdf.get("id") or setting(bsdf, "type") or name
            if self.used.get(name, bsdf) is not bsdf and bsdf.get("type", "").endswith("radio-material"):
                name = f"{name}.{len(self.used):03}"
            elif not bsdf.get("id") and bsdf.get("type") == "radio-material":
                name = f"inline.{len(self.used):03}"
        for reference in shape.findall("ref"):
            if reference.get("name", "bsdf") == "bsdf":
                name = reference.get("id", "")
                bsdf = self.named.get(name)
        self.used[name] = bsdf
        return name

    def _mesh(self, shape: Element, file: Path) -> Path | None:
        written = setting(shape, "filename") or "(a shape with no filename)"
        found = self.finder.find(written, file.parent) or self.finder.find(written, self.path.parent)
        if found is None:
            self.missing[written] = None
        elif found not in (file.parent / written, self.path.parent / written):
            self.repaired[written] = found
        return found

    def shapes(self, shape: Element, file: Path, outer: np.ndarray | None = None) -> Iterator[Shape]:
        """The shape itself, or those of the group that it is an instance of."""
        kind, label = shape.get("type", ""), f"{file}: shape '{shape.get('id', '')}'"
        matrix = to_world(shape, file) if outer is None else outer @ to_world(shape, file)
        if kind == "instance" and outer is None:
            group = self.named.get(next((reference.get("id") for reference in shape.findall("ref")), ""))
            if group is None or group.get("type") != "shapegroup":
                raise InputError(f"{label} is an instance of no shapegroup. Export the scene again.")
            for member in group.findall("shape"):
                yield from self.shapes(member, file, matrix)
        elif kind == "merge" and outer is None:
            for member in shape.findall("shape"):
                yield from self.shapes(member, file, matrix)
        elif kind in (*_FROM_FILE, *_BUILT_IN):
            mesh, part = (self._mesh(shape, file) if kind in _FROM_FILE else None, setting(shape, "shape_index") or "")
            yield Shape(kind, mesh, int(part[:9]) if part.isdecimal() else 0, matrix, self._material(shape))
        elif kind != "shapegroup":
            raise InputError(f"{label} is of type '{kind}', which cannot be traced. Export it as a triangle mesh.")

    def read(self, notes: Notes) -> list[Shape]:
        """Every shape, once all the meshes have been found."""
        found = (s for element, file in self.xml.children if element.tag == "shape" for s in self.shapes(element, file))
        shapes = list(islice(found, limits.SCENE_SHAPES + 1))
        if not 1 <= len(shapes) <= limits.SCENE_SHAPES:
            cure = 'For free space set scene.file = "empty".' if not shapes else "Join those of one material."
            raise InputError(f"{self.path}: must have from 1 to {limits.SCENE_SHAPES} shapes. {cure}")
        if self.missing:
            listed = "".join(f"\n  {name}" for name in self.missing)
            raise InputError(f"{self.path}: these meshes are missing. Put them there, or export again:{listed}")
        if self.repaired:
            written, file = next(iter(self.repaired.items()))
            notes.add(
                f"{self.path.name}: {len(self.repaired)} mesh paths were matched despite their slashes, letter "
                f"case, accents or folder, such as '{written}' to {file.name}."
            )
        idle = [name for name, element in self.named.items() if element.tag == "bsdf" and name not in self.used]
        if idle:
            notes.add(f"{self.path.name}: no shape uses {', '.join(map(repr, idle))}, so that is left out.")
        return shapes


def _digest(files: tuple[Path, ...]) -> str:
    digest = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def describe(scenario: Scenario, notes: Notes) -> SceneDescription:
    """Read the scenario's scene as far as can be done without the tracer, with `up` and `scale` applied."""
    settings = scenario.scene
    if settings is None or settings.file.strip().lower() == "empty":
        return SceneDescription((), {}, (), _digest(()))
    path = _locate(scenario, settings.file)
    if path.suffix.lower() == ".xml":
        reader = _Reader(path)
        shapes, used, texts = reader.read(notes), reader.used, reader.xml.files
    else:
        shapes = [Shape(path.suffix.lower()[1:], path, 0, np.eye(4), materials.UNNAMED)]
        used, texts = {materials.UNNAMED: None}, []
    resolved = materials.resolve(used, settings, path, scenario.source, notes)
    files = tuple(dict.fromkeys([*texts, *(shape.file for shape in shapes if shape.file)]))
    try:
        if sum(file.stat().st_size for file in files) > limits.SCENE_MESH_BYTES:
            raise InputError(f"{path}: its meshes are past {limits.SCENE_MESH_BYTES // 2**30} GiB. Simplify them.")
        for file in {shape.file for shape in shapes if shape.file and shape.kind == "ply"}:
            check_ply(file)
        digest = _digest(files)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({explain(error)}). Check its permissions.") from None
    mend = np.diag([settings.scale] * 3 + [1.0]) @ (_Y_UP_TO_Z_UP if settings.up == "y" else np.eye(4))
    mended = tuple(replace(shape, to_world=mend @ shape.to_world) for shape in shapes)
    return SceneDescription(mended, resolved, files, digest)
