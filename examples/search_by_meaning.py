"""Search Python's documentation by meaning, through LangChain.

pip install ".[examples]"
python examples/search_by_meaning.py "remove a folder and all that is in it"
"""

import sys
import tempfile

from corpus import docstrings, load_model
from langchain_core.embeddings import Embeddings

from orthoplex_client.langchain import OrthoplexVectorStore
from orthoplex_index import Database


class WordLlama(Embeddings):
    def __init__(self):
        self.model = load_model()

    def embed_documents(self, texts):
        return self.model.embed(texts).tolist()

    def embed_query(self, text):
        return self.embed_documents([text])[0]


question = " ".join(sys.argv[1:]) or "remove a whole directory recursively"
texts = docstrings()

# For a server, pass database=Client("http://127.0.0.1:7420") in its place.
with tempfile.TemporaryDirectory() as folder, Database(folder) as database:
    store = OrthoplexVectorStore(WordLlama(), "python", database)
    modules = [{"module": name.partition(".")[0]} for name in texts]
    store.add_texts(texts.values(), modules, ids=list(texts))

    for title, filter in (
        (f"{question!r}, in {len(texts):,} docstrings", None),
        ("in pathlib alone", {"module": "pathlib"}),
    ):
        print(title)
        for document, score in store.similarity_search_with_relevance_scores(
            question, k=4, filter=filter
        ):
            print(f"  {score:.2f}  {document.id:28} {document.page_content[:70]}")
