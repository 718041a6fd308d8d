"""What is known of a collection's recall, in one report."""

from orthoplex_index.points.view import Points
from orthoplex_index.results import CalibrationPoint, Drift, Quality
from orthoplex_index.search.index import Index
from orthoplex_index.tuning.audit import Auditor
from orthoplex_index.tuning.drift import drift_of, drift_of_rows


def quality_of(points: Points, index: Index | None, auditor: Auditor) -> Quality:
    if index is None:
        return Quality([], None, 1.0, Drift(None, None))
    curve = [CalibrationPoint(*each) for each in index.calibration.recall_curve(10)]
    inserts = drift_of_rows(index.model, points, index.fit.rows)
    queries = drift_of(index.model, auditor.queries(), are_queries=True)
    return Quality(curve, auditor.report(), auditor.boost, Drift(inserts, queries))
