"""Finding mesh files whose paths were written on another system, and checking them before they are loaded."""

import re
import unicodedata
from functools import lru_cache
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from twin.errors import InputError


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


class MeshFinder:
    """Looks for meshes beside a scene, listing each folder once."""

    def __init__(self) -> None:
        self._listing = lru_cache(maxsize=None)(self._list)

    @staticmethod
    def _list(folder: Path) -> dict[str, list[Path]]:
        entries: dict[str, list[Path]] = {}
        for entry in sorted(folder.iterdir()) if folder.is_dir() else ():
            entries.setdefault(_folded(entry.name), []).append(entry)
        return entries

    def _walk(self, folder: Path, parts: tuple[str, ...]) -> Path | None:
        for part in parts:
            if (folder / part).exists():
                folder /= part
                continue
            matches = self._listing(folder).get(_folded(part), [])
            if len(matches) > 1:
                raise InputError(f"{folder}: '{part}' could be {matches[0].name} or {matches[1].name}. Rename one.")
            if not matches:
                return None
            folder = matches[0]
        return folder if folder.is_file() else None

    def find(self, written: str, folder: Path) -> Path | None:
        """The file meant, whatever its slashes, letter case and accents.

        An absolute path from another machine is looked for by its ever shorter tails.
        """
        try:
            for name in dict.fromkeys((written, written.replace("\\", "/"), unquote(written))):
                parts = PurePosixPath(name).parts
                absolute = re.match(r"/|[A-Za-z]:/", name)
                for start in range(len(parts) if absolute else 1):
                    if found := self._walk(folder, parts[start:]):
                        return found
        except OSError:  # a name too long for this system, or a folder that may not be read
            pass
        return None


def check_ply(path: Path) -> None:
    """Refuse a PLY file whose header declares more than its bytes can hold: the loader allocates on trust."""
    with path.open("rb") as file:
        header = file.read(65_536).partition(b"end_header")[0]
    declared = sum(int(count[:30]) for count in re.findall(rb"element\s+(?:vertex|face)\s+(\d+)", header))
    if not header.startswith(b"ply") or 3 * declared > path.stat().st_size:
        raise InputError(f"{path}: is not a whole PLY file. Export or download it again.")
