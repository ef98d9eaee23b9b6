"""The `[validation]` and `[impairments]` tables: what is sent, for how long, and what spoils it."""

from typing import Annotated, Literal

from pydantic import Field

from twin import limits
from twin.scenario.values import Count, Settings


class ValidationSettings(Settings):
    """What the simulator sends and measures."""

    frames: Annotated[Count, Field(ge=1, le=limits.FRAMES)] | None = None
    symbols: Literal["gaussian", "qpsk", "16qam", "64qam"] = "gaussian"


class Impairments(Settings):
    """Departures from the paper's model. All are off by default."""
