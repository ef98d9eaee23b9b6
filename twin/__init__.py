"""A digital twin for RIS-assisted integrated sensing and communication."""

from twin.errors import DependencyError, InputError, TwinError
from twin.link.results import Validation
from twin.model import Channels, Design, System
from twin.progress import show_progress
from twin.scenario import Scenario, load_scenario
from twin.stages.channels import export_channels, make_channels
from twin.stages.design import design
from twin.stages.run import run, write_report
from twin.stages.validate import validate
from twin.store import Result, load, save
from twin.sweep import run_sweep
from twin.version import __version__

__all__ = [
    "Channels",
    "DependencyError",
    "Design",
    "InputError",
    "Result",
    "Scenario",
    "System",
    "TwinError",
    "Validation",
    "__version__",
    "design",
    "export_channels",
    "load",
    "load_scenario",
    "make_channels",
    "run",
    "run_sweep",
    "save",
    "show_progress",
    "validate",
    "write_report",
]
