import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from dbs.cli import main
from dbs.demo import indian_pines
from tests.support import Outcome, make_cube, pixels, wavelengths, write_geotiff

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def cube():
    return make_cube()


@pytest.fixture
def geotiff(tmp_path, cube):
    return write_geotiff(tmp_path / "scene.tif", cube, nm=wavelengths(cube.shape[2]), nodata=-9999)


@pytest.fixture(scope="session")
def pines():
    return np.ascontiguousarray(pixels(indian_pines()))


@pytest.fixture
def run(capsys):
    """Run the command line in this process."""

    def call(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return call
