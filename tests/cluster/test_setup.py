import json
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from orthoplex_client import Client
from orthoplex_server.cluster.dev import _nats_server, free_ports
from tests.support.servers import Server, make_certificate, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
CLUSTER = [sys.executable, "-m", "orthoplex_server", "cluster"]


def test_dev_stops_all_that_it_started_and_keeps_its_data(tmp_path):
    command = [*CLUSTER, "dev", "--data", tmp_path / "dev", "--shards", 1, "--replicas", 1]
    for count in (1, 2):
        with Server(tmp_path, command=command) as dev, Client(dev.url) as client:
            docs = client.create_collection("docs", 1)
            docs.upsert([count], [[1]])
            assert docs.count() == count
        pids = json.loads((tmp_path / "dev/pids.json").read_text())
        assert len(pids) == 5 and not any(Path(f"/proc/{pid}").exists() for pid in pids.values())


def test_nats_with_a_password_and_tls(tmp_path):
    (port,), (cert, key) = free_ports(1), make_certificate(tmp_path)
    flags = (
        f"-js -sd {tmp_path} -a 127.0.0.1 -p {port} --user u --pass hush-hush --tls "
        f"--tlscert {cert} --tlskey {key}"
    )
    shared = (
        "--nats-url",
        f"tls://127.0.0.1:{port}",
        "--nats-ca",
        cert,
        "--nats-user",
        "u",
        "--nats-replicas",
        1,
    )
    right, node = (
        {"ORTHOPLEX_NATS_PASSWORD": "hush-hush"},
        [*CLUSTER, "node", "--shard", 0, "--data", tmp_path / "node"],
    )
    with subprocess.Popen([_nats_server(), *flags.split()], stderr=subprocess.DEVNULL) as broker:
        try:
            with (
                Server(tmp_path, *shared, command=node, env=right),
                Server(tmp_path, *shared, command=[*CLUSTER, "router"], env=right) as router,
            ):
                assert Client(router.url).create_collection("docs", 1).upsert([1], [[1]]) == 1
            with Server(
                tmp_path,
                *shared,
                "--nats-password",
                "hush",
                command=[*CLUSTER, "router"],
                ready=False,
            ) as wrong:
                wait_until(lambda: "Authorization" in wrong.log)
            assert "hush" not in router.log + wrong.log
        finally:
            broker.kill()


@pytest.mark.parametrize("file", ["single.yaml", "cluster.yaml"])
def test_kubernetes_manifests(file):
    resources = list(yaml.safe_load_all((DEPLOY / "kubernetes" / file).read_text()))
    assert {"StatefulSet", "PodDisruptionBudget", "Service"} <= {each["kind"] for each in resources}
    for each in resources:
        kubernetes_validate.validate(each, kubernetes_validate.utils.latest_version(), strict=True)


def test_the_shipped_nats_settings_are_valid_and_sync_every_write(tmp_path):
    resources = yaml.safe_load_all((DEPLOY / "kubernetes/cluster.yaml").read_text())
    (in_kubernetes,) = [
        each["data"]["nats.conf"] for each in resources if "nats.conf" in each.get("data", {})
    ]
    for text in (in_kubernetes, (DEPLOY / "nats.conf").read_text()):
        (tmp_path / "nats.conf").write_text(text)
        env = {"SERVER_NAME": "a", "NATS_PASSWORD": "b"}
        subprocess.run([_nats_server(), "-t", "-c", tmp_path / "nats.conf"], env=env, check=True)
        assert "sync_interval: always" in text
