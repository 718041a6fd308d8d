import shutil

from orthoplex_index import warm_up


def test_kernels_of_another_installation_do_not_count_as_compiled(tmp_path, monkeypatch):
    warm_up.warm_up()
    assert warm_up.is_compiled()
    monkeypatch.setattr(warm_up, "__file__", shutil.copy2(warm_up.__file__, tmp_path))
    assert not warm_up.is_compiled()
