"""The choice of whether to link the points. It pays where a neighbour's neighbours are near too."""

import numpy as np

from orthoplex_index.hashing.frame import Frame
from orthoplex_index.points.view import Points
from orthoplex_index.schema.settings import SKETCHED_METRICS, IndexSettings
from orthoplex_index.search.batch_steps import centred
from orthoplex_index.tuning.sample_queries import SampleQueries

DEGREE = 32
_QUERIES = 128
_LEAST_CLUSTERING = 0.1  # random points of 32 dimensions have 0.05, and embeddings 0.4 to 0.6


def clustering_coefficient(points: Points, frame: Frame, samples: SampleQueries) -> float:
    """The share of the pairs of a query's neighbours that are within a link's length."""
    shares = []
    for query, rows in zip(
        samples.queries[:_QUERIES], samples.neighbours[:, :DEGREE], strict=False
    ):
        directions, lengths = centred(frame, np.vstack([query, points.read_vectors(rows.copy())]))
        placed = directions[:, : points.space.dim].astype(float)
        if points.space.metric != "dot":
            placed *= lengths[:, None]
        placed = placed[1:] - placed[0]
        products = placed @ placed.T
        to_query = products.diagonal()
        between = to_query[:10, None] + to_query - 2 * products[:10]
        np.fill_diagonal(between, np.inf)
        shares.append(np.mean(between <= to_query.max()))
    return float(np.mean(shares))


def choose_degree(
    points: Points, frame: Frame, samples: SampleQueries, given: IndexSettings
) -> int:
    """The links that each point gets; 0 for none."""
    if given.links is not None:
        return given.links
    if points.space.metric not in SKETCHED_METRICS:
        return 0
    return DEGREE if clustering_coefficient(points, frame, samples) >= _LEAST_CLUSTERING else 0
