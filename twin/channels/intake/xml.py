"""Mitsuba XML to one tree, with includes and defaults resolved, and the transforms that it holds."""

import re
from io import StringIO
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from twin import limits
from twin.errors import InputError
from twin.files import read_text


class SceneXml:
    """`children` are the scene's top-level elements, each with the file that holds it."""

    def __init__(self, path: Path) -> None:
        self.children: list[tuple[Element, Path]] = []
        self.files: list[Path] = []
        self._defaults: dict[str, str] = {}
        self._bytes_left = limits.SCENE_XML_BYTES
        self._read(path, ())

    def _parse(self, path: Path) -> Element:
        text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", read_text(path, limits.SCENE_XML_BYTES, declared=True))
        self._spend(len(text), path)
        depth = 0
        try:
            events = iterparse(StringIO(text), events=("start", "end"))
            for event, _ in events:
                depth += 1 if event == "start" else -1
                if depth > limits.SCENE_NESTING:
                    raise InputError(f"{path}: is nested past the limit of {limits.SCENE_NESTING}. Flatten it.")
        except DefusedXmlException:
            raise InputError(f"{path}: declares XML entities, which are not followed. Write them out.") from None
        except ParseError as error:
            raise InputError(f"{path}: is not valid XML: {error}. Export the scene again.") from None
        return events.root

    def _spend(self, size: int, path: Path) -> None:
        self._bytes_left -= size
        if self._bytes_left < 0:
            raise InputError(f"{path}: takes the XML past {limits.SCENE_XML_BYTES // 2**20} MiB. Join its shapes.")

    def _substitute(self, element: Element, path: Path) -> None:
        def value_of(found: re.Match[str]) -> str:
            value = self._defaults.get(found[1], found[0])
            self._spend(len(value), path)
            return value

        for part in element.iter():
            part.attrib = {key: re.sub(r"\$(\w+)", value_of, value) for key, value in part.attrib.items()}

    def _read(self, path: Path, including: tuple[Path, ...]) -> None:
        if path.resolve() in including:
            raise InputError(f"{path}: includes itself. Remove that <include>.")
        if len(self.files) > limits.SCENE_INCLUDES:
            raise InputError(f"{path}: is past the limit of {limits.SCENE_INCLUDES} includes. Join the files.")
        self.files.append(path)
        root = self._parse(path)
        if root.tag != "scene" and not including:
            raise InputError(f"{path}: starts with <{root.tag}>, not <scene>. Export it as a Mitsuba scene.")
        for child in root if root.tag == "scene" else [root]:
            if self._defaults:
                self._substitute(child, path)
            if child.tag == "default":
                self._defaults.setdefault(child.get("name", ""), child.get("value", ""))
            elif child.tag == "include":
                name = child.get("filename", "").replace("\\", "/")
                places = path.parent / name, self.files[0].parent / name
                self._read(next(filter(Path.is_file, places), places[0]), (*including, path.resolve()))
            else:
                self.children.append((child, path))


def setting(element: Element, name: str) -> str | None:
    """The value of the child that has this name."""
    return next((child.get("value") for child in element if child.get("name") == name), None)


def _numbers(text: str) -> np.ndarray:
    return np.array([float(word) for word in text.replace(",", " ").split()])


def _vector(step: Element, default: float) -> np.ndarray:
    if "value" in step.attrib:
        return np.broadcast_to(_numbers(step.attrib["value"]), 3)
    return np.array([float(step.get(axis, default)) for axis in "xyz"])


def _step(step: Element) -> np.ndarray:
    matrix = np.eye(4)
    if step.tag == "translate":
        matrix[:3, 3] = _vector(step, 0.0)
    elif step.tag == "scale":
        matrix[:3, :3] = np.diag(_vector(step, 1.0))
    elif step.tag == "rotate":
        from scipy.spatial.transform import Rotation

        axis = _vector(step, 0.0)
        turn = axis / (np.linalg.norm(axis) or 1.0) * float(step.attrib["angle"])
        matrix[:3, :3] = Rotation.from_rotvec(turn, degrees=True).as_matrix()
    elif step.tag == "matrix":
        values = _numbers(step.attrib["value"])
        size = 3 if values.size == 9 else 4
        matrix[:size, :size] = values.reshape(size, size)
    elif step.tag == "lookat":
        origin, target, up = (_numbers(step.attrib[key]) for key in ("origin", "target", "up"))
        axes = np.cross(up, target - origin), np.cross(target - origin, np.cross(up, target - origin))
        matrix[:3] = np.array([*(axis / np.linalg.norm(axis) for axis in (*axes, target - origin)), origin]).T
    else:
        raise ValueError(step.tag)
    return matrix


def to_world(shape: Element, path: Path) -> np.ndarray:
    """The shape's transform as a 4×4 matrix. Its steps apply in the order in which they are written."""
    matrix = np.eye(4)
    for step in shape.findall("transform/*"):
        try:
            with np.errstate(all="raise", under="ignore"):
                matrix = np.asarray_chkfinite(_step(step) @ matrix)
        except (ValueError, KeyError, FloatingPointError):
            raise InputError(
                f"{path}: shape '{shape.get('id', '')}' has a <{step.tag}> that cannot be read. Check its numbers."
            ) from None
    return matrix
