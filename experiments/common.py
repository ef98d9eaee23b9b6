"""What the benchmarks share: the reference draws, fresh draws, clocks and memory."""

import csv
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import twin

REFERENCE = Path(__file__).resolve().parents[1] / "tests" / "data" / "reference"
Out = TypeVar("Out")


def reference_draws() -> Iterator[tuple[dict[str, str], twin.Channels, twin.System]]:
    """Each reference draw, with its row of rates to beat."""
    with (REFERENCE / "rates.csv").open() as table:
        for row in csv.DictReader(table):
            stored = twin.load(REFERENCE / f"{row['family']}.h5")
            yield row, stored.channels[int(row["draw"])], stored.system


def timed(work: Callable[..., Out], *arguments: object, **options: object) -> tuple[Out, float]:
    """The result, and the seconds that it took."""
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def in_a_process(*arguments: str, environment: dict[str, str] | None = None) -> tuple[float, float]:
    """Seconds, and peak resident megabytes, of Python run with these arguments."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.DEVNULL, env=os.environ | (environment or {})
    )
    _, status, usage = os.wait4(child.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        raise SystemExit(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024
