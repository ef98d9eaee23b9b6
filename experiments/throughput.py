"""Sweeps and data sets: workers and memory. Usage: python experiments/throughput.py [PART ...]"""

import tempfile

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
    # Taking turns, and keeping the best of three, allows for a machine whose speed wanders.
    runs = [(_sweep(2000, 1), _sweep(2000, 2)) for _ in range(3)]
    (one, _), (two, large) = map(min, zip(*runs, strict=True))
    print(f"2000 draws: one worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} times as fast")
    print("each turn:", ", ".join(f"{alone[0] / shared[0]:.2f}" for alone, shared in runs))
    print(f"largest process: {_sweep(200, 2)[1]:.0f} MB at 200 draws, {large:.0f} MB at 2000")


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
