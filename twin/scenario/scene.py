"""The `[scene]` table: the geometry to trace, and how to trace it."""

from typing import Literal

from pydantic import Field

from twin.scenario.values import Count, Number, Settings


class SceneSettings(Settings):
    """`file` is "empty", "sionna:NAME", or a path relative to the scenario."""

    file: str = Field(min_length=1)
    max_depth: Count = Field(3, ge=0, le=16)
    refraction: bool = True
    diffraction: bool = True
    up: Literal["z", "y"] = "z"
    scale: Number = Field(1.0, gt=0)
