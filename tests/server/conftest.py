import httpx
import pytest


@pytest.fixture
def http(server):
    with httpx.Client(base_url=server.url, timeout=60) as client:
        yield client
        for each in client.get("/v1/collections").json()["collections"]:
            client.delete(f"/v1/collections/{each['name']}")
