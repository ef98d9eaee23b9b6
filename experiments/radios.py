"""Recordings, GNU Radio and the closed loop, on the default loopback ports. Needs the hardware extra.

Usage: python experiments/radios.py [PART ...]
"""

import json
import subprocess
import sys
import tempfile
from contextlib import chdir, contextmanager

from common import run_parts

import twin

TWIN = (sys.executable, "-m", "twin")


def _twin(command):
    return json.loads(subprocess.run([*TWIN, *command.split(), "--json"], stdout=subprocess.PIPE).stdout)


@contextmanager
def _peer(*command):
    with subprocess.Popen(command) as child:
        try:
            yield
        finally:
            child.kill()


def _errors(name, document):
    draw = document["draws"][0]
    rows = [(user["sinr_analytic_db"], user["sinr_simulated_db"]) for user in draw["users"]]
    rows.append((draw["radar"]["snr_exact_db"], draw["radar"]["snr_simulated_db"]))
    errors = ", ".join(f"{ours - truth:+.2f} at {truth:.1f}" for truth, ours in rows if ours is not None)
    print(f"{name}: {document['verdict']}; users, then radar, in dB: {errors}")


def airs():
    """The paper's setting at 0.1 W, on its floor of 5 dB, with 500 frames."""
    twin.save(twin.design(twin.make_channels(twin.load_scenario("paper", {"bs.power_w": 0.1}))), "d.h5")
    _twin("iq export d.h5 -o tx"), _twin("init flowgraph .")
    _twin("iq play d.h5 tx -o rx --delay 777.37 --carrier-offset 0.0123 --bits 12")
    _errors("recorded, 12 bits", _twin("iq analyze d.h5 rx"))
    with _peer("/usr/bin/python3", "flowgraph.py", "tx/air.json"):
        _errors("GNU Radio", _twin("hil d.h5 -o live --timeout 60"))


def loop():
    """The paper's setting, sounded through `twin emulate`, against the design with perfect knowledge."""
    perfect = twin.design(twin.make_channels("paper")).designs[0].sum_rate
    with _peer(*TWIN, "emulate", "paper", "--delay", "55.3"):
        for pilots in (64, 1024):
            document = _twin(f"sound paper -o loop --pilots {pilots} --timeout 60")
            _errors(
                f"{pilots} pilots, {document['draws'][0]['sum_rate_simulated'] / perfect:.1%} of the rate", document
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        run_parts(airs, loop)
