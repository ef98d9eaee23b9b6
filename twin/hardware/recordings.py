"""Samples on disk: SigMF through the `sigmf` package, and GNU Radio's raw files."""

import json
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex

from twin import limits
from twin.errors import InputError, require
from twin.files import explain, read_text
from twin.hardware.analysis import Captures
from twin.version import __version__

Samples = Complex[np.ndarray, "channels samples"]
_RAW = dict.fromkeys((".cf32", ".fc32", ".cfile", ".bin", ".dat", ".raw", ".iq"), "<f4") | {
    ".ci16": "<i2",
    ".sc16": "<i2",
}
_ROLE = re.compile(r"(capture|users|radar)|(user|radar)[ _-]?(\d{1,6})", re.IGNORECASE)
_EXTENSION = [{"name": "twin", "version": "1.0.0", "optional": True}]


@contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all of them are written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".part", dir=folder) as scratch:
            yield Path(scratch)
            for path in sorted(Path(scratch).iterdir()):
                path.replace(folder / path.name)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({explain(error)}). Free some space or choose another place."
        ) from None


def _record(stem: Path, samples: Samples, about: dict[str, Any], integers: bool) -> str:
    sigmf, data = require("sigmf", "hardware"), stem.with_suffix(".sigmf-data")
    interleaved = np.ascontiguousarray(samples.T, "<c8")
    if integers:
        interleaved = np.clip(np.round(interleaved.view("<f4") * 32768), -32768, 32767).astype("<i2")
    data.write_bytes(interleaved.data)
    fields: dict[str, Any] = {"core:datatype": "ci16_le" if integers else "cf32_le", "core:num_channels": len(samples)}
    fields |= {"core:recorder": f"twin {__version__}", "core:extensions": _EXTENSION}
    recording = sigmf.SigMFFile(
        data_file=data, global_info=fields | {k: v for k, v in about.items() if k != "core:frequency"}
    )
    recording.add_capture(0, {k: v for k, v in about.items() if k == "core:frequency"})
    recording.tofile(stem.with_suffix(".sigmf-meta"))
    return f"{stem.name}.sigmf-meta"


def write_interleaved(
    folder: Path, name: str, samples: Samples, about: dict[str, Any], *, integers: bool = False
) -> Path:
    """One recording of all the channels."""
    with _staging(folder) as scratch:
        return folder / _record(scratch / name, samples, about, integers)


def write_collection(
    folder: Path, name: str, samples: Samples, about: dict[str, Any], *, integers: bool = False
) -> Path:
    """A recording for each channel, and the collection that lists them in order."""
    sigmf = require("sigmf", "hardware")
    with _staging(folder) as scratch:
        about = about | {"core:collection": name}
        files = [_record(scratch / f"{name}{number}", row[None], about, integers) for number, row in enumerate(samples)]
        sigmf.SigMFCollection(files, base_path=scratch).tofile(scratch / name)
    return folder / f"{name}.sigmf-collection"


def _document(path: Path, section: str) -> dict[str, Any]:
    try:
        document = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}). Write it again with a SigMF tool.") from None
    if not isinstance(document, dict) or not isinstance(document.get(section), dict):
        raise InputError(f'{path}: has no "{section}" object, so it is not SigMF. Write it again with a SigMF tool.')
    return document


def twin_fields(*folders: Path) -> dict[str, Any]:
    """What `twin` recorded about the frames, from the first recording in these folders that has it."""
    for folder in folders:
        for path in sorted(folder.glob("*.sigmf-meta")):
            if "twin:frame" in (fields := _document(path, "global")["global"]):
                return {key: value for key, value in fields.items() if key.startswith("twin:")}
    return {}


def _check_size(path: Path) -> None:
    if not path.is_file() or not 0 < path.stat().st_size <= 8 * limits.RECORDING_SAMPLES:
        raise InputError(
            f"{path}: is missing, empty, or past the limit of {8 * limits.RECORDING_SAMPLES // 2**30} "
            "GiB. Record it again."
        )


def _read_sigmf(path: Path) -> Samples:
    sigmf, document, data = (require("sigmf", "hardware"), _document(path, "global"), path.with_suffix(".sigmf-data"))
    if not str(datatype := document["global"].get("core:datatype")).startswith("c"):
        raise InputError(f"{path}: core:datatype is {datatype!r}. Record complex samples: cf32_le or ci16_le.")
    _check_size(data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            document["global"]["core:num_channels"] = int(document["global"].get("core:num_channels", 1))
            recording = sigmf.SigMFFile({"captures": [], "annotations": []} | document, data)
            return np.atleast_2d(recording.read_samples().T)
    except (
        sigmf.error.SigMFError,
        ValueError,
        TypeError,
        KeyError,
        OSError,
        ArithmeticError,
        AttributeError,
    ) as error:
        raise InputError(
            f"{path}: does not describe {data.name} ({error}). Check core:num_channels, or record it again."
        ) from None


def _stack(rows: list[np.ndarray]) -> Samples:
    """Channels that started together; recorders seldom stop together."""
    length = min(row.shape[-1] for row in rows)
    return np.vstack([row[..., :length] for row in rows])


def _members(path: Path) -> list[Path]:
    streams = _document(path, "collection")["collection"].get("core:streams")
    try:
        names = [Path(stream["name"] if isinstance(stream, dict) else stream[0]).name for stream in streams]
    except (TypeError, KeyError, IndexError):
        names = []
    if not names:
        raise InputError(f"{path}: core:streams lists no recordings. Write it again with a SigMF tool.")
    return [path.with_name(f"{name}.sigmf-meta") for name in names]


def read(path: Path, channels: int) -> Samples:
    """A collection, a recording or a raw file that must hold this many channels."""
    if path.suffix == ".sigmf-collection":
        samples = _stack([_read_sigmf(member) for member in _members(path)])
    elif path.suffix == ".sigmf-meta":
        samples = _read_sigmf(path)
    else:
        _check_size(path)
        kind = np.dtype(_RAW[path.suffix.lower()])
        values = np.fromfile(path, kind, path.stat().st_size // (2 * channels * kind.itemsize) * 2 * channels)
        samples = values.astype(np.float32, copy=False).view(np.complex64).reshape(-1, channels).T
    if len(samples) != channels:
        raise InputError(f"{path}: has {len(samples)} channels, and {channels} are needed. Check core:num_channels.")
    if not samples.size or not np.isfinite(samples).all():
        raise InputError(f"{path}: holds no samples, or NaN or infinity. Check its sample type, or record it again.")
    return samples


def _roles(folder: Path) -> dict[tuple[str, int | None], Path]:
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder. Give the folder that holds the captures.")
    roles: dict[tuple[str, int | None], Path] = {}
    paths = [path for path in sorted(folder.iterdir()) if _ROLE.fullmatch(path.stem)]
    members = {member for path in paths if path.suffix == ".sigmf-collection" for member in _members(path)}
    for path in paths:
        named = _ROLE.fullmatch(path.stem)
        if named and path not in members and path.suffix.lower() in (".sigmf-meta", ".sigmf-collection", *_RAW):
            role = (named[1] or named[2]).lower(), None if named[3] is None else int(named[3])
            if roles.setdefault(role, path) != path:
                raise InputError(f"{folder}: both {roles[role].name} and {path.name} are there. Keep one.")
    return roles


def split(samples: Samples, users: int) -> Captures:
    """The users' channels come first, then the radar's."""
    return Captures(dict(enumerate(samples[:users])), samples[users:])


def read_captures(folder: Path, users: int, antennas: int) -> Captures:
    """Files named `capture` (all channels), `users`, `radar`, or `user0`, `radar0` and so on, in any format."""
    roles = _roles(folder)
    if not roles:
        raise InputError(
            f"{folder}: has no captures. Name them user0 to user{users - 1} and radar (or radar0 to "
            f"radar{antennas - 1}), "
            f"as SigMF or as raw files ending in {', '.join(_RAW)}."
        )
    for whole, parts in (("capture", ("users", "user", "radar")), ("users", ("user",)), ("radar", ("radar",))):
        rival = next((path for role, path in roles.items() if role[0] in parts and role != (whole, None)), None)
        if (whole, None) in roles and rival:
            raise InputError(f"{folder}: {roles[whole, None].name} already covers {rival.name}. Keep one.")
    for (name, number), path in roles.items():
        if number is not None and number >= (count := users if name == "user" else antennas):
            raise InputError(f"{path}: the design has {name}0 to {name}{count - 1}. Count from zero.")
    if ("capture", None) in roles:
        return split(read(roles["capture", None], users + antennas), users)
    heard = {
        number: read(path, 1)[0] for (name, number), path in roles.items() if name == "user" and number is not None
    }
    if ("users", None) in roles:
        heard = dict(enumerate(read(roles["users", None], users)))
    if ("radar", None) in roles:
        return Captures(heard, read(roles["radar", None], antennas))
    missing = [f"radar{number}" for number in range(antennas) if ("radar", number) not in roles]
    if 0 < len(missing) < antennas:
        raise InputError(f"{folder}: lacks {', '.join(missing)}. The filter needs all {antennas} antennas.")
    return Captures(heard, None if missing else _stack([read(roles["radar", number], 1) for number in range(antennas)]))
