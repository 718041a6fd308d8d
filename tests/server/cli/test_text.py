"""From a file of text to answers, with the real model."""

import json

import pytest

MODEL = "--model", "all-MiniLM-L6-v2"


def stored(client, name):
    points = client.collection(name).scroll(include=["metadata", "vector"]).points
    return {each.id: (each.metadata, each.vector.tolist()) for each in points}


@pytest.mark.parametrize("where", [(), ("--data", "folder")])
def test_import_query_and_info(run, client, where):
    taken, empty = run("import", "notes", "notes.csv", *MODEL, *where).stderr.splitlines()
    assert "the text is the column 'note'" in taken and "1 row with no text" in empty
    assert len(client.list_collections()) == (not where)

    header, best, _ = run("query", "notes", "--text", "cannot log in", *where).stdout.splitlines()
    assert header.split() == ["id", "score", "text"] and "Reset a forgotten password" in best
    keyword = "query", "notes", "--text", "e1042", "--mode", "keyword", *where
    assert r"The printer shows error E1042 \x1b[2J[red]" in run(*keyword).stdout
    (hit,) = json.loads(run(*keyword, "--json").stdout)["hits"]
    assert hit["score"] > 0 and hit["metadata"]["topic"] == "print"
    assert "distance" in run(*keyword, "--mode", "vector").stdout
    assert run("info", *where).stdout.splitlines()[1].split()[4:6] == [MODEL[1], "english"]


def test_an_existing_collection_brings_its_settings(run, client, tmp_path):
    run("import", "notes", "notes.csv", *MODEL, "--language", "French")
    (tmp_path / "more.jsonl").write_text('{"id": "d", "text": "Les chevaux"}')
    run("import", "notes", "more.jsonl")
    assert stored(client, "notes")["d"][0] == {"note": "Les chevaux"}
    refused = run("import", "notes", "more.jsonl", "--language", "german", status=1)
    assert "language french, not german" in refused.stderr


@pytest.mark.parametrize("file", ["out.csv", "out.jsonl", "out.parquet"])
def test_an_export_comes_back_whole(run, client, file):
    run("import", "notes", "notes.csv", *MODEL, "--language", "none")
    flags = run("export", "notes", file).stdout.partition("import it with")[2].split()
    assert bool(flags) == (file != "out.parquet")
    run("import", "copy", file, *flags)
    assert stored(client, "copy") == stored(client, "notes")
    info = client.collection("copy").info()
    assert (info.model, info.text_field, info.language) == (MODEL[1], "note", "none")


@pytest.mark.parametrize("dim", [2, 384])
def test_vectors_beside_text_serve_alone_but_never_mix_with_a_model(run, client, tmp_path, dim):
    record = {"id": "a", "vector": [1] * dim, "body": "Reset a forgotten password"}
    (tmp_path / "both.jsonl").write_text(json.dumps(record))
    run("import", "own", "both.jsonl")
    assert record["body"] in run("query", "own", "--text", "passwords").stdout
    assert "has no model" in run("import", "own", "notes.csv", status=1).stderr

    assert "makes new ones" in run("import", "made", "both.jsonl", *MODEL).stderr
    assert client.collection("made").query(text=record["body"]).hits[0].distance < 1e-6


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ((), "--model all-MiniLM-L6-v2"),
        (("--model", "other"), "no model 'other'"),
        ((*MODEL, "--language", "klingon"), "english"),
        ((*MODEL, "--text-column", "body"), "'topic', 'note'"),
        ((*MODEL, "--id-prefix", "x" * 256), "line 2: its id"),
    ],
)
def test_a_failed_import_leaves_no_collection(run, client, flags, named):
    assert named in run("import", "notes", "notes.csv", *flags, status=1).stderr.splitlines()[-1]
    assert not client.list_collections()


def test_short_documents_are_the_text_and_a_collection_without_any_says_so(run, tmp_path):
    columns = {"ids": ["a", "b"], "embeddings": [[1, 0], [0, 1]]}
    (tmp_path / "chroma.json").write_text(json.dumps(columns | {"documents": ["soup", "a cat"]}))
    run("import", "chroma", "chroma.json")
    assert "a cat" in run("query", "chroma", "--text", "cats").stdout
    assert run("query", "chroma", "--text", "dog").stderr == "note: no point matches\n"
    (tmp_path / "bare.json").write_text(json.dumps(columns))
    run("import", "bare", "bare.json")
    assert "no point has a text in the field 'text'" in run("query", "bare", "--text", "a").stderr


def test_a_folder_imported_again_leaves_no_stale_passage(run, client, tmp_path, monkeypatch):
    monkeypatch.setattr("orthoplex_server.cli.importing._DELETED_AT_ONCE", 2)
    (guide := tmp_path / "docs/sub/guide.md").parent.mkdir(parents=True)
    guide.write_text("".join(f"# Step {at}\n\nTurn screw S{at}.\n\n" for at in range(6)))
    (other := tmp_path / "docs/other.txt").write_text("Feed the cat.")
    assert "7 passages of 2 files" in run("import", "docs", "docs", *MODEL).stdout
    assert "sub/guide.md:5" in run("query", "docs", "--text", "S1", "-k", "1").stdout
    run("import", "docs", "docs/other.txt", "--id-prefix", "old/")

    guide.write_text("# Only\nGlue it.")
    other.write_text("")
    assert json.loads(run("import", "docs", "docs", "--json").stdout)["deleted"] == 6
    left = stored(client, "docs")
    assert left.keys() == {"sub/guide.md#1", "old/other.txt#1"}
    source = {"source": "sub/guide.md", "line": 1, "heading": "Only"}
    assert left["sub/guide.md#1"][0] == {"text": "# Only\nGlue it."} | source


def test_only_a_write_makes_a_data_folder(run, tmp_path):
    assert "not a data folder" in run("info", "--data", "typo", status=1).stderr
    assert not (tmp_path / "typo").exists()
