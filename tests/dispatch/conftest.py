import pytest

from benchmarks.mosquitto import PROGRAM, Mosquitto


@pytest.fixture(scope="session")
def mosquitto_program():
    if PROGRAM is None:
        pytest.skip("mosquitto is not installed")


@pytest.fixture
def mosquitto(mosquitto_program, tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker
