"""Linking: the building of a whole link graph, and its extension to new rows."""

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.links.graph import connect, link_ranks, with_rows
from orthoplex_index.links.neighbours import nearest_neighbours
from orthoplex_index.links.products import Codes, empty_codes, quantize
from orthoplex_index.links.pruning import order_by_detours
from orthoplex_index.points.selection import Selection
from orthoplex_index.points.view import Points
from orthoplex_index.schema.space import DOT
from orthoplex_index.search.batch_steps import centred, projected
from orthoplex_index.search.index import Index
from orthoplex_index.search.knn.runner import IndexSearch
from orthoplex_index.search.model import Model
from orthoplex_index.simd import round_up, zeros

_ROWS_A_STEP = 256
_ROWS_A_PASS = 16_384
_PROBES = 96  # for a new row; buckets find the neighbours that links do not lead to


def _linkable(points: Points, index: Index) -> Selection:
    """The live rows, less the copies that an original stands for."""
    copies = np.concatenate([segment.copies for segment in index.segments])
    return points.alive.changed(0, copies[points.alive.holds(copies)])


def _codes_of(
    points: Points, model: Model, rows: np.ndarray, executor: Executor
) -> tuple[Codes, Codes]:
    """On the sketch's axes: codes for the points' distances, and for dividing them into groups."""
    frame, coordinates = model.frame, round_up(model.parameters["sketch_dim"], 4)
    codes = empty_codes(len(rows), coordinates)
    by_angle = Codes(codes.values, *zeros((2, len(rows)), np.float32))

    def work(start: int, stop: int) -> None:
        part = slice(start, stop)
        directions, lengths = centred(frame, points.read_vectors(rows[part]))
        kept = projected(directions, model.sketcher.projection)[:, :coordinates]
        codes.values[part], by_angle.factors[part], norms = quantize(kept)
        steps = by_angle.factors[part] * lengths
        if frame.metric == DOT:  # the negated product, less the centre's own square
            along = directions[:, : len(frame.centre)] @ frame.centre.astype(float) / frame.scale
            codes.factors[part], codes.terms[part] = steps, np.clip(-along * lengths, -1e30, 1e30)
        else:  # the squared distance; what lies on dropped axes counts half, as in estimates
            dropped = np.maximum(1 - np.vecdot(kept, kept), 0) * lengths**2
            codes.factors[part] = steps * 2**0.5
            codes.terms[part] = (steps * norms) ** 2 + dropped / 2

    executor.split(len(rows), _ROWS_A_STEP, work)
    # By inner product, the longest pivots would take nearly every point.
    return codes, by_angle if frame.metric == DOT else codes


def build_links(
    points: Points, index: Index, degree: int, rng: np.random.Generator, executor: Executor
) -> np.ndarray:
    """Links among all the points: to the neighbours that have the fewest detours, and back."""
    rows = _linkable(points, index).rows
    codes = _codes_of(points, index.model, rows, executor)
    nearest = nearest_neighbours(*codes, degree, rng, executor)
    chosen, links = np.empty_like(nearest), with_rows(zeros((0, degree), np.int32), 0, points.rows)

    def prune(start: int, stop: int) -> None:
        order_by_detours(nearest, start, np.zeros(len(rows), np.uint8), chosen[start:stop])
        chosen[start:stop] = rows[chosen[start:stop]]

    executor.split(len(rows), _ROWS_A_PASS, prune)
    ranks = link_ranks(links, 0, points.rows)
    for start in range(0, len(rows), _ROWS_A_PASS):
        executor.check()
        part = slice(start, start + _ROWS_A_PASS)
        connect(links, ranks, rows[part], chosen[part])
    return links


def link_new_rows(points: Points, index: Index, start: int, executor: Executor) -> None:
    """Link the rows from `start` on, in place. They are in the tables, and have no links yet."""
    linkable, ranks = _linkable(points, index), link_ranks(index.links, start, points.rows)
    effort = index.walk_calibration.effort_with(_PROBES)
    search = IndexSearch(effort, points, index, linkable, index.links.shape[1] * 3 // 4)
    rows = linkable.rows_from(start)
    # Rows of one step cannot follow each other's links, and sorted data would put neighbours there.
    steps = len(rows) // _ROWS_A_STEP + 1
    for step in range(steps):
        executor.check()
        some = np.ascontiguousarray(rows[step::steps])
        found = search.run(points.read_vectors(some), executor, hidden=some.reshape(-1, 1).copy())
        connect(index.links, ranks, some, np.where(found.rows < 0, some[:, None], found.rows))
