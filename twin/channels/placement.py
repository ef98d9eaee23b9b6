"""Where the users and the target stand in each draw, and whether that makes sense."""

import numpy as np

from twin.errors import InputError
from twin.model import Site
from twin.model.seeds import generator
from twin.notes import Notes
from twin.scenario import Scenario
from twin.scenario.devices import Mobile

APART_M = 0.01
"""Devices nearer to each other than this are at one point."""


def _position(device: Mobile, index: int, rng: np.random.Generator) -> np.ndarray:
    if device.region:
        low, high = np.array(device.region.min), np.array(device.region.max)
        return low + rng.random(3) * (high - low)
    if device.positions:
        return np.array(device.positions[index % len(device.positions)])
    return np.array(device.position)


def named(site: Site) -> dict[str, np.ndarray]:
    """The positions by the names that messages use."""
    return {f"user {number}": point for number, point in enumerate(site.users)} | {"target": site.target}


def _check(scenario: Scenario, site: Site, notes: Notes) -> None:
    mobile = named(site)
    arrays = {"bs": scenario.bs, "ris": scenario.ris}
    devices = {name: np.array(array.position) for name, array in arrays.items() if array} | mobile
    names, points = list(devices), np.array(list(devices.values()))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    for first, second in np.argwhere(np.triu(distances < APART_M, 1)):
        text = f"{names[first]} and {names[second]} are both at {np.round(points[first], 2).tolist()}"
        if names[first] in arrays:
            raise InputError(f"{scenario.source}: {text}. Give each a position of its own.")
        notes.add(f"{text}, so they share their channels and no beam can tell them apart.", f"{first} on {second}")
    if scenario.ris:
        normal = np.subtract(scenario.ris.look_at or (), devices["ris"])
        for name, point in devices.items():
            if name != "ris" and (point - devices["ris"]) @ normal <= 0:
                notes.add(
                    f"{name} at {np.round(point, 2).tolist()} is behind the surface, where a real element has no "
                    "gain. Check ris.look_at.",
                    f"{name} behind",
                )


def site_of(scenario: Scenario, index: int) -> Site:
    """The positions in draw `index` of a scenario whose devices are placed. They depend on the seed alone."""
    users = [
        _position(user, index, generator(scenario.seed, "user position", index, number))
        for number, user in enumerate(scenario.each_user)
    ]
    return Site(np.array(users), _position(scenario.target, index, generator(scenario.seed, "target position", index)))


def place(scenario: Scenario, index: int, notes: Notes) -> Site:
    """The same, checked."""
    site = site_of(scenario, index)
    _check(scenario, site, notes)
    return site
