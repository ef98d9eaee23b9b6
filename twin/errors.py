"""Failures that a user can mend. The command line prints them as one message and exits with status 2."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class TwinError(Exception):
    """A failure whose message names its cause and its cure."""


class InputError(TwinError, ValueError):
    """A file, key or argument is wrong."""


class DependencyError(TwinError):
    """Something that this job needs is not installed, or cannot run on this machine."""


def require(module: str, extra: str) -> ModuleType:
    """Import a module that belongs to an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DependencyError(
            f"this needs {module}, which did not import ({error}). "
            f'In a clone of the project, run: pip install ".[{extra}]"'
        ) from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or all of them when none is near."""
    known = list(choices)
    nearest = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.6)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"The choices are: {', '.join(known)}."
