"""The guarantee: a probing threshold that finds any one near point with a stated probability.

docs/guarantees.md has the argument. In short: the hash starts with a random symmetry, after which
any pair is a random pair at its separation. So the miss rate of simulated pairs, through the real
hash, is the chance of missing the real one; and a closer pair is missed no more often.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from orthoplex_index.hashing import collisions
from orthoplex_index.hashing.frame import MAX_LENGTH, Frame
from orthoplex_index.hashing.polytopes import Hash
from orthoplex_index.schema.space import COSINE, HAMMING, MANHATTAN
from orthoplex_index.simd import untiled
from orthoplex_index.tables.segment import Segment

MIN_TRIALS, MAX_TRIALS = 1 << 12, 1 << 18
_MISSES_WANTED = 80  # among the trials, so that the confidence bound is not far above their rate
_SIMULATION_SHARE = 0.01  # of the failure probability, for the chance that the simulation is off
_WIDEST_ANGLE = 80  # degrees
_ROUNDING = 2.0**-23
_TRIALS_A_STEP = 4096


class ProbeThreshold(NamedTuple):
    score: float  # every bucket that reaches it is probed
    failure_bound: float


def widest_angle(query_norm: float, reach: float, shortest: float, longest: float) -> float:
    """Between a vector and any other within `reach` of it whose norm is within those limits."""
    if query_norm <= 0:
        return math.pi
    tangent = math.sqrt(max(query_norm**2 - reach**2, 0))  # the worst norm, if any is allowed
    norm = min(max(tangent, shortest), longest)
    if norm <= 0:
        return math.pi
    cosine = (norm**2 + query_norm**2 - reach**2) / (2 * norm * query_norm)
    return math.acos(min(max(cosine, -1), 1))


def _rounded_up(value: float) -> float:
    return float(2 ** (math.ceil(8 * math.log2(max(value, 2**-10))) / 8))


class Guarantee:
    def __init__(self, frame: Frame, hash: Hash, seed: int) -> None:
        self._frame, self._hash, self._seed = frame, hash, seed
        self._size = int(hash.rotation.shape[1])
        self._samples_bits = frame.metric == HAMMING and hash.signs_only
        self._simulated = lru_cache(64)(self._simulate)
        self.threshold_for = lru_cache(1024)(self._threshold_for)

    @cached_property
    def _stretch(self) -> float:
        """The most that the reduction lengthens any vector."""
        matrix = untiled(self._hash.reduction).astype(float)
        return float(np.sqrt(np.linalg.eigvalsh(matrix.T @ matrix)[-1]))

    def separation(
        self, radius: float, length: float, norm: float, segments: Sequence[Segment]
    ) -> float | None:
        """The worst case for this query, rounded up to a grid. None if hashing is hopeless.

        `length` is the query's in the frame, and `norm` its length after the reduction.
        """
        frame = self._frame
        if self._samples_bits:
            return float(math.floor(min(_rounded_up(min(radius, 1e6)), len(frame.centre))))
        if frame.metric == MANHATTAN:
            # Far from the centre, a phase is too large for float32 to hold its fraction.
            slack = 64 * _ROUNDING * math.sqrt(len(frame.centre)) * length
            apart = radius / frame.scale + slack
            return _rounded_up(apart) if apart < 2 else None
        if frame.metric == COSINE:
            radius = math.sqrt(2 * radius + 1e-14)
        elif frame.metric == HAMMING:
            radius = math.sqrt(math.floor(radius))
        reach = radius / frame.scale
        if self._size < 2 or length + reach >= MAX_LENGTH / 2:
            return None
        slack = self._stretch * (len(frame.centre) + 32) * _ROUNDING * (length + reach)
        shortest = min(each.min_norm for each in segments) - slack
        longest = max(each.max_norm for each in segments) + slack
        angle = widest_angle(norm, self._stretch * reach + 2 * slack, shortest, longest)
        degrees = math.ceil(math.degrees(angle) + 0.05)
        return math.radians(degrees) if degrees <= _WIDEST_ANGLE else None

    def _pairs(self) -> Callable[[np.random.Generator, int, int, float], collisions.Pairs]:
        if self._samples_bits:
            return partial(collisions.pairs_of_bits, dim=len(self._frame.centre))
        is_fourier = self._frame.metric == MANHATTAN
        return collisions.pairs_of_fourier_features if is_fourier else collisions.pairs_at_angle

    def _simulate(self, separation: float, trials: int) -> np.ndarray:
        """The thresholds that would just find each trial's point, lowest first."""
        rng, pairs = np.random.default_rng([self._seed, trials]), self._pairs()
        steps = (
            pairs(rng, _TRIALS_A_STEP, self._size, separation)
            for _ in range(trials // _TRIALS_A_STEP)
        )
        return np.sort(
            np.concatenate([collisions.finding_thresholds(self._hash, each) for each in steps])
        )

    def _threshold_for(
        self, separation: float, failure_probability: float
    ) -> ProbeThreshold | None:
        """None if no threshold can be shown to be good enough."""
        wanted = min(_MISSES_WANTED / max(failure_probability, 1e-12), MAX_TRIALS)
        trials = max(MIN_TRIALS, 1 << math.ceil(math.log2(wanted)))
        # Below the (m+1)-th lowest of n draws lies a share that is Beta(m+1, n-m): Clopper-Pearson.
        unsure, misses = (
            _SIMULATION_SHARE * failure_probability,
            np.arange(int(failure_probability * trials)),
        )
        bounds = betaincinv(misses + 1, trials - misses, 1 - unsure) + unsure
        if (allowed := int(np.count_nonzero(bounds <= failure_probability))) == 0:
            return None
        threshold = float(self._simulated(separation, trials)[allowed - 1]) - 1e-3  # for rounding
        return ProbeThreshold(threshold, float(bounds[allowed - 1])) if threshold > 0 else None
