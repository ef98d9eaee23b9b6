"""TOML to checked, frozen settings. Units are converted here, once."""

from twin.scenario.design import DesignSettings
from twin.scenario.loading import from_document, load_scenario
from twin.scenario.scenario import Scenario
from twin.scenario.validation import Impairments, ValidationSettings

__all__ = ["DesignSettings", "Impairments", "Scenario", "ValidationSettings", "from_document", "load_scenario"]
