import inspect
import pickle
import subprocess
import sys

import pytest

import orthoplex_client
import orthoplex_index
from orthoplex_common import results

PACKAGES = ["orthoplex_index", "orthoplex_client"]


def test_both_packages_export_the_same_results_and_errors():
    for name in set(orthoplex_index.__all__) - {"Database", "Collection"}:
        assert getattr(orthoplex_client, name) is getattr(orthoplex_index, name), name


def test_the_clients_exception_catches_an_embedded_error(tmp_path):
    with (
        orthoplex_index.Database(tmp_path) as database,
        pytest.raises(orthoplex_client.NotFoundError) as caught,
    ):
        database.collection("absent")
    assert caught.value.status is None


@pytest.mark.parametrize("package", PACKAGES)
def test_pickles_may_name_a_class_by_its_released_module(package):
    def load(module, name):
        return pickle.loads(f"c{package}.{module}\n{name}\n.".encode())

    for name, kind in inspect.getmembers(results, inspect.isclass):
        if kind.__module__ == results.__name__:
            assert load("results", name) is kind
    for name in sys.modules[package].__all__:
        if name.endswith("Error"):
            assert load("errors", name) is getattr(sys.modules[package], name)


def test_an_error_keeps_its_fields_through_a_pickle():
    error = pickle.loads(pickle.dumps(orthoplex_index.ConflictError("why", "other", 409)))
    assert type(error) is orthoplex_client.ConflictError
    assert (str(error), error.detail, error.code, error.status) == ("why", "why", "other", 409)


def test_importing_the_engine_brings_in_no_client():
    code = "import sys, orthoplex_index; assert not {'httpx', 'orthoplex_client'} & {*sys.modules}"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
