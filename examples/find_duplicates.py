"""Find the docstrings of Python's standard library that say nearly the same thing.

pip install ".[examples]"
python examples/find_duplicates.py 0.05
"""

import sys
import tempfile

from corpus import docstrings, load_model

from orthoplex_index import Database

radius = float(sys.argv[1]) if sys.argv[1:] else 0.1  # a cosine distance: 1 less the similarity
texts = docstrings()  # no two are equal, so a comparison of strings would find nothing
vectors = load_model().embed(list(texts.values()))

# For a server, use Client("http://127.0.0.1:7420") in place of the Database.
with tempfile.TemporaryDirectory() as folder, Database(folder) as database:
    collection = database.create_collection("python", dim=vectors.shape[1])
    collection.upsert(list(texts), vectors)

    found = collection.duplicates(radius)
    extra = [each.id for group in found.groups for each in group.duplicates]
    print(f"{len(extra):,} of {len(texts):,} docstrings are within {radius} of an earlier one.")
    print(f"Any one pair is missed with probability at most {found.failure_bound:.2g}.")

    for group in sorted(found.groups, key=lambda group: -len(group.duplicates))[:5]:
        print(f"\n  keep  {group.keep:36} {texts[group.keep][:70]}")
        for each in group.duplicates[:3]:
            print(f"  {each.distance:.3f} {each.id:36} {texts[each.id][:70]}")

    collection.delete(extra)
    print(f"\n{int(collection.count()):,} are left once the duplicates are deleted.")
