"""Makes a whole index for the points as they stand: choose, build, calibrate."""

import secrets
import time
from dataclasses import asdict, replace

import numpy as np

from orthoplex_index.crew import Crew
from orthoplex_index.hashing.families import draw_hash
from orthoplex_index.hashing.polytopes import MAX_SIZE
from orthoplex_index.points.view import Points
from orthoplex_index.search import costs
from orthoplex_index.search.index import Fit, Index
from orthoplex_index.search.model import Model, build_segment, directions_of, rotated_of
from orthoplex_index.settings import IndexSettings
from orthoplex_index.sketches.records import no_records
from orthoplex_index.tuning.axes import fit_axes, fit_frame
from orthoplex_index.tuning.calibrate import calibrate_rerank, calibrate_tables, table_ceiling
from orthoplex_index.tuning.examples import draw_examples
from orthoplex_index.tuning.ladder import Ladder
from orthoplex_index.tuning.sketch_choice import MAX_CHOSEN_DIM, SketchTrial, choose_sketcher
from orthoplex_index.tuning.table_choice import choose_reduction, choose_shape, choose_strategy

MIN_POINTS = 64  # fewer say nothing about their own distribution
DEFAULT_FAMILY = "hadamard"
_SAMPLE = 8192


def fit_index(points: Points, given: IndexSettings, crew: Crew) -> Index:
    started = time.monotonic()
    seed = secrets.randbits(53) if given.seed is None else given.seed
    # The hash has a stream of its own, so that it is independent of every choice made here.
    rng, hash_rng = np.random.default_rng(seed).spawn(2)
    space, is_dot = points.space, points.space.metric == "dot"

    size = min(_SAMPLE, points.count, (1 << 25) // space.dim)
    sample = points.read_vectors(rng.choice(points.alive.rows, size, replace=False))
    frame = fit_frame(sample, space.metric == "cosine")
    wanted_axes = max(MAX_SIZE, given.sketch_dim or MAX_CHOSEN_DIM)
    axes = fit_axes(frame, sample, min(wanted_axes, space.dim), is_dot, rng)
    examples = draw_examples(points, rng, crew)

    family = given.family or DEFAULT_FAMILY
    shape = choose_shape(points.count, space.width, given)
    reduction = choose_reduction(points, frame, axes, examples, given.reduced_dim, rng, crew)
    hash = draw_hash(family, reduction, shape.tables, shape.polytope_dim, hash_rng)
    segment = build_segment(frame, hash, shape.spill, points, 0, crew)

    rotated = rotated_of(hash, directions_of(frame, examples.queries, not is_dot)[0])
    ladder = Ladder(hash, segment, rotated, examples.neighbours, crew)
    ceiling = table_ceiling(points.count, 1)
    strategy, candidates = choose_strategy(ladder, costs.per_candidate(1), ceiling, is_dot)
    trial = SketchTrial(points, frame, examples)
    sketcher, sketch_dim = choose_sketcher(trial, axes, given, min(candidates, points.count), rng)

    parameters = {
        "family": family,
        **asdict(shape),
        "reduced_dim": reduction.shape[1],
        "sketch_bits": sketcher.bits,
        "sketch_dim": sketch_dim,
        "seed": seed,
    }
    index = Index(
        Fit(secrets.token_hex(8), given.model_dump(), points.rows, points.count, 0.0),
        Model(frame, hash, sketcher, parameters),
        calibrate_tables(ladder, strategy, examples, points, sketcher.lines),
        no_records(sketcher),
        0,
        (segment,),
    ).extended(points, crew)
    calibration = calibrate_rerank(index, ladder, examples, points, crew)
    fit = replace(index.fit, seconds=time.monotonic() - started)
    return replace(index, fit=fit, calibration=calibration)
