"""The two cross-polytope families against each other, which decides the default."""

from pathlib import Path

from benchmarks import datasets, report
from benchmarks.knn import contenders_at
from benchmarks.measure import one_core, race
from benchmarks.ours import Orthoplex

FAMILIES = ("hadamard", "fast")


def run(names: list[str], out: Path) -> None:
    rows = []
    for name in names:
        data = datasets.load(name)
        engines = [Orthoplex(data, {"family": family}) for family in FAMILIES]
        with one_core():
            for family, each in zip(FAMILIES, engines, strict=True):
                each.library = family
                each.open()
            speeds = race(contenders_at(engines, data, data.k, 0.95), 0.95, len(data.queries))
        for each in engines:
            each.close()
        rows.append([name, *(speeds.get(family, {}).get("qps") for family in FAMILIES)])
    header = ["queries a second at recall 0.95", *FAMILIES]
    report.publish(out, "families", rows, report.table(header, rows))
