"""Documents are cut into passages that fit, lose nothing, and know where they are from."""

import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orthoplex_server.files.errors import FileError
from orthoplex_server.files.passages import cut, estimated_tokens, markdown_headings
from orthoplex_server.files.prose import passage_id
from orthoplex_server.files.reading import read_rows
from orthoplex_server.files.source import ImportOptions, Source

GUIDE = """\
---
title: Café
---

# Setup

## Linux
Run this.

```sh
# not a heading
```

Mac
---

It is a one. It is a two, e.g. this. It is a three
and goes on. It is a four.

# End
"""
PASSAGES = [
    ("---\ntitle: Café\n---\n\n# Setup\n\n## Linux\nRun this.", 1, "Setup > Linux"),
    ("```sh\n# not a heading\n```", 10, "Setup > Linux"),
    ("Mac\n---\n\nIt is a one. It is a two, e.g. this.", 14, "Setup > Mac"),
    ("It is a three\nand goes on. It is a four.", 17, "Setup > Mac"),
    ("# End", 20, "End"),
]


def read(path, notes=None, **hints):
    note = ([] if notes is None else notes).append
    return list(read_rows(Source(path, ImportOptions(**hints), note, may_lack_vectors=True)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_markdown_is_cut_at_headings_and_sentences(tmp_path, encoding, end):
    (tmp_path / "a.md").write_bytes(GUIDE.replace("\n", end).encode(encoding))
    found = [row.metadata for row in read(tmp_path / "a.md", passage_tokens=24)]
    assert [(each["text"], each["line"], each.get("heading")) for each in found] == PASSAGES


@pytest.mark.parametrize(("body", "heading"), [("# Bikes\nRide.", "Bikes"), ("Ride.", None)])
def test_front_matter_is_no_passage_of_its_own(tmp_path, body, heading):
    (tmp_path / "a.md").write_text(text := f"---\ntitle: Bikes\n---\n\n{body}")
    (row,) = read(tmp_path / "a.md")
    assert (row.metadata["text"], row.metadata.get("heading")) == (text, heading)


PARTS = [
    "\n",
    "\n\n",
    " ",
    "# ",
    "===",
    "```",
    "Word",
    ". ",
    "x" * 99,
    "語。",
    "한글",
    "\u2028",
    "\f",
]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(PARTS), max_size=80).map("".join))
def test_passages_fit_and_hold_the_whole_text_at_its_lines(text):
    lines, end = [line + "\n" for line in text.split("\n")], 0
    for passage in cut(lines, markdown_headings(text), 16):
        start = text.index(passage.text, end)
        assert not text[end:start].strip() and passage.line == 1 + text.count("\n", 0, start)
        assert 0 < estimated_tokens(" ".join(passage.text.split())) <= 16
        end = start + len(passage.text)
    assert not text[end:].strip()


def test_a_folder_gives_its_documents_in_order(tmp_path):
    names = ["b.TXT", "a/deep/c.md", ".git/d.md", "a/._c.md", "e.png", os.fsdecode(b"\xe9.txt")]
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("id,text\n1,Hello\n")
    (tmp_path / "a/loop").symlink_to(tmp_path)
    rows = read(tmp_path, notes := [])
    assert [row.id for row in rows] == ["a/deep/c.md#1", "b.TXT#1", "\\xe9.txt#1"]
    assert rows[1].metadata == {"text": "id,text\n1,Hello", "source": "b.TXT", "line": 1}
    assert len(notes) == 1 and "e.png" in notes[0]

    (tmp_path / "a/bad.txt").write_bytes("слово".encode("cp1251"))
    with pytest.raises(FileError, match=r"a/bad\.txt: line 1: .*--encoding"):
        read(tmp_path)


@pytest.mark.parametrize(
    "text", ["Chapter 1\nIt was 1984", "Hi, Al\nBye, Bo", "\tOne.\n\tTwo.", "1984"]
)
def test_prose_is_not_taken_for_a_table(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert [row.metadata["text"] for row in read(tmp_path / "a.txt")] == [text.strip()]


def test_long_paths_have_distinct_ids_that_fit():
    ids = {passage_id(start + "é" * 300, 12) for start in "ab"}
    assert len(ids) == 2 and all(len(each.encode()) < 170 and "é#12" in each for each in ids)
