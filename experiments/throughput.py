"""Sweeps and data sets: workers and memory. Usage: python experiments/throughput.py [PART ...]"""

import tempfile

import numpy as np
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
    for draws in (500, 5000):
        # Taking turns, and adding up three of them, allows for a machine whose speed wanders.
        runs = np.array([(_sweep(draws, 1), _sweep(draws, 2)) for _ in range(3)])
        (one, two), turns = runs[..., 0].mean(axis=0), np.round(runs[:, 0, 0] / runs[:, 1, 0], 2)
        print(
            f"{draws} draws: one worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} times as fast, by turn {turns}; "
            f"largest process {runs[..., 1].max():.0f} MB"
        )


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
