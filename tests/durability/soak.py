"""Closes and reopens a large collection after random writes, and checks it against a model.

python -m tests.durability.soak [ROUNDS] [SEED]

Some states of LMDB's free list arise only in a large file with a long history.
"""

import random
import shutil
import sys
import tempfile
from pathlib import Path

from orthoplex_index import Database
from tests.durability import model
from tests.durability.cuts import no_warnings
from tests.support.servers import wait_until

POINTS, DIM = 110_000, 256
_ROUNDS_A_FULL_READ = 100


class Soak:
    def __init__(self, seed, points, dim):
        self.random, self.ids, self.dim = random.Random(seed), range(points), dim
        self.versions, self.version = {}, 0
        self.touched, self.deleted = set(), []

    def upsert(self, docs, ids):
        self.version += 1
        model.upsert(docs, ids, self.version)
        self.versions |= dict.fromkeys(ids, self.version)
        self.touched.update(ids)

    def some_ids(self):
        size = round((len(self.ids) / 50) ** self.random.random() ** 3)  # mostly a few
        return self.random.sample(self.ids, size)

    def write(self, docs):
        """What one round deletes, the next puts back, so the collection stays large."""
        self.touched = set()
        if self.deleted:
            self.upsert(docs, self.deleted)
        for _ in range(self.random.randrange(4)):
            self.upsert(docs, self.some_ids())
        self.deleted = self.some_ids() if self.random.random() < 0.5 else []
        docs.delete(self.deleted)
        for id in self.deleted:
            del self.versions[id]
        self.touched.update(self.deleted)

    def check(self, docs):
        """Opening has walked every page and checked every vector, so a part is read back here."""
        ids = self.touched.union(self.some_ids())
        found = model.versions_in(docs.get(ids, include=["metadata", "vector"]), self.dim)
        assert found == {id: self.versions[id] for id in ids if id in self.versions}
        assert docs.count() == len(self.versions)

    def run(self, folder, rounds):
        with Database(folder) as db:
            docs = db.create_collection("docs", self.dim, "euclidean", index={"seed": 0})
            for start in self.ids[::10_000]:
                self.upsert(docs, self.ids[start : start + 10_000])
            docs.optimize()
            self.refit(docs)
        for number in range(1, rounds + 1):
            with no_warnings(), Database(folder) as db:
                self.check(docs := db.collection("docs"))
                is_thorough = number % _ROUNDS_A_FULL_READ == 0 or number == rounds
                if is_thorough:
                    assert model.read_back(docs, self.random) == self.versions
                    print(f"nothing was lost in {number} reopenings", flush=True)
                self.write(docs)
                if is_thorough and number < rounds:  # other rounds are too short for maintenance
                    self.refit(docs)

    def refit(self, docs):
        """This frees the old index's many pages, or compacts if enough rows are dead."""
        docs.configure(index={"seed": self.version})
        wait_until(lambda: docs.info().index["tables"], 3600)


def main(rounds=2000, seed=0):
    scratch = Path(tempfile.mkdtemp(prefix="orthoplex-soak-"))
    print(f"working in {scratch}, which is kept after a failure", flush=True)
    Soak(seed, POINTS, DIM).run(scratch, rounds)
    shutil.rmtree(scratch)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
