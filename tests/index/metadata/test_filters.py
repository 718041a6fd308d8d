import numpy as np
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orthoplex_index import InvalidRequestError
from orthoplex_index.metadata.fields import FieldIndex
from orthoplex_index.metadata.filters import parse
from tests.support import reference, strategies


def index_over(documents, reads=None):
    def read(start, stop):
        if reads is not None:
            reads.append((start, stop))
        return [(row, orjson.dumps(documents[row])) for row in range(start, stop) if documents[row]]

    return FieldIndex(read)


@settings(max_examples=300)
@given(st.lists(strategies.metadata, max_size=12), strategies.filters)
def test_columns_agree_with_a_loop_over_json(documents, filter):
    index = index_over(documents)
    for rows in (len(documents) // 2, len(documents), len(documents) // 3):
        expected = [reference.matches(filter, each) for each in documents[:rows]]
        assert index.matching(parse(filter), rows).tolist() == expected


@pytest.mark.parametrize(
    ("filter", "document", "expected"),
    [
        ({"x": 1}, {"x": 1.0}, True),
        ({"x": 1}, {"x": True}, False),
        ({"x": True}, {"x": 1}, False),
        ({"x": 2**63 - 1}, {"x": 2**63 - 2}, False),
        ({"x": {"$gt": 2**63 - 2}}, {"x": 2**63 - 1}, True),
        ({"x": {"$ne": 1}}, {}, True),
        ({"x": {"$nin": [1]}}, {"x": [1, 2]}, False),
        ({"x": None}, {}, False),
        ({"x": {"$exists": True}}, {"x": None}, True),
        ({"x": {"$exists": True}}, {"x": []}, True),
        ({"x": {"$gte": "2024-02"}}, {"x": "2024-10-01"}, True),
        ({"x": {"$lt": 5}}, {"x": "4"}, False),
        ({"x": {"$not": {"$gt": 5}}}, {"x": 3}, True),
        ({"a.b": 2}, {"a": [{"b": 1}, {"b": 2}]}, True),
        ({"a.b": 2}, {"a.b": 2}, True),
    ],
)
def test_the_documented_cases(filter, document, expected):
    assert index_over([document]).matching(parse(filter), 1)[0] == expected


def test_json_is_read_once_for_a_field():
    reads = []
    index = index_over([{"n": n} for n in range(30)], reads)
    for bound, rows in ((3, 20), (7, 20), (25, 30)):
        assert np.count_nonzero(index.matching(parse({"n": {"$lt": bound}}), rows)) == bound
    assert reads == [(0, 20), (20, 30)]


_KEYS = st.sampled_from(
    ["a", "a.b", "", ".", "$", "$and", "$or", "$not", "$in", "$eq", "$gt", "$exists"]
)
_ANY_JSON = st.recursive(
    strategies.scalars | st.floats(allow_nan=False, allow_infinity=False) | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_KEYS, inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=600)
@given(
    st.dictionaries(_KEYS, _ANY_JSON, max_size=2),
    st.lists(st.dictionaries(_KEYS, _ANY_JSON, max_size=2), max_size=2),
)
def test_any_json_is_a_filter_or_a_clear_refusal(filter, documents):
    try:
        parsed = parse(filter)
    except InvalidRequestError as error:
        assert error.code == "invalid_filter"
    else:
        assert index_over(documents).matching(parsed, len(documents)).shape == (len(documents),)


@pytest.mark.parametrize(
    ("filter", "named"),
    [
        ([], "expected an object"),
        ({"$and": []}, "non-empty"),
        ({"$nor": [{}]}, r"\$nor"),
        ({"x": {"y": 1}}, "with a dot"),
        ({"x": [1]}, r"\$in"),
        ({"x": {"$in": 1}}, "array"),
        ({"x": {"$gt": None}}, "number or a string"),
        ({"$or": [{"x": {"$exists": 1}}]}, r"\$or\[0\]\.x"),
        (orjson.loads('{"$not":' * 140 + "{}" + "}" * 140), "deep"),
    ],
)
def test_bad_filters_are_named(filter, named):
    with pytest.raises(InvalidRequestError, match=named):
        parse(filter)
