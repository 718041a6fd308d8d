import pytest
from langchain_core.embeddings import Embeddings
from langchain_tests.integration_tests import VectorStoreIntegrationTests

from orthoplex_client import Client
from orthoplex_client.langchain import OrthoplexVectorStore


class TestEmbedded(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, database):
        return OrthoplexVectorStore(self.get_embeddings(), database=database)


class TestRemote(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, server):
        with Client(server.url) as client:
            yield OrthoplexVectorStore(self.get_embeddings(), database=client)
            for each in client.list_collections():
                client.delete_collection(each.name)


class LetterCounts(Embeddings):
    def embed_documents(self, texts):
        return list(map(self.embed_query, texts))

    def embed_query(self, text):
        return [text.count(letter) for letter in "abc"]


@pytest.mark.parametrize("metric", ["cosine", "euclidean", "dot"])
def test_filters_relevance_and_diversity(database, metric):
    texts = ["aaaa", "aaab", "abbb", "cccc"]
    metadata = [{"n": n} for n in range(4)]
    store = OrthoplexVectorStore.from_texts(
        texts, LetterCounts(), metadata, database=database, metric=metric
    )
    documents, scores = zip(*store.similarity_search_with_relevance_scores("aaaa"), strict=True)
    assert [each.page_content for each in documents] == texts
    assert 1 >= scores[0] > scores[1] > scores[2] > scores[3] >= 0
    assert store.similarity_search("aaaa", k=1, filter={"n": {"$gte": 2}})[0].metadata == {"n": 2}
    diverse = store.max_marginal_relevance_search("aaaa", k=2, lambda_mult=0.1)
    assert [each.page_content for each in diverse] == ["aaaa", "cccc"]
    store.delete(filter={"n": 0})
    assert store.as_retriever().invoke("aaaa")[0].page_content == "aaab"
