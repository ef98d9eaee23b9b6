"""The scenarios and experiments that ship with the package."""

from pathlib import Path
from typing import Literal

from twin.errors import InputError, suggest

Kind = Literal["scenes", "experiments"]

_PACKAGE = Path(__file__).resolve().parents[1]
ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
"""Inside the package when installed from a wheel, and the top of the repository in a clone."""


def bundled(kind: Kind) -> dict[str, Path]:
    """Bundled files by name."""
    return {path.stem: path for path in sorted((ROOT / kind).glob("*.toml"))}


def locate(name: str | Path, kind: Kind, folder: Path = Path()) -> Path:
    """The file that a path, taken from `folder`, or a bundled name stands for. The user's file wins.

    A bundled experiment names its scenario as a file, so that a copy of the two finds the copied scenario.
    """
    path, known = folder / Path(name).expanduser(), bundled(kind)
    if path.is_file():
        return path
    if str(name) in known or (folder == ROOT / "experiments" and path.stem in known):
        return known[path.stem]
    problem = "is a folder, not a TOML file" if path.is_dir() else "is neither a file nor a bundled name"
    raise InputError(f"{name}: {problem}. {suggest(str(name), known)}")
