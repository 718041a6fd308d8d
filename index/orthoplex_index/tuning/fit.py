"""Fitting, which makes a whole index for the points as they stand: choose, build, calibrate."""

import secrets
import time
from dataclasses import asdict, replace

import numpy as np

from orthoplex_index.concurrency.executor import Executor
from orthoplex_index.hashing.families import FAMILIES, Shape, draw_hash
from orthoplex_index.hashing.frame import Frame, fit_frame
from orthoplex_index.hashing.polytopes import MAX_SIZE
from orthoplex_index.hashing.reductions import cauchy_fourier_features, shuffled_bits
from orthoplex_index.links.graph import NO_LINKS
from orthoplex_index.points.view import Points
from orthoplex_index.schema.settings import SKETCHED_METRICS, IndexSettings
from orthoplex_index.schema.space import HAMMING
from orthoplex_index.search import costs
from orthoplex_index.search.batch_steps import centred, rotated_of
from orthoplex_index.search.index import Fit, Index
from orthoplex_index.search.knn.calibration import Calibration
from orthoplex_index.search.knn.table_calibration import TableCalibration
from orthoplex_index.search.knn.walk_calibration import WalkCalibration
from orthoplex_index.search.linking import build_links
from orthoplex_index.search.model import Model, Records, build_segment
from orthoplex_index.search.signs.blocks import Signs
from orthoplex_index.search.signs.planes import draw_planes
from orthoplex_index.search.signs.thresholds import thresholds_for
from orthoplex_index.simd import aligned
from orthoplex_index.sketches.records import NO_SKETCHER, make_fine_sketcher, no_records
from orthoplex_index.tuning.axes import fit_axes
from orthoplex_index.tuning.calibrate import calibrate_rerank, calibrate_tables, table_ceiling
from orthoplex_index.tuning.calibrate_walk import calibrate_walk
from orthoplex_index.tuning.drift import cell_counts
from orthoplex_index.tuning.link_choice import choose_degree
from orthoplex_index.tuning.probe_sweep import ProbeSweep, score_curve
from orthoplex_index.tuning.reduction_choice import choose_axes, entry_axes
from orthoplex_index.tuning.sample_queries import draw_sample_queries, far_queries
from orthoplex_index.tuning.sampling import distinct_rows
from orthoplex_index.tuning.sketch_choice import MAX_CHOSEN_DIM, SketchTrial, choose_sketcher
from orthoplex_index.tuning.table_choice import choose_shape, choose_strategy

MIN_POINTS = 64  # fewer say nothing about their own distribution
DEFAULT_FAMILY = "hadamard"
_SAMPLE = 8192
_FOURIER_FEATURES = 256
_WALKED_CANDIDATES = 700  # about as many as a walk estimates, for the choice of a sketch


def fit_index(points: Points, given: IndexSettings, executor: Executor) -> Index:
    started = time.monotonic()
    seed = secrets.randbits(53) if given.seed is None else given.seed
    # The hash and the planes have streams of their own, so they are independent of every choice.
    rng, hash_rng, planes_rng = np.random.default_rng(seed).spawn(3)
    space, family = points.space, given.family or DEFAULT_FAMILY
    samples_bits = (space.metric, family) == ("hamming", "bit-sampling")

    size = min(_SAMPLE, points.count, (1 << 25) // space.dim)
    sample = points.read_vectors(distinct_rows(points, size, rng))
    frame, axes = fit_frame(space, sample), None
    signs = Signs(draw_planes(frame, sample, planes_rng))
    signs = signs.with_rows(range(points.rows), points.alive.rows, points.read_vectors, executor)
    thresholds_for(signs.planes.family, 0.01)  # so that no radius search waits for their tables
    groups = draw_sample_queries(points, rng, executor)
    samples = groups[0]
    degree = choose_degree(points, frame, samples, given)
    tables = choose_shape(points.count, space.width, degree > 0, given)

    if samples_bits:
        frame = Frame(aligned(np.full(space.dim, 0.5), np.float32), 1.0, HAMMING)
        reduction = shuffled_bits(hash_rng, space.dim, given.reduced_dim or MAX_SIZE)
    elif space.metric == "manhattan":
        features = given.reduced_dim or _FOURIER_FEATURES
        reduction = cauchy_fourier_features(hash_rng, space.dim, features)
    else:
        axes = fit_axes(frame, sample, max(MAX_SIZE, given.sketch_dim or MAX_CHOSEN_DIM), rng)
        reduction = (
            entry_axes(axes, tables.polytope_dim, given.reduced_dim)
            if degree
            else choose_axes(points, frame, axes, samples, given.reduced_dim, rng, executor)
        )
    shape = Shape(reduction.size, tables.tables, tables.polytope_dim, samples_bits)
    hash = draw_hash(FAMILIES[family], reduction, shape, hash_rng)
    segment = build_segment(frame, hash, tables.spill, points, 0, executor)

    rotated = rotated_of(hash, centred(frame, samples.queries, are_queries=True))
    candidates: float = _WALKED_CANDIDATES
    if not degree:
        sweep = ProbeSweep(hash, segment, rotated, samples.neighbours, executor)
        rates = costs.rates(int(space.metric in SKETCHED_METRICS), space.width)
        ceiling, is_dot = table_ceiling(points.count, rates), space.metric == "dot"
        strategy, candidates = choose_strategy(sweep, rates.gathered, ceiling, is_dot)

    sketcher, fine_sketcher, sketch_dim = NO_SKETCHER, NO_SKETCHER, None
    if axes is not None and space.metric in SKETCHED_METRICS:
        if space.width >= costs.FINE_FROM:
            fine_sketcher = make_fine_sketcher(space.dim)
        trial, candidates = SketchTrial(points, frame, samples), min(candidates, points.count)
        sketcher, sketch_dim = choose_sketcher(trial, axes, given, candidates, rng)

    parameters = asdict(tables) | {
        "family": family,
        "reduced_dim": reduction.size,
        "sketch_bits": sketcher.bits or None,
        "sketch_dim": sketch_dim,
        "links": degree,
        "seed": seed,
    }
    finding: TableCalibration | WalkCalibration = (
        WalkCalibration(score_curve(hash, rotated))
        if degree
        else calibrate_tables(
            sweep, strategy, samples, points, costs.rates(sketcher.lines, space.width)
        )
    )
    index = Index(
        Fit(secrets.token_hex(8), given.model_dump(), points.rows, points.count, 0.0),
        Model(frame, hash, sketcher, fine_sketcher, cell_counts(frame, hash, sample), parameters),
        Calibration(finding, space.width),
        Records(no_records(sketcher), no_records(fine_sketcher)),
        0,
        (segment,),
        NO_LINKS,
        signs,
    ).extended(points, executor)

    if degree:
        index = replace(index, links=build_links(points, index, degree, rng, executor))
        far = far_queries(points, frame, samples, rng, executor)
        finding = calibrate_walk(points, index, groups, far, executor)
        index = replace(index, calibration=Calibration(finding, space.width))
    if sketcher.lines:
        index = replace(index, calibration=calibrate_rerank(index, groups, points, executor))
    return replace(index, fit=replace(index.fit, seconds=time.monotonic() - started))
