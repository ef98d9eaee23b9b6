"""Reading other people's scene files, without changing them and without the tracer."""

from twin.channels.intake.description import SceneDescription, describe

__all__ = ["SceneDescription", "describe"]
