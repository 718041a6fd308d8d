import io
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orthoplex_index import InvalidRequestError, UnavailableError
from orthoplex_index.maintenance.backups import archive_of
from orthoplex_index.storage.archive import Batch, write_frames

HEADER = {"settings": {"dim": 2}, "count": 2}
GOOD = Batch([b"a", b"b"], np.ones((2, 2), np.float32), [b'{"x":1}', None])


def archive(header=HEADER, *frames):
    return b"".join(write_frames(header, frames or [GOOD.packed()]))


def refused(database, data):
    with pytest.raises(InvalidRequestError) as caught:
        database.restore_collection("docs", io.BytesIO(data))
    assert caught.value.code == "invalid_archive" and database.list_collections() == []
    assert not list((database._folder.path / "orthoplex-drafts").iterdir())
    return caught.value.detail


def test_any_changed_byte_and_any_cut_is_refused(database):
    whole = archive()
    for at in range(len(whole)):
        refused(database, whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        refused(database, whole[:at])
    refused(database, whole + b"\0")
    assert database.restore_collection("docs", io.BytesIO(whole)).count({"x": 1}) == 1


@pytest.mark.parametrize(
    ("data", "named"),
    [
        (archive(HEADER | {"version": 2}), "version"),
        (archive(HEADER | {"count": 3}), "as many"),
        (archive({"settings": {"dim": 2, "path": "../x"}}), "settings"),
        (archive({"settings": {"dim": 10**9}}), "settings"),
        (archive({"settings": [1]}), "settings"),
        (archive(HEADER, b"\xff\xff\xff\xff"), "too short"),
        (archive(HEADER, GOOD.packed(), GOOD.packed()), "twice"),
        (archive(HEADER, Batch([b"a", b"\xff"], GOOD.vectors, [None, None]).packed()), "utf-8"),
        (archive(HEADER, Batch([b"a", b""], GOOD.vectors, [None, None]).packed()), "ids[1]"),
        (archive(HEADER, Batch(GOOD.ids, GOOD.vectors * np.nan, [None, None]).packed()), "finite"),
        (archive(HEADER, Batch(GOOD.ids, GOOD.vectors, [b"[]", None]).packed()), "object"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_crafted_archive_with_good_checksums_is_refused(database, data, named):
    assert named in refused(database, data)


@settings(max_examples=200)
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 44), st.binary(max_size=4), st.integers(0, 4)),
        min_size=1,
        max_size=3,
    )
)
def test_fuzzed_frames_are_refused_or_make_a_working_collection(database, edits):
    frame = GOOD.packed()
    for at, new, dropped in edits:
        frame = frame[:at] + new + frame[at + dropped :]
    with suppress(InvalidRequestError):
        docs = database.restore_collection("docs", io.BytesIO(archive(HEADER, frame)), replace=True)
        assert [np.isfinite(hit.distance) for hit in docs.query([1, 2]).hits] == [True, True]


def test_a_slow_backup_sees_one_moment_and_holds_nothing_up(database, rng):
    docs = database.create_collection("docs", 64)
    docs.upsert(range(3000), rng.standard_normal((3000, 64)))
    pieces, abandoned = archive_of(docs._state), archive_of(docs._state)
    start = next(pieces) + next(pieces)
    docs.delete(range(2000))
    docs.optimize()
    assert database.restore_collection("copy", io.BytesIO(start + b"".join(pieces))).count() == 3000
    next(abandoned)
    database.delete_collection("docs")
    with pytest.raises(UnavailableError, match="during its backup"):
        list(abandoned)
