import numpy as np
import pytest

import twin
from tests.support import free_port, random_channels, unit_system


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """A design with users near 25 and 10 dB, on a radar floor of 10 dB."""
    system = unit_system(user_noise_w=(0.015, 0.3), slots=400, snr_floor_db=10, radar_noise_w=300.0)
    result = twin.design(twin.Result(system, (random_channels(np.random.default_rng(2), 2, 3, 8),)))
    path = tmp_path_factory.mktemp("radio") / "design.h5"
    twin.save(result, path)
    return path


@pytest.fixture
def ports():
    return ("--tx", f"tcp://127.0.0.1:{free_port()}", "--rx", f"tcp://127.0.0.1:{free_port()}")


@pytest.fixture
def agrees():
    def check(outcome, users_db=0.15, radar_db=0.5):
        assert outcome.status == 0, outcome.err
        draw = outcome.json["draws"][0]
        for user in draw["users"]:
            assert user["sinr_simulated_db"] == pytest.approx(user["sinr_analytic_db"], abs=users_db)
        assert draw["radar"]["snr_simulated_db"] == pytest.approx(draw["radar"]["snr_exact_db"], abs=radar_db)
        return outcome.json

    return check
