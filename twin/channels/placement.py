"""Where the users and the target stand in each draw."""

import numpy as np

from twin.model import Site
from twin.model.seeds import generator
from twin.scenario import Scenario
from twin.scenario.devices import Mobile


def _position(device: Mobile, index: int, rng: np.random.Generator) -> np.ndarray:
    if device.region:
        low, high = np.array(device.region.min), np.array(device.region.max)
        return low + rng.random(3) * (high - low)
    if device.positions:
        return np.array(device.positions[index % len(device.positions)])
    return np.array(device.position)


def place(scenario: Scenario, index: int) -> Site:
    """The positions in draw `index` of a scenario whose devices are placed. They depend on the seed alone."""
    users = [
        _position(user, index, generator(scenario.seed, "user position", index, number))
        for number, user in enumerate(scenario.each_user)
    ]
    target = _position(scenario.target, index, generator(scenario.seed, "target position", index))
    return Site(np.array(users), target)
