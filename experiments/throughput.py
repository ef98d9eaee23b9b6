"""Sweeps and data sets: workers and memory. Usage: python experiments/throughput.py [PART ...]"""

import tempfile
from concurrent.futures import ThreadPoolExecutor

from common import in_a_process, run_parts


def _sweep(draws, workers):
    with tempfile.TemporaryDirectory() as folder:
        point = ("--set", "sweep.ris.elements=[100]")
        return in_a_process(
            "-m", "twin", "sweep", "elements", "-o", folder, *point, f"--draws={draws}", f"--workers={workers}"
        )


def workers():
    """A whole `twin sweep` of one point of the paper's setting, with three schemes."""
    _sweep(1, 1)
    (one, _), (two, large), (_, small) = _sweep(3000, 1), _sweep(3000, 2), _sweep(300, 2)
    print(f"3000 draws: one worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} times as fast")
    with ThreadPoolExecutor() as threads:
        apart = max(seconds for seconds, _ in threads.map(_sweep, (1500, 1500), (1, 1)))
    print(f"the machine's own limit, from two separate sweeps of half the draws: {one / apart:.2f} times")
    print(f"largest process: {small:.0f} MB at 300 draws, {large:.0f} MB at 3000")


def streaming():
    """Peak memory of `twin channels` and `twin design` on the paper's setting."""
    with tempfile.TemporaryDirectory() as folder:
        for draws in (10_000, 100_000):
            used = in_a_process("-m", "twin", "channels", "paper", "-o", f"{folder}/c.h5", f"--draws={draws}")
            print("channels, {} draws: {:.0f} s, {:.0f} MB".format(draws, *used))
        for draws in (500, 5000):
            in_a_process("-m", "twin", "channels", "paper", "-o", f"{folder}/c.h5", f"--draws={draws}")
            used = in_a_process("-m", "twin", "design", f"{folder}/c.h5", "-o", f"{folder}/d.h5")
            print("design, {} draws: {:.0f} s, {:.0f} MB".format(draws, *used))


if __name__ == "__main__":
    run_parts(workers, streaming)
