"""The five links of a scenario, traced draw by draw."""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex

from twin.channels.intake import SceneDescription
from twin.channels.placement import named, place
from twin.channels.tracing import checks, world
from twin.channels.tracing.arrays import Array
from twin.channels.tracing.links import Link, trace
from twin.channels.tracing.rays import Tracer
from twin.channels.tracing.render import render
from twin.channels.view import SceneView
from twin.model import Channels, Site
from twin.notes import Notes
from twin.progress import track
from twin.scenario import Scenario

NARROWBAND = 0.1
"""A delay spread above this share of a symbol is reported."""

Links = dict[str, dict[int, Link]]
"""By array, then by user, with the target after the last user."""


class TracedSource:
    """Channels from Sionna RT. Links whose two ends stay put are traced once."""

    backend = "raytracing"

    def __init__(self, scenario: Scenario, description: SceneDescription, notes: Notes) -> None:
        settings, geometry = scenario.scene, scenario.geometry()
        assert settings and geometry and geometry.bs_axes is not None
        self.scenario, self.notes, self.digest = scenario, notes, description.digest
        self.world = world.load(description, scenario.frequency_hz, notes)
        if "up" not in settings.model_fields_set and checks.lies_on_its_side(self.world):
            notes.add(
                f'{description.files[0].name} seems to lie on its side, as a Y-up export does. Set scene.up = "y" '
                'to stand it up, or "z" if it is right as it is.'
            )
        if settings.scattering and not any(material.scattering for material in self.world.materials.values()):
            notes.add("scene.scattering is on, but no material scatters. Give one `scattering` in [scene.materials].")
        self.tracer = Tracer(self.world, settings, scenario.seed, notes)
        pattern = "iso" if scenario.bs.element == "isotropic" else scenario.bs.element
        self.arrays = {"bs": Array(geometry.bs_elements, (1, scenario.bs.antennas), geometry.bs_axes, pattern)}
        if scenario.ris and geometry.ris_axes is not None:
            ratio = 4 * np.pi * float(np.prod(scenario.ris_pitch_m)) / scenario.wavelength_m**2
            cosine = ratio if scenario.ris.element == "cosine" else None
            self.arrays["ris"] = Array(geometry.ris_elements, scenario.ris.shape, geometry.ris_axes, "iso", cosine)
        for name, array in self.arrays.items():
            self.arrays[name] = array = replace(array, standoff_m=checks.standoff(self.world, array, name, notes))
            checks.check_position(self.world, array.lifted(array.centre), name, True, notes)
        devices = *scenario.each_user, scenario.target
        self._fixed = {number: np.array(device.position) for number, device in enumerate(devices) if device.position}
        self._carrier = np.array([scenario.frequency_hz])
        self._kept: dict[bytes, tuple[Link | None, Links]] = {}

    def _to_points(self, points: dict[int, np.ndarray], frequencies: np.ndarray) -> Links:
        ends, links = [Array(point[None]) for point in points.values()], {}
        with track("Tracing", len(self.arrays)) as advance:
            for name, array in self.arrays.items():
                links[name] = dict(zip(points, trace(self.tracer, array, ends, frequencies), strict=True))
                advance(1)
        return links

    def _links(self, site: Site, frequencies: np.ndarray, moved: bool) -> tuple[Link | None, dict[str, list[Link]]]:
        for name, point in named(site).items():
            checks.check_position(self.world, point, name, False, self.notes)
        if (key := frequencies.tobytes()) not in self._kept:
            surface = [self.arrays["ris"]] if "ris" in self.arrays else []
            between = next(iter(trace(self.tracer, self.arrays["bs"], surface, frequencies)), None)
            self._kept = {k: kept for k, kept in self._kept.items() if k == self._carrier.tobytes()}
            self._kept[key] = between, self._to_points(self._fixed, frequencies)
        between, kept = self._kept[key]
        points = dict(enumerate(named(site).values()))
        fresh = self._to_points({n: point for n, point in points.items() if moved or n not in self._fixed}, frequencies)
        return between, {name: [(kept[name] | fresh[name])[number] for number in points] for name in self.arrays}

    def _channels(self, site: Site, frequencies: np.ndarray, moved: bool) -> list[Channels]:
        between, links = self._links(site, frequencies, moved)
        users, antennas = len(site.users), self.scenario.bs.antennas
        labelled = [(between.paths("bs_ris"), between)] if between else []
        for name, found in links.items():
            labelled += [(link.paths(f"{name}_user", user), link) for user, link in enumerate(found[:-1])]
            labelled.append((found[-1].paths(f"{name}_target"), found[-1]))
        for paths, link in labelled:
            if not link.matrix.any():
                self.notes.add(f"Link {paths.name} has no path, so it is zero.")
            if paths.delay_spread_s * self.scenario.bandwidth_hz > NARROWBAND:
                self.notes.add(
                    f"Link {paths.name} has a delay spread of {paths.delay_spread_s * 1e9:.0f} ns, which is not small "
                    f"against a symbol of {1e9 / self.scenario.bandwidth_hz:.0f} ns, and the model is flat. "
                    "impairments.wideband shows what that costs.",
                    f"{paths.name} spread",
                )
        site = replace(site, paths=tuple(paths for paths, _ in labelled))
        rows = {name: np.concatenate([link.matrix for link in found], axis=1) for name, found in links.items()}
        direct, reflected = rows["bs"], rows.get("ris", np.empty((len(frequencies), users + 1, 0)))
        bs_ris = between.matrix if between else np.empty((len(frequencies), 0, antennas))
        return [
            Channels(d[:-1], r[:-1], g, d[-1], r[-1], site) for d, r, g in zip(direct, reflected, bs_ris, strict=True)
        ]

    def draw(self, index: int) -> Channels:
        """The channels of one draw, with its paths."""
        return self.at(place(self.scenario, index, self.notes), moved=False)

    def at(self, site: Site, *, moved: bool) -> Channels:
        """The channels at a draw's positions; with `moved`, at any positions."""
        return self._channels(site, self._carrier, moved)[0]

    def spectrum(self, site: Site, offsets_hz: np.ndarray, *, moved: bool) -> list[Channels]:
        """The same at frequencies around the carrier: the same paths, each with its own delay."""
        return self._channels(site, self._carrier + offsets_hz, moved)

    def clutter(self) -> Complex[np.ndarray, "antennas antennas"]:
        """What the scene itself returns from the base station's antennas to them."""
        return trace(self.tracer, self.arrays["bs"], [self.arrays["bs"]], self._carrier, echo=True)[0].matrix[0]

    def view(self, site: Site) -> SceneView:
        """The scene around a draw's devices."""
        points = np.vstack([*(array.lifted(array.centre) for array in self.arrays.values()), site.users, site.target])
        rendering = render(self.world, points) if self.world.meshes else None
        return SceneView(self.world.bounds, self.world.materials, self.world.triangles(), rendering)
