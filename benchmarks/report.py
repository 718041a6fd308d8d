"""Tables for the terminal and the docs, and plots."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from benchmarks.measure import Contender, machine


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else "none" if value is None else str(value)

    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def publish(out: Path, name: str, results: Any, *tables: str) -> None:
    out.mkdir(parents=True, exist_ok=True)
    text = "\n\n".join([f"## {name} ({machine()})", *tables]) + "\n"
    (out / f"{name}.json").write_text(json.dumps(results, indent=1))
    (out / f"{name}.md").write_text(text)
    print(text, flush=True)


def figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.2, 3.8)
) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    made = Figure(figsize=(size[0] * columns, size[1] * rows), dpi=100, layout="constrained")
    return made, made.subplots(rows, columns, squeeze=False).ravel()


def plot_frontiers(path: Path, title: str, contenders: Sequence[Contender], queries: int) -> None:
    """For each library, the measured points that none of its others beats on both counts."""
    made, (axes,) = figure()
    for library in dict.fromkeys(each.library for each in contenders):
        curves = [curve for each in contenders if each.library == library for curve in each.curves]
        frontier: list[tuple[float, float]] = []
        for point in sorted(
            (each for curve in curves for each in curve), key=lambda each: each.seconds
        ):
            if not frontier or point.recall > frontier[-1][0]:
                frontier.append((point.recall, queries / point.seconds))
        shown = [each for each in frontier if each[0] >= 0.75]
        axes.plot(*zip(*shown, strict=True), marker="o", markersize=3, label=library)
    axes.set(title=title, xlabel="recall", ylabel="queries a second", yscale="log", xlim=(0.8, 1))
    axes.grid(which="both", alpha=0.25)
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    made.savefig(path)
