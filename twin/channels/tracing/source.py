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
from twin.model import Channels, Site
from twin.notes import Notes
from twin.progress import track
from twin.scenario import Scenario

NARROWBAND = 0.1
"""A delay spread above this share of a symbol is reported."""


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
            notes.add(
                "scene.scattering is on, but no material scatters. Give one `scattering` in [scene.materials]."
            )
        self.tracer = Tracer(self.world, settings, scenario.seed, notes)
        pattern = "iso" if scenario.bs.element == "isotropic" else scenario.bs.element
        self.arrays = {
            "bs": Array(geometry.bs_elements, (1, scenario.bs.antennas), geometry.bs_axes, pattern)
        }
        if scenario.ris and geometry.ris_axes is not None:
            ratio = 4 * np.pi * float(np.prod(scenario.ris_pitch_m)) / scenario.wavelength_m**2
            cosine = ratio if scenario.ris.element == "cosine" else None
            self.arrays["ris"] = Array(
                geometry.ris_elements, scenario.ris.shape, geometry.ris_axes, "iso", cosine
            )
        for name, array in self.arrays.items():
            self.arrays[name] = array = replace(
                array, standoff_m=checks.standoff(self.world, array, name, notes)
            )
            checks.check_position(self.world, array.lifted(array.centre), name, True, notes)
        self._fixed = np.array(
            [device.position is not None for device in (*scenario.each_user, scenario.target)]
        )
        self._carrier = np.array([scenario.frequency_hz])
        self._kept: tuple[Link | None, dict[str, list[Link]]] | None = None

    def _to_points(
        self, points: np.ndarray, frequencies: np.ndarray, *, surface: bool
    ) -> tuple[Link | None, dict[str, list[Link]]]:
        """Each array's links to these points, and with `surface` the link between the arrays too."""
        ends, between, links = [Array(point[None]) for point in points], None, {}
        with track("Tracing", len(self.arrays) + surface) as advance:
            if surface and "ris" in self.arrays:
                (between,) = trace(self.tracer, self.arrays["bs"], [self.arrays["ris"]], frequencies)
                advance(1)
            for name, array in self.arrays.items():
                links[name] = trace(self.tracer, array, ends, frequencies)
                advance(1)
        return between, links

    def _links(
        self, site: Site, moved: np.ndarray, frequencies: np.ndarray
    ) -> tuple[Link | None, dict[str, list[Link]]]:
        points = np.vstack([site.users, site.target])
        for name, point in named(site).items():
            checks.check_position(self.world, point, name, False, self.notes)
        if frequencies is self._carrier and self._kept is None:
            self._kept = self._to_points(self._still, frequencies, surface=True)
        kept = (
            self._kept
            if frequencies is self._carrier
            else self._to_points(self._still, frequencies, surface=True)
        )
        assert kept
        fresh = self._to_points(points[moved], frequencies, surface=False)[1]
        links = {}
        for name in self.arrays:
            old, new = dict(zip(np.flatnonzero(self._fixed), kept[1][name], strict=True)), iter(fresh[name])
            links[name] = [next(new) if moved[number] else old[number] for number in range(len(points))]
        return kept[0], links

    @property
    def _still(self) -> np.ndarray:
        devices = *self.scenario.each_user, self.scenario.target
        return np.array([device.position for device in devices if device.position]).reshape(-1, 3)

    def _channels(self, site: Site, moved: np.ndarray, frequencies: np.ndarray) -> list[Channels]:
        between, links = self._links(site, moved, frequencies)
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
        rows = {
            name: np.concatenate([link.matrix for link in found], axis=1) for name, found in links.items()
        }
        direct, reflected = rows["bs"], rows.get("ris", np.empty((len(frequencies), users + 1, 0)))
        bs_ris = between.matrix if between else np.empty((len(frequencies), 0, antennas))
        return [
            Channels(d[:-1], r[:-1], g, d[-1], r[-1], site)
            for d, r, g in zip(direct, reflected, bs_ris, strict=True)
        ]

    def draw(self, index: int) -> Channels:
        """The channels of one draw, with its paths."""
        return self._channels(place(self.scenario, index, self.notes), ~self._fixed, self._carrier)[0]

    def at(self, site: Site) -> Channels:
        """The channels with the users and the target at other positions."""
        return self._channels(site, np.ones_like(self._fixed), self._carrier)[0]

    def spectrum(self, site: Site, offsets_hz: np.ndarray) -> list[Channels]:
        """A draw's channels at frequencies around the carrier: the same paths, each with its own delay."""
        return self._channels(site, ~self._fixed, self._carrier + offsets_hz)

    def clutter(self) -> Complex[np.ndarray, "antennas antennas"]:
        """What the scene itself returns from the base station's antennas to them."""
        return trace(self.tracer, self.arrays["bs"], [self.arrays["bs"]], self._carrier, echo=True)[0].matrix[
            0
        ]
