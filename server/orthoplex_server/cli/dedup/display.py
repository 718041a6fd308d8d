"""What `dedup` prints: the histogram of nearest distances, and the summary of the duplicates."""

import json
import math
from typing import NamedTuple

import numpy as np

from orthoplex_server.cli.common import printable, show_table
from orthoplex_server.cli.dedup.matches import Corpus, Item, Match
from orthoplex_server.cli.dedup.outputs import record

_BINS, _BAR_WIDTH, _SHOWN_PAIRS = 12, 40, 5


class Bin(NamedTuple):
    """The matches that lie within this radius, and beyond that of the bin before."""

    radius: float
    matches: list[Match]  # nearest first


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)


def histogram(matches: list[Match]) -> list[Bin]:
    """Bins with round radii. They are finer near 0, where a radius is usually chosen."""
    matches = sorted(matches, key=lambda match: match.distance)
    distances = np.array([match.distance for match in matches])
    radii = [0.0]
    if len(apart := distances[distances > 0]):
        usual = float(np.quantile(apart, 0.98, method="lower"))  # outliers share the last bin
        step = _round_step(usual / _BINS)
        steps = [0.01, 0.1, 0.5, *range(1, math.ceil(usual / step) + 1), apart[-1] // step + 1]
        radii += [float(f"{each * step:.12g}") for each in steps]
    ends = np.searchsorted(distances, radii, "right")
    bins = map(Bin, radii, (matches[a:b] for a, b in zip([0, *ends], ends, strict=False)))
    return [each for each in bins if each.matches]


def _label(item: Item) -> str:
    return item.id if item.place in (None, f"row {item.id}") else f"{item.id} ({item.place})"


def _show_pairs(matches: list[Match]) -> None:
    for item, other, distance in matches:
        for start, each in ((f"{distance:.4g}", item), ("", other)):
            print(printable(f"  {start:9} {_label(each)}  {each.text}".rstrip()))


def show_histogram(corpus: Corpus, as_json: bool) -> None:
    sample = corpus.nearest()
    bins = histogram(sample)
    examples = corpus.with_texts([each.matches[-1] for each in bins])
    if as_json:
        described = [
            {"radius": each.radius, "count": len(each.matches), "example": record(example)}
            for each, example in zip(bins, examples, strict=True)
        ]
        facts = {"metric": corpus.metric, "count": corpus.count, "sampled": len(sample)}
        return print(json.dumps(facts | {"histogram": described}))
    if not sample:
        return print(f"there are no two {corpus.noun} to compare")
    which = "all" if len(sample) == corpus.count else f"{len(sample):,} of"
    print(
        f"{corpus.metric} distance to the nearest neighbour, for {which} "
        f"{corpus.count:,} {corpus.noun}\n"
    )
    counts = [len(each.matches) for each in bins]
    bars = ["#" * math.ceil(_BAR_WIDTH * count / max(counts)) for count in counts]
    show_table(
        ["up to", corpus.noun, "so far", ""],
        (
            (f"{each.radius:g}", f"{count:,}", f"{total / len(sample):.1%}", bar)
            for each, count, total, bar in zip(bins, counts, np.cumsum(counts), bars, strict=True)
        ),
    )
    print("\nthe farthest pair of each line:")
    _show_pairs(examples)
    return print("\nNothing was changed. Choose a --radius up to which the pairs are duplicates.")


def show_summary(corpus: Corpus, matches: list[Match], radius: float, bound: float) -> None:
    print(
        f"{len(matches):,} of {corpus.count:,} {corpus.noun} are duplicates, "
        f"within {corpus.metric} distance {radius:g}"
    )
    if bound:
        print(f"any one pair is missed with probability at most {bound:.2g}")
    if matches:
        ordered = sorted(matches, key=lambda match: match.distance)
        spread = np.linspace(0, len(ordered) - 1, min(_SHOWN_PAIRS, len(ordered)), dtype=int)
        which = "some of them" if len(spread) < len(ordered) else "all of them"
        print(f"{which}, closest first, each above the one that it matched:")
        _show_pairs(corpus.with_texts([ordered[at] for at in spread]))
