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


_LAUNCHER = """
import resource, subprocess, sys
status = subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL).returncode
print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def in_a_process(*arguments: str, environment: dict[str, str] | None = None) -> tuple[float, float]:
    """Seconds, and peak resident megabytes, of Python run with these arguments.

    A child's peak starts from its parent's, so a small launcher stands between.
    """
    command = [sys.executable, "-c", _LAUNCHER, *arguments]
    report, seconds = timed(subprocess.check_output, command, env=os.environ | (environment or {}))
    status, kilobytes = map(int, report.split())
    if status not in (0, 3):
        raise SystemExit(f"{arguments} failed")
    return seconds, kilobytes / 1024


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all of them."""
    for part in parts:
        if len(sys.argv) == 1 or part.__name__ in sys.argv:
            print(f"\n# {part.__name__}: {part.__doc__}", flush=True)
            part()
