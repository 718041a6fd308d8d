import pytest

from tests.support.servers import run_cli


@pytest.fixture
def cli(server, http, tmp_path):
    return lambda *arguments, **options: run_cli(
        *arguments, env={"ORTHOPLEX_URL": server.url}, cwd=tmp_path, **options
    )
