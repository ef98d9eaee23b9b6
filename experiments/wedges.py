"""Exact fields at a wedge, and the traced ones to hold against them.

The wedge's edge runs through the origin. Its faces lie at the azimuths 0 and nπ, and the space between is free.
A place is (distance from the edge, azimuth in degrees) or, with a third number, its height along the edge.
"""

from pathlib import Path

import numpy as np
from scipy.integrate import quad_vec
from scipy.special import hankel2, jv

import twin
from twin.scenario import from_document

FREQUENCY_HZ = 3.5e9
K = 2 * np.pi * FREQUENCY_HZ / 299_792_458
PERFECT = {"permittivity": 1, "conductivity": 1e9}


def position(place, hard=False):
    """An upright edge has the vertical field along it (soft). A level one, along y, has it across (hard)."""
    reach, degrees, height = (*place, 0.0)[:3]
    x, y = reach * np.cos(np.radians(degrees)), reach * np.sin(np.radians(degrees))
    return [x, -height, y] if hard else [x, y, height]


def traced(folder, n, source, places, material=PERFECT, hard=False, size=900, **scene):
    """The channels from the source to each place. The faces are so large that only their shared edge matters."""
    rim = [(size, 0), (0, 0), (size, 180 * n)][: 2 if n == 2 else 3]
    # Sionna's solver misses the edge if a corner is 4e-15 out of place.
    points = np.round([position((*at, z), hard) for at in rim for z in (-size, size)], 9)
    corners = "".join("v {} {} {}\n".format(*point) for point in points)
    Path(folder, "wedge.obj").write_text(corners + "f 1 3 4\nf 1 4 2\n" + ("" if n == 2 else "f 3 5 6\nf 3 6 4\n"))
    settings = {"file": str(Path(folder, "wedge.obj")), "up": "z", "material": material, "max_depth": 1, "rays": 20_000}
    start, ends = position(source, hard), [position(place, hard) for place in places]
    document = {
        "frequency_hz": FREQUENCY_HZ,
        "scene": settings | {"refraction": False, "edge_diffraction": n == 2} | scene,
        "bs": {"position": start, "look_at": [5000, 1, 0], "antennas": 1},
        "target": {"position": np.add(start, 0.1).tolist()},
        "users": [{"position": end} for end in ends],
    }
    return twin.make_channels(from_document(document)).channels[0]


def diffracted(channels, hard=False):
    """Each user's field by way of the shared edge. For a hard wedge it is H along the edge, whose sign θ̂ flips."""
    fields = []
    for link in (link for link in channels.site.paths if link.link == "bs_user"):
        at = (link.interactions[:, 0] == 8) & (np.linalg.norm(link.points[:, 1], axis=1) < 15)
        sign = -np.sign(link.points[at, 0, 0] * link.points[at, -1, 0]) if hard else 1
        fields.append(np.sum(sign * link.gain[at] * np.exp(-2j * np.pi * FREQUENCY_HZ * link.delay_s[at])))
    return np.array(fields)


def series(n, source, place, hard):
    """The diffracted field of a perfectly conducting wedge, from the eigenfunction series of a line source.

    The images that are seen are taken away, and the rest is scaled to a point source at right angles to the edge.
    """
    (start, before), (end, after) = ((reach, np.radians(degrees)) for reach, degrees in (source, place))
    near, far, sign = K * min(start, end), K * max(start, end), 1 if hard else -1
    order = np.arange(int(n * (near + 30 * near ** (1 / 3) + 40))) / n
    angular = np.cos(order * (after - before)) + sign * np.cos(order * (after + before))
    field = np.sum(np.where(order, 2, 1) * jv(order, near) * hankel2(order, far) * angular) / n
    for weight, angle in ((1, after - before), (sign, after + before)):
        unfolded = angle + 2 * np.pi * n * np.arange(-20, 21)
        seen = unfolded[np.abs(unfolded) < np.pi]
        field -= weight * hankel2(0, K * np.sqrt(start**2 + end**2 - 2 * start * end * np.cos(seen))).sum()
    return field * np.exp(-1j * K * start) / (2 * K * start) / hankel2(0, K * start) * np.sqrt(start / (start + end))


def _psi(z, half):
    """Maliuzhinets's function, brought within its integral's reach by its functional equation."""
    z = z if z.real >= 0 else -z
    if z.real > 2 * half:
        return _psi(z - 4 * half, half) / np.tan((z - 2 * half) / 2 + np.pi / 4)
    integral, _ = quad_vec(lambda t: (np.cosh(z * t) - 1) / (t * np.cosh(np.pi * t / 2) * np.sinh(2 * half * t)), 0, 25)
    return np.exp(-integral / 2)


def maliuzhinets(n, source, place, hard, permittivity):
    """The diffracted field of a wedge with the surface impedance 1/√ε, far from its edge and from any boundary."""
    half, (start, end) = n * np.pi / 2, (source[0], place[0])
    before, after = (np.radians(at[1]) - half for at in (source, place))
    brewster = np.arcsin(complex(permittivity) ** (-0.5 if hard else 0.5))

    def faces(angle):
        return np.prod([_psi(angle + a * half + b * (np.pi / 2 - brewster), half) for a in (1, -1) for b in (1, -1)])

    def spectrum(angle):
        return faces(angle) / faces(before) * np.cos(before / n) / n / (np.sin(angle / n) - np.sin(before / n))

    d = np.exp(-0.25j * np.pi) / np.sqrt(2 * np.pi * K) * (spectrum(after - np.pi) - spectrum(after + np.pi))
    return d * np.exp(-1j * K * (start + end)) / (2 * K * np.sqrt(start * end * (start + end)))
