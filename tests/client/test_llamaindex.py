import pytest
from llama_index.core import Document, StorageContext, VectorStoreIndex
from llama_index.core.embeddings import BaseEmbedding, MockEmbedding
from llama_index.core.schema import IndexNode, NodeRelationship, RelatedNodeInfo, TextNode
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters, SimpleVectorStore

from orthoplex_client import Client, InvalidRequestError, NotFoundError, llamaindex
from orthoplex_client.llamaindex import OrthoplexVectorStore
from tests.support.models import write_model

POINTS = {
    "a": ("aaaa", {"n": 1, "tags": ["sea", "war"], "title": "The Sea", "note": ""}),
    "b": ("aaab", {"n": 2.5, "tags": ["sea"], "title": "Seasons " * 99, "note": {"by": "me"}}),
    "c": ("abbb", {"n": 3, "tags": [], "title": "Overseas", "note": None, "doc_id": "mine"}),
    "d": ("cccc zebra", {"note": 0, "text": "mine", "page_content": "mine too"}),
}


class LetterCounts(BaseEmbedding):
    def _get_text_embedding(self, text):
        return [float(text.count(letter)) for letter in "abc"]

    def _get_query_embedding(self, query):
        return self._get_text_embedding(query)

    async def _aget_query_embedding(self, query):
        return self._get_text_embedding(query)


def nodes():
    return [
        TextNode(
            id_=id,
            text=text,
            metadata=metadata,
            excluded_embed_metadata_keys=list(metadata),
            relationships={NodeRelationship.SOURCE: RelatedNodeInfo(node_id=f"doc{at // 2}")},
        )
        for at, (id, (text, metadata)) in enumerate(POINTS.items())
    ]


def indexed(store):
    context = StorageContext.from_defaults(vector_store=store)
    return VectorStoreIndex(nodes(), storage_context=context, embed_model=LetterCounts())


@pytest.fixture
def index(either):
    return indexed(OrthoplexVectorStore(database=either))


def ids(found):
    return "".join(each.node_id for each in found)


def retrieve(index, query="aaaa", k=9, mode="default", **options):
    retriever = index.as_retriever(similarity_top_k=k, vector_store_query_mode=mode, **options)
    return retriever.retrieve(query)


def where(key, operator, value=None):
    return MetadataFilter(key=key, operator=operator, value=value)


def joined(*filters, condition="and"):
    return MetadataFilters(filters=list(filters), condition=condition)


def test_nodes_come_back_whole(index):
    reopened = OrthoplexVectorStore(collection_name="llamaindex", client=index.vector_store.client)
    found = retrieve(VectorStoreIndex.from_vector_store(reopened, LetterCounts()))
    assert [each.node for each in found] == nodes()
    expected = retrieve(indexed(SimpleVectorStore()))
    assert [each.score for each in found] == pytest.approx([each.score for each in expected])
    reopened.add([IndexNode(id_="i", text="b", index_id="other", embedding=[0, 1, 0])])
    (node,) = reopened.get_nodes(["i"])
    assert (node.index_id, node.text, node.embedding) == ("other", "b", [0, 1, 0])


def test_every_operator_agrees_with_llamaindex(index):
    reference = indexed(SimpleVectorStore())
    conditions = [where("n", each, 2.5) for each in ("==", "!=", ">", ">=", "<", "<=")]
    conditions += [where("n", each, value) for each in ("in", "nin") for value in ([1, 3], [])]
    conditions += [where("tags", each, ["sea", "war"]) for each in ("any", "all")]
    conditions += [where("tags", "all", []), where("tags", "contains", "war")]
    conditions += [where("title", each, "Sea") for each in ("contains", "text_match")]
    conditions += [where("title", "text_match_insensitive", each) for each in ("SEAS", "nowhere")]
    conditions += [where(each, "is_empty") for each in ("tags", "note", "title")]
    cases = [joined(), *map(joined, conditions)]
    cases += [joined(*conditions[3:6:2], condition=each) for each in ("and", "or", "not")]
    for filters in cases:
        expected = ids(retrieve(reference, filters=filters))
        assert ids(retrieve(index, filters=filters)) == expected, filters


def test_nested_filters_and_other_limits(index):
    neither = joined(where("n", "<", 2), where("tags", "is_empty"), condition="not")
    filters = joined(neither, joined(where("doc_id", "==", "mine")), joined(), condition="or")
    assert ids(retrieve(index, filters=filters)) == "bc"
    assert ids(retrieve(index, filters=filters, doc_ids=["doc1"])) == "c"
    native = {"filter": {"text": {"$match": "zebras"}}, "recall": 0.99}
    assert ids(retrieve(index, vector_store_kwargs=native)) == "d"


def test_what_cannot_be_done_is_refused(database, monkeypatch):
    index = indexed(OrthoplexVectorStore(database=database))
    with pytest.raises(InvalidRequestError, match="EQ on 'tags' takes one value"):
        retrieve(index, filters=joined(where("tags", "==", ["sea"])))
    with pytest.raises(InvalidRequestError, match=r"svm is not supported.*hybrid"):
        retrieve(index, mode="svm")
    monkeypatch.setattr(llamaindex, "_MAX_VALUES_TO_MATCH", 2)
    with pytest.raises(InvalidRequestError, match=r"2 distinct values.*\$match"):
        retrieve(index, filters=joined(where("title", "text_match_insensitive", "sea")))
    for filters in (None, joined(joined())):
        with pytest.raises(InvalidRequestError, match="clear deletes all"):
            index.vector_store.delete_nodes(filters=filters)
    with pytest.raises(NotFoundError, match="did you mean 'llamaindex'"):
        OrthoplexVectorStore("lamaindex", database).get_nodes()


def test_modes(index):
    query = "aaaaaaaaa zebra"
    assert ids(retrieve(index, query, 1)) == "a"
    assert ids(retrieve(index, query, 1, "hybrid", alpha=0.9)) == "a"
    assert ids(retrieve(index, query, 1, "hybrid", alpha=0.1, hybrid_top_k=2)) == "da"
    for mode in ("text_search", "sparse"):
        (found,) = retrieve(index, query, mode=mode)
        assert found.node_id == "d" and 0 < found.score < 1
    for threshold, expected in ((0.1, "ad"), (1, "ab")):
        options = {"mmr_threshold": threshold, "mmr_prefetch_factor": 4}
        assert ids(retrieve(index, k=2, mode="mmr", vector_store_kwargs=options)) == expected


def test_getting_and_deleting(index):
    store, large = index.vector_store, joined(where("n", ">", 2))
    assert ids(store.get_nodes()) == "abcd" and store.get_nodes([]) == []
    assert ids(store.get_nodes(["c", "unknown", "a", "b"], large)) == "cb"
    store.delete_nodes([])
    store.delete_nodes(["a", "b"], large)
    index.delete_ref_doc("doc1")
    assert ids(retrieve(index)) == "a"
    store.clear()
    assert retrieve(index) == []


async def test_async_through_a_cluster(cluster):
    store = OrthoplexVectorStore("nodes", cluster.urls["router"], must_exist=False)
    index = VectorStoreIndex.from_vector_store(store, LetterCounts())
    retriever = index.as_retriever(similarity_top_k=9, vector_store_query_mode="hybrid")
    assert await retriever.aretrieve("aaaa") == []
    await index.ainsert_nodes(nodes())
    assert ids(await retriever.aretrieve("aaaa")) == "abcd"
    await index.adelete_ref_doc("doc0")
    await index.adelete_nodes(["c"])
    assert ids(await store.aget_nodes()) == "d"
    await store.aclear()
    assert await store.aget_nodes() == []
    assert isinstance(store.client, Client)
    store.client.delete_collection("nodes")
    store.close()


def test_documents_are_split_and_refreshed(tmp_path):
    store = OrthoplexVectorStore(path=tmp_path)
    context = StorageContext.from_defaults(vector_store=store)
    long = Document(id_="long", text="A cab came back. " * 400)
    index = VectorStoreIndex.from_documents([long], context, embed_model=LetterCounts())
    assert len(store.get_nodes()) > 1
    index.refresh_ref_docs([Document(id_="long", text="A cab.")])
    assert [(each.text, each.ref_doc_id) for each in store.get_nodes()] == [("A cab.", "long")]
    store.close()


def test_a_collection_with_its_own_model_and_points(database, tmp_path, monkeypatch):
    write_model(tmp_path / "models" / "tiny")
    monkeypatch.setenv("ORTHOPLEX_MODELS", str(tmp_path / "models"))
    docs = database.create_collection("docs", model="tiny", text_field="body")
    docs.upsert(["r"], texts=["red"], metadata=[{"n": 1}])
    store = OrthoplexVectorStore("docs", database, model="tiny")
    index = VectorStoreIndex.from_vector_store(store, MockEmbedding(embed_dim=1))
    index.insert_nodes([TextNode(id_="g", text="green")])
    assert ids(retrieve(index, "green")) == "gr"
    assert retrieve(index, "red")[0].node == TextNode(id_="r", text="red", metadata={"n": 1})
    unaware = OrthoplexVectorStore("docs", database)
    with pytest.raises(InvalidRequestError, match="give the store model='tiny'"):
        retrieve(VectorStoreIndex.from_vector_store(unaware, MockEmbedding(embed_dim=1)), "red")
