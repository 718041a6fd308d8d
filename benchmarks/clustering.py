"""Hui's experiment on Fashion-MNIST: split each pair of classes in two, from few bits."""

from itertools import combinations
from pathlib import Path

import numpy as np

from benchmarks import report, sources
from orthoplex_index.analysis.clustering import compressed, spectral_labels

BITS = (1, 2, 3, 4, None)
DIMENSIONS = (16, 64, 256)
IMAGES_A_CLASS = 200


def run(out: Path) -> None:
    images, classes = sources.fashion_images("t10k"), sources.fashion_labels("t10k")
    truth = np.repeat([0, 1], IMAGES_A_CLASS)
    pairs = [
        np.vstack([images[classes == each][:IMAGES_A_CLASS] for each in pair]).astype(float)
        for pair in combinations(range(10), 2)
    ]

    def accuracy(points: list[np.ndarray]) -> float:
        agreement = np.array([np.mean(spectral_labels(each, 2) == truth) for each in points])
        return float(np.maximum(agreement, 1 - agreement).mean())

    rows = [
        [
            k,
            *(
                accuracy(
                    [
                        compressed(each, bits, np.random.default_rng(at), k)
                        for at, each in enumerate(pairs)
                    ]
                )
                for bits in BITS
            ),
        ]
        for k in DIMENSIONS
    ]
    header = ["dimensions", *(f"{bits}-bit" if bits else "full precision" for bits in BITS)]
    report.publish(
        out,
        "clustering",
        rows,
        report.table(header, rows),
        f"The images themselves: {accuracy(pairs):.3f}",
    )
