"""Models from an operator's folder: how they are found, read and loaded."""

import multiprocessing
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from orthoplex_index import InvalidRequestError, UnavailableError
from orthoplex_index.embedding.models import load_model
from tests.support.models import MINILM, write_model

STEPS = [{"type": f"sentence_transformers.models.{each}"} for each in ("Transformer", "Pooling")]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (folder := tmp_path / "models").mkdir()
    monkeypatch.setenv("ORTHOPLEX_MODELS", str(folder))
    return folder


def unit(vector):
    return vector / np.linalg.norm(vector)


@pytest.mark.parametrize(
    ("config", "pool"),
    [
        ({}, lambda rows: np.mean(rows, axis=0)),
        ({"pooling_mode_cls_token": True, "pooling_mode_max_tokens": False}, lambda rows: rows[0]),
        ({"pooling_mode_max_tokens": True}, lambda rows: np.max(rows, axis=0)),
        ({"pooling_mode": "lasttoken"}, lambda rows: rows[-1]),
    ],
)
def test_pooling_leaves_out_padding_and_keeps_the_order(folder, rng, config, pool):
    rows = write_model(folder / "tiny", {"1_Pooling/config.json": config})
    texts = [rng.choice(list(rows), rng.integers(1, 30)) for _ in range(600)]
    vectors = load_model("tiny").embed([" ".join(each) for each in texts])
    expected = [unit(pool([rows[word] for word in each])) for each in texts]
    assert vectors.dtype == np.float32 and np.allclose(vectors, expected, atol=1e-5)


def test_the_usual_files_are_read_and_ours_overrides_them(folder):
    usual = {
        "modules.json": STEPS,
        "sentence_bert_config.json": {"max_seq_length": 8, "do_lower_case": True},
        "config_sentence_transformers.json": {"prompts": {"query": "query ", "document": "a "}},
    }
    rows = write_model(folder / "usual", usual)
    write_model(folder / "ours", usual | {"orthoplex.json": {"passage_prefix": "passage "}})
    text = "RED " * 7 + "blue"
    for name, is_query, prefix in (
        ("usual", True, "query"), ("usual", False, "a"), ("ours", False, "passage")
    ):  # fmt: skip
        expected = (rows[prefix] + 7 * rows["red"]) / 8
        assert np.allclose(load_model(name).embed([text], is_query), expected, atol=1e-6)


def test_a_radius_search_embeds_its_text_as_a_stored_one(folder, database):
    prefixes = {"query_prefix": "query ", "passage_prefix": "passage "}
    write_model(folder / "tiny", {"orthoplex.json": prefixes})
    docs = database.create_collection("docs", model="tiny")
    docs.upsert(["red"], texts=["red"])
    assert docs.query(text="red", mode="vector").hits[0].distance > 0.01
    assert docs.near(text="red", radius=1e-5).hit.id == "red"


def test_a_long_text_is_read_only_as_far_as_stated(folder):
    rows = write_model(folder / "tiny", {"orthoplex.json": {"max_tokens": 8}})
    texts = ["red" + " " * gap + "blue" for gap in (2000, 2100)]
    expected = [unit(rows["red"] + rows["blue"]), unit(rows["red"]), unit(rows["?"])]
    assert np.allclose(load_model("tiny").embed([*texts, ""]), expected, atol=1e-6)


def test_a_network_that_mixes_its_texts_gets_them_singly(folder):
    write_model(folder / "tiny", mixes_texts=True)
    model, texts = load_model("tiny"), ["red", "green blue", "a short text"]
    assert np.array_equal(model.embed(texts), [model.embed([each])[0] for each in texts])


def test_the_digest_follows_the_weights_and_the_recipe_but_not_the_place(folder):
    write_model(folder / "first")
    write_model(folder / "weights", seed=1)
    write_model(folder / "recipe", {"orthoplex.json": {"pooling": "cls"}})
    shutil.copytree(folder / "first", folder / "moved")
    (folder / "moved/onnx").mkdir()
    (folder / "moved/model.onnx").rename(folder / "moved/onnx/model.onnx")
    shutil.copytree(folder / "first", folder / "large")
    (folder / "large/model.onnx_data").write_bytes(b"more weights")
    digests = {each.name: load_model(each.name).digest for each in folder.iterdir()}
    assert digests["first"] == digests["moved"] and len(set(digests.values())) == 4


def test_a_name_is_never_a_path(folder, tmp_path):
    write_model(folder / "tiny")
    write_model(outside := tmp_path / "outside")
    (folder / "empty").mkdir()
    for name in ("../outside", str(outside), "tiny/", "./tiny", "", "empty", "a\0b"):
        with pytest.raises(InvalidRequestError, match=rf"offered are {MINILM}, tiny\."):
            load_model(name)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"orthoplex.json": {"poling": "cls"}}, "poling.*orthoplex.json"),
        ({"orthoplex.json": []}, "orthoplex.json does not hold"),
        ({"1_Pooling/config.json": {"pooling_mode_weightedmean_tokens": True}}, "weightedmean"),
        ({"1_Pooling/config.json": {"include_prompt": False}}, "leaves the prefix out"),
        ({"modules.json": [*STEPS, {"type": "sentence_transformers.models.Dense"}]}, "Dense"),
        ({"model.onnx": "not a network"}, "model.onnx"),
    ],
)
def test_a_broken_model_says_why_and_loads_once_mended(folder, files, words):
    write_model(folder / "tiny", files)
    with pytest.raises(UnavailableError, match=f"cannot load the model 'tiny'.*{words}"):
        load_model("tiny")
    shutil.rmtree(folder / "tiny")
    write_model(folder / "tiny")
    assert load_model("tiny").dim == 6


def test_a_missing_extra_or_folder_says_what_to_do(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(UnavailableError, match=r"needs onnxruntime.*orthoplex\[embed\]"):
        load_model(MINILM)
    folder.rmdir()
    with pytest.raises(UnavailableError, match="cannot list the folder ORTHOPLEX_MODELS"):
        load_model(MINILM)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_slow_load_is_shared_and_blocks_neither_other_models_nor_a_fork(folder):
    write_model(folder / "quick")
    write_model(folder / "slow")
    os.mkfifo(pipe := folder / "slow/orthoplex.json")
    texts = ["red green " * 100] * 20
    expected = load_model("quick").embed(texts)

    def in_child():
        pipe.unlink()
        sys.exit(any((load_model(n).embed(texts) != expected).any() for n in ("quick", "slow")))

    with ThreadPoolExecutor(4) as threads:
        loads = [threads.submit(load_model, "slow") for _ in range(4)]
        with pipe.open("w") as writer:  # opens once a load is reading it
            write_model(folder / "other")
            assert load_model("other").dim == 6
            (child := multiprocessing.get_context("fork").Process(target=in_child)).start()
            child.join(120)
            child.kill()
            assert child.exitcode == 0 and not any(each.done() for each in loads)
            writer.write("{}")
    assert len({id(each.result()) for each in loads}) == 1
