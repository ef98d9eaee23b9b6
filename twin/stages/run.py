"""The whole pipeline, and writing its result as a file and a page."""

from pathlib import Path

import h5py

from twin.errors import TwinError
from twin.files import check_writable, write_text
from twin.notes import logger
from twin.optimize import check_settings
from twin.scenario import Scenario, load_scenario
from twin.stages.channels import in_memory
from twin.stages.design import design, with_rate_range
from twin.stages.stored import retrace, surface_shape
from twin.stages.validate import validate
from twin.store import Result, writing


def write_report(result: Result, path: str | Path) -> None:
    """Write one self-contained page about a validated result. It shows the scene if that is still at hand."""
    from twin.report.page import page

    view = None
    if result.backend == "raytracing" and (site := result.channels[0].site):
        try:
            view = retrace(result, "Drawing the scene").view(site)
        except TwinError as error:
            logger.warning("The page has no picture of the scene: %s", error)
    write_text(Path(path), page(result, surface_shape(result), view))


def write_outputs(result: Result, folder: Path, extras: h5py.File | None = None) -> None:
    """Write `result.h5` and `report.html`."""
    with writing(folder / "result.h5", result, len(result.channels), extras) as writer:
        writer.append(result)
    write_report(result, folder / "report.html")


def run(scenario: str | Path | Scenario, output: str | Path | None = None, *, workers: int | None = 1) -> Result:
    """Make and check channels, design them beside the baselines, and validate. `output` is a folder for the files."""
    scenario = load_scenario(scenario)
    check_settings(scenario.design, len(scenario.each_user))
    if output is not None:
        check_writable(Path(output))
    channels, checked = in_memory(scenario, workers, check=True)
    result = validate(with_rate_range(design(channels, baselines=True, workers=workers), checked), workers=workers)
    if output is not None:
        write_outputs(result, Path(output))
    return result
