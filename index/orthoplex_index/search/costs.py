"""What the steps of a search cost, in rough nanoseconds. Only the ratios matter.

They are constants, not timings, so that the same data gives the same plan on a busy machine too.
"""

FIXED = 5000.0  # projecting, hashing and selecting
PROBE = 22.0
ENTRY = 1.3
SKETCH = 1.5
SKETCH_LINE = 3.5
SCANNED_SKETCH_LINE = 2.5
MULTIPLY_ADD = 0.02
_ROW = 8.0
_ROW_WORD = 0.3
_SCATTERED_ROW = 40.0


def exact_scan(rows: float, width: int) -> float:
    return rows * (_ROW + _ROW_WORD * width)


def reranking(rows: float, width: int) -> float:
    return exact_scan(rows, width) + rows * _SCATTERED_ROW


def sketch_scan(rows: float, lines: int) -> float:
    return rows * (SKETCH + SCANNED_SKETCH_LINE * lines)


def per_candidate(lines: int) -> float:
    return SKETCH + SKETCH_LINE * lines
