"""What a sweep sends to its workers. A task carries all that it needs, so it can run on any machine."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

from twin.channels.portable import Portable
from twin.model import Channels, Design
from twin.notes import Notes
from twin.scenario import Scenario
from twin.stages.channels import without_paths
from twin.stages.design import DesignTask


class Task(Protocol):
    """A piece of work whose result is not text."""

    def run(self) -> Any: ...


def attempt(task: Task) -> Any:
    """The task's result, or text that says why it failed."""
    try:
        return task.run()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def design_task(channels: Channels, scenario: Scenario, schemes: list[str], draw: int) -> DesignTask:
    """One draw's designs at one point."""
    return DesignTask(replace(channels, site=None), scenario.system(), scenario.design, schemes, scenario.seed, draw)


@dataclass(frozen=True)
class PrepareTask:
    """Settling a scene's links, and tracing those that all draws share."""

    source: Portable

    def run(self) -> tuple[Portable, Notes]:
        """The prepared source, and its warnings."""
        return self.source.prepared()


@dataclass(frozen=True)
class Traced:
    """A draw's channels and warnings; and for each point its designs, or why they failed."""

    channels: Channels
    notes: Notes
    designs: list[list[Design] | str]


@dataclass(frozen=True)
class TraceTask:
    """Tracing one draw, and designing it at every point that shares its channels."""

    source: Portable
    draw: int
    scenarios: list[Scenario]
    schemes: list[str]

    def run(self) -> Traced:
        """A failed design leaves the other points' designs alone."""
        channels, notes = self.source.draw(self.draw)
        designs = [attempt(design_task(channels, scenario, self.schemes, self.draw)) for scenario in self.scenarios]
        return Traced(without_paths(channels), notes, designs)
