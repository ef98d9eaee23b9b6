"""`report.html`: one page that needs no other file and no network."""

from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from twin.channels.view import SceneView, summarise
from twin.errors import InputError
from twin.report import beams, figures, scene, tables
from twin.report.style import embedded, styled
from twin.report.tables import Table, number
from twin.store import Result


@dataclass(frozen=True)
class Picture:
    """A figure's data address and its caption."""

    source: str
    caption: str


Section = tuple[str, list[Table | Picture | None]]


def _picture(figure: Figure, caption: str) -> Picture:
    return Picture(embedded(figure), caption)


def _beams(result: Result, index: int, shape: tuple[int, int]) -> Section:
    channels, design, geometry = result.channels[index], result.designs[index], result.geometry
    marks = (
        "along the straight line to each"
        if geometry and channels.site
        else "where each link is strongest, on a half-wavelength line"
    )
    caption = f"The base station's far-field pattern. Users (U), the target (T) and the surface are marked {marks}."
    items: list[Table | Picture | None] = [_picture(beams.transmit_pattern(channels, design, geometry), caption)]
    if design.reflection.any():
        caption = (
            "The surface's far-field pattern, over all streams. A beam focused in the near field looks wider here."
        )
        items.append(_picture(beams.surface_pattern(channels, design, geometry), caption))
        items.append(_picture(beams.phase_map(design, shape), "The surface's phases, seen from the front."))
    return "Beams", items


def _scene(result: Result, index: int, view: SceneView | None) -> Section:
    geometry, site = result.geometry, result.channels[index].site
    items: list[Table | Picture | None] = []
    if geometry and site and view:
        items.append(_picture(scene.plan(view, geometry, site), "From above, with each link's strongest paths."))
        if view.rendering:
            items.append(
                _picture(
                    scene.rendering(view.rendering, geometry, site),
                    "Sionna's rendering, with the same paths drawn over it.",
                )
            )
    if geometry and site and site.paths:
        items.append(tables.links(summarise(geometry, site)))
    return "Scene", [*items, tables.tracing(result), tables.materials(view) if view else None]


def _sections(result: Result, shape: tuple[int, int], view: SceneView | None) -> list[Section]:
    validation = result.validation
    assert validation
    index = tables.shown_draw(validation)
    draw, design = validation.draws[index], result.designs[index]
    agreement = _picture(
        figures.agreement(draw), "Measurement less analysis, with 95% intervals. Levels under −30 dB are left out."
    )
    schemes = _picture(figures.schemes(result), "Each scheme under the same power and the same floor.")
    search = f"The {design.solver} solver's search: {design.stop_reason}."
    search += " Early rounds may still be under the floor." if design.solver == "fast" else ""
    convergence = _picture(figures.convergence(design), search) if design.history else None
    roc = (
        _picture(figures.roc(draw), "The ROC, with 95% intervals. Thresholds that gave no false alarm have no marker.")
        if draw.radar.roc
        else None
    )
    points = (
        _picture(figures.constellations(draw), "Received constellations after equalisation.")
        if draw.users[0].bits
        else None
    )
    sections: list[Section] = [
        (
            "Agreement",
            [tables.comparison(validation), agreement, tables.loss(draw, validation.causes), tables.draws(validation)],
        ),
        ("Design", [tables.schemes(result), schemes, convergence]),
        _beams(result, index, shape),
        ("Detection", [tables.detection(draw, validation.target), roc]),
        ("Bits", [tables.bits(draw), points, tables.coded(draw)]),
        _scene(result, index, view),
    ]
    return [(title, [item for item in items if item]) for title, items in sections if any(items)]


def page(result: Result, shape: tuple[int, int], view: SceneView | None) -> str:
    """The page's HTML, for a surface of this shape. Everything that came from a user is escaped."""
    validation = result.validation
    if validation is None:
        raise InputError("a report needs a validated result. Call validate first.")
    index = tables.shown_draw(validation)
    draw, channels = validation.draws[index], result.channels[index]
    headline = [
        (number(draw.sum_rate_analytic), "bit/s/Hz sum rate"),
        (number(draw.radar.snr_bound_db), "dB radar bound"),
        ("met" if draw.radar.floor_met else "not met", f"floor of {number(draw.radar.snr_floor_db)} dB"),
    ]
    if draw.loss:
        held = "holds" if draw.loss.floor_holds else "does not hold"
        headline.append((number(draw.loss.rate_loss), f"bit/s/Hz lost when impaired; the floor {held}"))
    in_header = result.tracing and result.tracing.warning
    notes = [note for note in (*result.notes, *validation.notes) if note != in_header]
    if not result.designs[index].feasible and result.designs[index].stop_reason:
        notes.append(f"Draw {index} is infeasible: {result.designs[index].stop_reason}.")
    environment = Environment(
        loader=PackageLoader("twin.report", "."), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    with styled():
        return environment.get_template("page.html").render(
            name=Path(result.provenance.scenario_path).stem or "stored channels",
            result=result,
            validation=validation,
            answer=tables.answer(validation),
            settling=tables.settling(result),
            channels=channels,
            index=index,
            headline=headline,
            notes=notes,
            sections=_sections(result, shape, view),
        )
