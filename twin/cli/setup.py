"""The commands for getting started."""

from pathlib import Path
from typing import Annotated

import typer

from twin.cli import common
from twin.cli.common import Json
from twin.stages.setup import copy_bundled, examine


def init(
    name: Annotated[str, typer.Argument(help="A bundled scenario or experiment, or flowgraph.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the copy goes.")],
    json: Json = False,
) -> None:
    """Copy a bundled scenario or experiment, with its geometry, to edit."""
    with common.working():
        files = copy_bundled(name, folder)
    common.show({"files": files}, [common.wrote(files)], json)


def doctor(json: Json = False) -> None:
    """Say what works on this machine, and how to mend what does not."""
    with common.working():
        findings = examine()
    lines = [f"{'ok' if f.works else 'BROKEN' if f.required else 'absent':7}{f.name}: {f.detail}" for f in findings]
    common.show({"findings": findings}, lines, json)
    if any(finding.required and not finding.works for finding in findings):
        raise typer.Exit(common.BAD_INPUT)
