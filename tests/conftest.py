from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from orthoplex_index import Database
from orthoplex_index.tuning import fit
from tests.support.servers import Server, running_cluster

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def fixed_default_seed():
    """An embedded collection that names no seed gets the same hash in every run."""
    seeded = SimpleNamespace(randbits=lambda _: 0, token_hex=fit.secrets.token_hex)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit, "secrets", seeded)
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def database(tmp_path):
    with Database(tmp_path / "embedded") as opened:
        yield opened


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running
