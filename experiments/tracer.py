"""The tracer against Sionna's per-element solver. Usage: python experiments/tracer.py [PART ...]"""

import tempfile
from pathlib import Path

import numpy as np
from common import in_a_process, run_parts, timed
from sionna_reference import nmse_db, per_element

import twin
from twin.channels import open_source
from twin.channels.tracing.arrays import Array
from twin.channels.tracing.links import trace

STREET = {
    "ris.position": [30, -9.5, 5],
    "ris.look_at": [0, -9.5, 5],
    "ris.element": "isotropic",
    "scene.refraction": True,
}
TARGET, USER = np.array([28.0, -11.5, 4.0]), np.array([24.0, -13.5, 1.5])


def _link(side, end, **scene):
    """Our matrix, its seconds once compiled, and the ends' elements: from the BS if `end` is None, else to it."""
    changes = STREET | {"ris.rows": side, "ris.columns": side} | {f"scene.{key}": value for key, value in scene.items()}
    source = open_source(twin.load_scenario("street_canyon", changes))
    ends = (source.arrays["bs"], source.arrays["ris"]) if end is None else (source.arrays["ris"], Array(end[None]))
    links, seconds = min(
        (timed(trace, source.tracer, ends[0], [ends[1]], np.array([3.5e9])) for _ in range(3)), key=lambda run: run[1]
    )
    return links[0].matrix[0], seconds, ends[0].elements, ends[1].elements


def _street():
    import sionna.rt

    return sionna.rt.load_scene(sionna.rt.scene.simple_street_canyon)


def hundred():
    """Links of a 10 × 10 surface in the street, with refraction and diffraction and a million rays a launch."""
    for name, end in (("BS(8) to surface, 76 m", None), ("surface to target, 3 m", TARGET)):
        ours, seconds, sources, targets = _link(10, end)
        reference, slow = timed(per_element, _street(), sources, targets, batch=10, diffraction=True)
        again = per_element(_street(), sources[:1], targets, batch=10, diffraction=True, seed=7)
        print(
            f"{name}: NMSE {nmse_db(ours, reference):.1f} dB; "
            f"{seconds:.2f} s against {slow:.0f} s, {slow / seconds:.0f} times "
            f"faster. Sionna against itself with another seed: {nmse_db(again, reference[:, :1]):.1f} dB"
        )


def thousand():
    """A 32 × 32 surface and a user at 8 m, on every seventh element, by the size of the tiles."""
    for diffraction in (False, True):
        links = {tile: _link(32, USER, tile=tile, diffraction=diffraction) for tile in (32, 8, None)}
        ours = {tile: link[0][:, ::7] for tile, link in links.items()}
        reference, raw = (
            per_element(_street(), links[None][2][::7], [USER], diffraction=diffraction, raw=raw)
            for raw in (False, True)
        )
        errors = (f"tile {tile or 'default'}: {nmse_db(row, reference):.1f} dB" for tile, row in ours.items())
        print(f"diffraction {diffraction}:", "; ".join(errors), f"in {links[None][1]:.2f} s")
        print(
            f"  with Sionna's second line of sight, at {np.count_nonzero(raw != reference)} of {raw.size} elements, "
            f"left in: {nmse_db(ours[None], raw):.1f} dB"
        )


def wedge():
    """Sionna's own field at a right-angled metal wedge. Physics makes it continuous and reciprocal."""
    import sionna.rt

    def field(start, end):
        points = [
            [[reach * np.cos(np.radians(angle)), reach * np.sin(np.radians(angle)), 0]] for reach, angle in (start, end)
        ]
        return per_element(scene, *points, max_depth=1, diffraction=True, refraction=False)[0, 0]

    with tempfile.TemporaryDirectory() as folder:
        corners = "".join(f"v {x} {y} {z}\n" for x, y in ((20, 0), (0, 0), (0, -20)) for z in (-9, 9))
        Path(folder, "w.obj").write_text(corners + "f 1 3 4\nf 1 4 2\nf 3 5 6\nf 3 6 4\n")
        shape = f'<shape type="obj"><string name="filename" value="{folder}/w.obj"/><ref id="itu_metal"/></shape>'
        scene = sionna.rt.load_scene_from_string(
            f'<scene version="2.1.0"><bsdf type="diffuse" id="itu_metal"/>{shape}</scene>'
        )
    for name, angle in (("shadow", 210), ("reflection", 150)):
        sides = [field((6, 30), (9, angle + step)) for step in (-0.02, 0.02)]
        print(f"step across the {name} boundary: {20 * np.log10(abs(sides[0] / sides[1])):.1f} dB")
    ways = field((6, 30), (9, 250)) / field((9, 250), (6, 30))
    print(f"deep shadow, one way against the other: {20 * np.log10(abs(ways)):.1f} dB")


def munich():
    """100 draws of two users and a target in Sionna's Munich, with 1024 elements."""
    region = "{min = [35, 70, 1.5], max = [60, 100, 1.5]}"
    changes = ["scene.file=sionna:munich", "bs.position=[8.5, 21, 27]", "bs.look_at=[45, 90, 10]", "ris.elements=1024"]
    changes += ["ris.position=[55, 105, 6]", "ris.look_at=[40, 70, 4]", f"users=[{{count = 2, region = {region}}}]"]
    changes += [f"target.region={region}", "scene.rays=200000"]
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "twin", "channels", "street_canyon", "--draws", "100", "--paths", "-o", f"{folder}/m.h5"]
        print("{:.0f} s, {:.0f} MB".format(*in_a_process(*command, *(f"--set={change}" for change in changes))))


if __name__ == "__main__":
    run_parts(hundred, thousand, wedge, munich)
