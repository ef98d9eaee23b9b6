"""From the names that exporters write to ITU materials or stated constants."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

from twin.channels.intake.xml import setting
from twin.errors import InputError, suggest
from twin.notes import Notes
from twin.scenario.documents import check
from twin.scenario.scene import MaterialSettings, SceneSettings

ITU_NAMES = (
    *("asphalt_concrete", "brick", "carpet_tile", "ceiling_board", "chipboard", "clear_acrylic", "concrete"),
    *("floorboard", "glass", "marble", "medium_dry_ground", "metal", "plasterboard", "plywood", "vacuum"),
    *("very_dry_ground", "vinyl_tile", "wet_ground", "wood"),
)
"""The materials of ITU-R P.2040 that Sionna RT has, listed here so that names can be checked without it."""

UNNAMED = "(no material)"


@dataclass(frozen=True)
class Material:
    """An ITU material by name, or a relative permittivity and a conductivity in S/m."""

    itu: str | None = None
    permittivity: float = 1.0
    conductivity: float = 0.0
    thickness_m: float = 0.1
    scattering: float = 0.0
    cross_polarisation: float = 0.0


ItuTable = Mapping[str, Mapping[tuple[float, float], tuple[float, float, float, float]]]
"""By material and range of GHz, the a, b, c and d of ε = a f^b and σ = c f^d."""


def at_frequency(material: Material, table: ItuTable, frequency_hz: float, notes: Notes, *, hold: bool) -> Material:
    """The material with its constants. Outside its ranges it follows the law of the nearest one.

    A ground's law is a fit that soon runs wild, so it keeps its values at the range's end. With `hold`, all do.
    """
    if material.itu is None:
        return material
    asked, ranges = frequency_hz / 1e9, table[material.itu]
    ends = {span: min(max(asked, span[0]), span[1]) for span in ranges}
    span = min(ends, key=lambda span: abs(math.log(ends[span] / asked)))
    used, (a, b, c, d) = ends[span] if hold or material.itu.endswith("_ground") else asked, ranges[span]
    if ends[span] != asked:
        done = "its power law is extended" if used == asked else f"it takes its values at {used:g} GHz"
        notes.add(
            f"ITU {material.itu} is defined for {span[0]:g} to {span[1]:g} GHz, not {asked:g} GHz: {done}. "
            "Give your own under [scene.materials] if you have them."
        )
    return replace(material, permittivity=a * used**b, conductivity=c * used**d)


def _stem(name: str) -> str:
    """The name without what exporters add: letter case, `mat-`, `itu_` and a copy's number."""
    words = re.sub(r"[\s-]+", "_", name.strip().lower())
    return re.sub(r"^(mat_)*(itu_)?|(\.\d+|_\d{3})+$", "", words)


def _itu(name: str, source: object) -> str:
    if _stem(name) not in ITU_NAMES:
        raise InputError(f"{source}: '{name}' is not an ITU material. {suggest(_stem(name), ITU_NAMES)}")
    return _stem(name)


def _amended(material: Material | None, settings: MaterialSettings, source: object) -> Material | None:
    """What the settings make of a material. They may change only its thickness or scattering."""
    if settings.itu is not None:
        material = replace(material or Material(), itu=_itu(settings.itu, source))
    elif settings.permittivity is not None and settings.conductivity is not None:
        constants = {"permittivity": settings.permittivity, "conductivity": settings.conductivity}
        material = replace(material or Material(), itu=None, **constants)
    changes = settings.model_dump(include={"thickness_m", "scattering"}, exclude_none=True)
    return material and replace(material, **changes)


def _as_written(name: str, bsdf: Element | None, path: Path) -> tuple[Material | None, bool]:
    """The material that the scene gives, and whether its name had to be repaired for that."""
    bsdf = Element("bsdf") if bsdf is None else bsdf
    keys = {"thickness_m": "thickness", "scattering": "scattering_coefficient"}
    values: dict[str, object] = {key: setting(bsdf, theirs) for key, theirs in keys.items()}
    stated = setting(bsdf, "type") or name
    if bsdf.get("type") == "radio-material":
        values |= {"permittivity": setting(bsdf, "relative_permittivity") or 1}
        values |= {"conductivity": setting(bsdf, "conductivity") or 0}
    elif _stem(stated) in ITU_NAMES:
        values["itu"] = stated
    source = f"{path}: material '{name}'"
    material = _amended(None, check(MaterialSettings, values, source), source)
    if material and (crossed := setting(bsdf, "xpd_coefficient")):
        share = check(MaterialSettings, {"scattering": crossed}, f"{source}, xpd_coefficient").scattering
        material = replace(material, cross_polarisation=share or 0.0)
    proper = r"{}" if stated is not name else r"(mat-)?itu[_-]{}"
    return material, bool(material and material.itu and not re.fullmatch(proper.format(material.itu), stated))


def _closeness(key: str, name: str) -> int:
    """2 where a scenario's key names this very material, 1 where it names the original of this copy, else 0."""
    number = re.compile(r"(\.\d+|_\d{3})*$")
    key_copy, name_copy = (found[0] if (found := number.search(word)) else "" for word in (key, name))
    return 0 if _stem(key) != _stem(name) else 2 if key_copy == name_copy else int(not key_copy)


def resolve(
    used: dict[str, Element | None], scene: SceneSettings, path: Path, scenario: Path, notes: Notes
) -> dict[str, Material]:
    """A material for each name that a shape uses."""
    for key in scene.materials:
        if not any(_closeness(key, name) for name in used):
            raise InputError(f"{scenario}: scene.materials has '{key}', which no shape uses. {suggest(key, used)}")
    materials, unknown = {}, []
    for name, bsdf in used.items():
        material, repaired = _as_written(name, bsdf, path)
        closeness, key = max(((_closeness(key, name), key) for key in scene.materials), default=(0, ""))
        if closeness:
            material = _amended(material, scene.materials[key], f"{scenario}: scene.materials.{key}")
        elif name == UNNAMED:
            material = _amended(
                Material("concrete"), scene.material or MaterialSettings(), f"{scenario}: scene.material"
            )
            if not scene.material:
                notes.add(f"{path.name}: shapes with no material are taken as concrete. Set scene.material to choose.")
        elif material and repaired:
            notes.add(f"{path.name}: material '{name}' is read as ITU {material.itu}.")
        if material:
            materials[name] = material
        else:
            unknown.append(name)
    if unknown:
        raise InputError(
            f"{path}: unknown materials: {', '.join(map(repr, unknown))}. Map each in the scenario, as in "
            f'[scene.materials] "{unknown[0]}" = "concrete", or give it a permittivity and a conductivity. '
            f"The choices are: {', '.join(ITU_NAMES)}."
        )
    return materials
