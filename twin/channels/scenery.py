"""A scene once its files are read: plain data, which can be sent to a worker that has neither them nor their disk."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from twin.channels.intake.materials import Material

Mesh = tuple[Float[np.ndarray, "vertices 3"], Int[np.ndarray, "faces 3"]]


@dataclass(frozen=True, eq=False)
class Scenery:
    """One mesh for each material, whose constants are those at the scenario's frequency.

    `name` is that of the main file, and `digest` is of all the files.
    """

    meshes: dict[str, Mesh]
    materials: dict[str, Material]
    name: str
    digest: str
