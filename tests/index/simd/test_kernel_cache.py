import shutil
from pathlib import Path

import numpy as np
import pytest

from orthoplex_index import warm_up
from orthoplex_index.simd import cache, kernel


def doubled(values):
    return 2 * values[0]


def compiled_anew():
    """Calls a fresh kernel, as a new process would, and says whether it had to be compiled."""
    fresh = kernel(doubled)
    assert fresh(np.array([21])) == 42
    return bool(fresh.stats.cache_misses)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: bytes(len(content)),
        lambda content: content[:2000] + bytes(512) + content[2512:],
    ],
    ids=["empty", "cut short", "zeros", "a lost sector"],
)
def test_a_damaged_kernel_is_logged_and_compiled_again(folder, caplog, damage):
    assert compiled_anew() and not compiled_anew()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert compiled_anew() and f"{path} is damaged" in caplog.text
    assert not compiled_anew()


def test_kernels_run_when_the_cache_cannot_be_used(folder, caplog):
    compiled_anew()
    (path,) = folder.iterdir()
    path.unlink()
    path.mkdir()
    assert compiled_anew() and "cannot read" in caplog.text and "cannot cache" in caplog.text
    assert list(folder.iterdir()) == [path]


def test_a_key_follows_imported_sources_but_not_their_place(tmp_path, monkeypatch):
    package, digests = Path(warm_up.__file__).parent, []
    for number, edited in enumerate([None, None, "database.py", "simd/vector.py"]):
        copy = shutil.copytree(package, tmp_path / str(number))
        if edited:
            (copy / edited).write_text("# edited")
        monkeypatch.setattr(cache, "_PACKAGE", copy)
        digests.append(cache.sources_digest(str(copy / "hashing" / "probing.py")))
    assert digests[0] == digests[1] == digests[2] != digests[3]


def test_the_cache_is_complete_after_warming_up():
    warm_up.warm_up()
    assert warm_up.is_compiled()
