"""Fit a linear map from one embedding model's vectors to another's, by sketched least squares.

Queries from the old model can then search a collection that the new one made.

    pip install ".[examples]"
    python examples/map_between_models.py
"""

import re
import tempfile
from collections import Counter

import numpy as np
from corpus import docstrings, load_model

from orthoplex_index import Database, sketching


def latent_semantic_vectors(texts, dim=96):
    """The old model: weighted word counts, cut down to their leading singular vectors."""
    counts = [Counter(re.findall(r"[a-z]+", text.lower())) for text in texts]
    words = Counter(word for each in counts for word in each).most_common(1000)
    weighted = np.array(
        [[each[word] * np.log(len(texts) / seen) for word, seen in words] for each in counts]
    )
    weighted /= np.linalg.norm(weighted, axis=1, keepdims=True) + 1e-9
    return weighted @ np.linalg.eigh(weighted.T @ weighted)[1][:, -dim:]


texts = list(docstrings().values())
old = np.column_stack([latent_semantic_vectors(texts), np.ones(len(texts))])
new = load_model().embed(texts, norm=True)
is_held_out = np.arange(len(texts)) % 10 == 0
design, targets = old[~is_held_out], new[~is_held_out]

sketched = sketching.least_squares(design, targets, epsilon=0.25, seed=0)
exact = np.linalg.lstsq(design, targets)[0]
ratio = np.sum((design @ sketched - targets) ** 2) / np.sum((design @ exact - targets) ** 2)
print(f"squared residual: {ratio:.3f} times the least")

with tempfile.TemporaryDirectory() as folder, Database(folder) as database:
    docs = database.create_collection("new-model", dim=new.shape[1])
    docs.upsert(range(len(texts)), new)
    found = docs.query_batch(old[is_held_out] @ sketched, k=10).ids.astype(int)
    share = (found == np.flatnonzero(is_held_out)[:, None]).any(axis=1).mean()
    print(f"held-out texts that find themselves in the top 10: {share:.0%}")
