"""Reading text as people save it, and writing files so that a failure never damages the old one."""

import codecs
import csv
import math
import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from twin import limits
from twin.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def explain(error: OSError) -> str:
    """The operating system's reason, without the wrapping that libraries add."""
    return os.strerror(error.errno) if error.errno else str(error)


def _encoding(data: bytes, declared: bool) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if declared and (found := re.match(rb"""<\?xml[^>]*encoding=["']((?!utf)[\w-]+)""", data[:200].lower())):
        return found[1].decode()
    # Typed text starts with an ASCII character, so a zero byte there is UTF-16 without its mark.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(b"\0"), "utf-8")


def read_text(path: Path, limit: int = limits.TEXT_BYTES, *, declared: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, without its byte-order mark and with plain line ends.

    With `declared`, an XML declaration may name another encoding.
    """
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({explain(error)}). Check the path.") from None
    if len(data) > limit:
        raise InputError(f"{path}: is larger than the limit of {limit // 2**20} MiB. Is it the right file?")
    try:
        text = data.decode(_encoding(data, declared))
    except LookupError:
        raise InputError(f"{path}: declares an unknown encoding. Save the file as UTF-8.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place only if the block ends well."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: is a folder or a device. Give the name of a file to write.")
    scratch = target.with_name(f".{target.name[:80]}.{secrets.token_hex(4)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("r+b") as file:
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({explain(error)}). Free some space or choose another place."
        ) from None


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def check_writable(folder: Path) -> None:
    """Find out, before long work, that its results could not go into this folder."""
    nearest = next(place for place in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(place))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: cannot be written, as {nearest} is not a writable folder. Choose another place.")


def _cell(value: object) -> object:
    if isinstance(value, float) and math.isnan(value):
        return ""
    # A spreadsheet would run text that starts like a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Write a table atomically. NaN is an empty cell, and text stays text."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", errors="replace", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(map(_cell, row) for row in rows)
