"""The released commands, flags and variables. Never edit this file."""

import gzip
import json
import re

import h5py
import numpy as np
import pytest

from orthoplex_client import Client
from orthoplex_index import Database

SERVER = """host port tls-cert tls-key api-key api-key-file read-key read-key-file allow-anonymous
allowed-hosts cors-origins log-format log-level max-body-bytes max-json-values max-batch max-hits
max-reply-bytes max-metadata-bytes max-json-depth max-filter-depth max-filter-terms max-queued
max-pending-bytes max-snapshot-bytes"""
NATS = """shards cluster nats-url nats-replicas nats-creds nats-user nats-password nats-token
nats-ca nats-cert nats-key"""
HINTS = """format id-column vector-column metadata-columns text-columns keep-case delimiter
header-line encoding dataset"""

# A command's flags that are also variables, and its others.
FLAGS = {
    "serve": (f"data {SERVER}", ""),
    "cluster node": (f"data shard snapshot-bytes {NATS} {SERVER}", ""),
    "cluster router": (f"{NATS} {SERVER}", ""),
    "cluster dev": ("data port", "shards replicas"),
    "import": (f"url api-key {HINTS}", "metric id-prefix json"),
    "export": ("url api-key", "format filter json"),
    "query": ("url api-key", "id k filter recall json"),
    "info": ("url api-key", "json"),
    "backup": ("url api-key", ""),
    "restore": ("url api-key", "replace"),
    "verify": ("data", "json"),
}


@pytest.mark.parametrize("command", FLAGS)
def test_flags_and_variables(orthoplex, command):
    offered = set(re.findall(r"[\w-]+", orthoplex(*command.split(), "--help")))
    with_variables, others = (each.split() for each in FLAGS[command])
    assert {f"--{each}" for each in with_variables + others} <= offered
    assert {f"ORTHOPLEX_{each.upper().replace('-', '_')}" for each in with_variables} <= offered


def test_the_version(orthoplex):
    assert re.match(r"orthoplex \d+\.\d+", orthoplex("--version"))


@pytest.fixture
def client(served):
    with Client(served.url) as client:
        yield client
        for each in client.list_collections():
            client.delete_collection(each.name)


def test_a_file_goes_in_is_queried_and_comes_out(orthoplex, served, client, tmp_path):
    def run(*arguments, **options):
        return json.loads(orthoplex(*arguments, "--json", URL=served.url, **options))

    text = "A title\nKey|Place|Zip|Town|Other\na|[0, 0]|1|Омск|x\nb|[3, 4]|2|Тверь|y\n"
    (file := tmp_path / "towns").write_text(text, encoding="cp1251")
    hints = "--format csv --encoding cp1251 --delimiter | --header-line 2 --id-column Key"
    hints += " --vector-column Place --metadata-columns Zip,Town --text-columns Zip --keep-case"
    imported = run(
        "import", "docs", file, "--metric", "euclidean", "--id-prefix", "t", *hints.split()
    )
    described = {"count": 2, "dim": 2, "metric": "euclidean"}
    assert imported.items() >= (described | {"collection": "docs", "imported": 2}).items()
    assert run("info", "docs").items() >= described.items()
    assert (listed := run("info"))["collections"][0]["name"] == "docs" and not listed["unavailable"]

    hit, chosen = (
        {"id": "tb", "distance": 5, "metadata": {"Zip": "2", "Town": "Тверь"}},
        '{"Zip":"2"}',
    )
    found = run("query", "docs", "-", "-k", 1, "--filter", chosen, "--recall", 1, input="[0, 0]")
    assert found["hits"][0].items() >= hit.items() and found["stats"]["method"] == "exact"
    assert "Тверь" in orthoplex("query", "docs", "--id", "ta", "--k", 1, "--url", served.url)

    exported = run(
        "export", "docs", out := tmp_path / "out.gz", "--format", "jsonl", "--filter", chosen
    )
    assert exported.items() >= {"collection": "docs", "exported": 1, "metric": "euclidean"}.items()
    row = {"id": "tb", "vector": [3, 4], "metadata": hit["metadata"]}
    assert json.loads(gzip.decompress(out.read_bytes())).items() >= row.items()


@pytest.mark.parametrize("suffix", ["jsonl", "tsv", "parquet"])
def test_an_export_is_imported_again(orthoplex, served, client, tmp_path, suffix):
    (docs := client.create_collection("docs", 2)).upsert(["a"], [[1, 2]], [{"n": 1}])
    orthoplex("export", "docs", file := tmp_path / f"docs.{suffix}", URL=served.url)
    orthoplex("import", "copy", file, URL=served.url)
    assert client.collection("copy").get("a") == docs.get("a")


@pytest.mark.parametrize("format", ["npy", "fvecs", "bvecs", "hdf5", "words"])
def test_the_other_formats(orthoplex, served, client, tmp_path, format):
    file, vector = tmp_path / f"docs.{format}", np.float32([3, 4])
    if format == "npy":
        np.save(file, [vector])
    elif format == "hdf5":
        with h5py.File(file, "w") as arrays:
            arrays["test"] = [vector]
    else:
        rows = {
            "fvecs": b"\2\0\0\0" + vector.tobytes(),
            "bvecs": b"\2\0\0\0\3\4",
            "words": b"w 3 4\n",
        }
        file.write_bytes(rows[format])
    orthoplex("import", "docs", file, "--dataset", "test", URL=served.url, FORMAT=format)
    (point,) = client.collection("docs").scroll(include=["vector"]).points
    assert (point.id, *point.vector) == ("w" if format == "words" else "0", 3, 4)


def test_backup_and_restore(orthoplex, served, client, tmp_path):
    (docs := client.create_collection("docs", 1)).upsert(["a"], [[1]])
    orthoplex("backup", "docs", file := tmp_path / "backup", "--api-key", "any", URL=served.url)
    docs.delete("a")
    refusal = orthoplex("restore", "docs", file, status=1, URL=served.url)
    assert refusal.startswith("error: ") and len(refusal.splitlines()) == 1
    orthoplex("restore", "docs", file, "--replace", URL=served.url)
    assert docs.count() == 1


def test_verify(orthoplex, served, tmp_path):
    with Database(tmp_path) as db:
        db.create_collection("docs", 1).upsert(["a"], [[1]])
    (verdict,) = json.loads(orthoplex("verify", "--data", tmp_path, "--json"))
    assert verdict.items() >= {"name": "docs", "count": 1, "problem": None}.items()
    for file in tmp_path.glob("collections/docs/*.mdb"):
        file.write_bytes(b"nonsense" * 4096)
    assert "docs" in orthoplex("verify", tmp_path, status=1)
