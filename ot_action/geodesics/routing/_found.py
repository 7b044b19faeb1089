"""The strings that a search has pulled taut: merging them, and cutting the likely ones finer."""

from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask, offsets, take_runs
from ot_action.geodesics._paths import SOLVE_DEGREE, Paths
from ot_action.geodesics.routing import _strings
from ot_action.geodesics.routing._routes import Routes
from ot_action.lagrangians.metric import Field

SEGMENTS = [SOLVE_DEGREE * pieces for pieces in (5, 10, 20, 40, 80)]  # from the first cut on
KEPT = SEGMENTS[2]  # in which a string is stored; many ties are cut this fine, to see if they merge
COMPARED = 4  # stride through those corners
RESOLVED = 1e-2  # misfit at which a string is good enough to rank, and for Newton's method
COARSE_DAMPING, FINE_DAMPING = 0.3, 0.03  # a string that is cut finer is nearly taut already
HOPELESS = 1.5  # times the best length: too long to be worth more work
STALLING = 8  # times its misfit: what a string may have left to gain, in the log, once cut finer
LEAST_ERROR, MOST_ERROR = 5e-3, 0.2  # of a length; a slow descent may pass for its end
SLOW_DESCENT = 10  # steps like the next, that a string may still have ahead
AT_ONCE = 40_000  # segments, so that their arrays stay in cache


class Found(NamedTuple):
    """Every pair has a string. `resolve` sorts them by pair, and then by length."""

    pair: Indices
    hits: Indices  # the starts that ended on it
    cut: Indices  # which of the SEGMENTS it was pulled with
    corners: Array  # (n, KEPT + 1, d)
    length: Array  # of the curve through the corners; infinite if undefined
    misfit: Array  # relative, of the string to that curve
    gain: Array  # relative: what one more step would save

    @property
    def error(self) -> Array:
        """Relative, of `length`."""
        return np.fmin(LEAST_ERROR + self.misfit + SLOW_DESCENT * self.gain, MOST_ERROR)

    @property
    def rank(self) -> Indices:
        return np.arange(len(self.pair)) - np.searchsorted(self.pair, self.pair)

    @property
    def least(self) -> Array:
        """Each pair's least length."""
        return self.length[self.rank == 0]

    @property
    def may_win(self) -> Mask:
        return self.length / (1 + self.error) < self.least[self.pair]

    def take(self, rows: Indices | Mask) -> "Found":
        return Found._make(field[rows] for field in self)

    def extend(self, other: "Found") -> "Found":
        return Found._make(map(np.concatenate, zip(self, other, strict=True)))

    def routes(self, metric: Field) -> Routes:
        """Each string with as many segments as resolve it."""
        first, dim = offsets(np.take(SEGMENTS, self.cut) - 1), self.corners.shape[2]
        points = np.empty((first[-1], dim))
        for cut in np.unique(self.cut):
            rows = np.flatnonzero(self.cut == cut)
            strings = _recut(metric, self.corners[rows], SEGMENTS[cut])
            _strings.pull(metric, strings, FINE_DAMPING, wary=True)
            points[take_runs(first, rows)[1]] = strings.corners[:, 1:-1].reshape(-1, dim)
        return Routes(self.pair, first, np.arange(len(points)), points)


def tighten(metric: Field, pair: Indices, lines: Paths | Array, cut: int = 0) -> Found:
    """Pull taut some polylines, or the smooth curves through some corners."""
    if isinstance(lines, Paths):
        lines = lines.sample(lines.speeds(), np.linspace(0, 1, KEPT + 1))
    groups = np.array_split(lines, 1 + len(lines) * SEGMENTS[cut] // AT_ONCE)
    parts, ones = (
        (_pull(metric, group, cut) for group in groups),
        np.ones(len(pair), dtype=np.int64),
    )
    return Found(pair, ones, cut * ones, *map(np.concatenate, zip(*parts, strict=True)))


def _pull(metric: Field, corners: Array, cut: int) -> tuple[Array, Array, Array, Array]:
    """The last four fields of `Found`."""
    start, damping = _recut(metric, corners, SEGMENTS[cut]), FINE_DAMPING if cut else COARSE_DAMPING
    strings = start.take(np.arange(len(corners)))
    gain = _strings.pull(metric, strings, damping)
    length, misfit = _strings.check(metric, strings)
    # Checking every step would double the work, so only those that cheated start again that way.
    if len(rows := np.flatnonzero((misfit > 2 * _strings.CHEATING) & np.isfinite(length))):
        again = start.take(rows)
        gain[rows] = _strings.pull(metric, again, damping, wary=True)
        length[rows], misfit[rows] = _strings.check(metric, again)
        strings.put(rows, again)
    return _strings.evened(strings, KEPT), length, misfit, gain


def _recut(metric: Field, corners: Array, segments: int) -> _strings.Measured:
    return _strings.measure(metric, _strings.evened(_strings.measure(metric, corners), segments))


def resolve(metric: Field, found: Found) -> Found:
    """Merge the strings that are alike, and cut finer those that may win but are not yet clear."""
    found = _merge(metric, found)
    for cut in range(1, len(SEGMENTS)):
        at_best = found.length * np.exp(-STALLING / cut**2 * found.misfit)
        hopeful = at_best < HOPELESS * found.least[found.pair]
        tied = found.may_win & (np.bincount(found.pair, found.may_win)[found.pair] > 2)
        unclear = (hopeful & (found.misfit > RESOLVED)) | (tied & (SEGMENTS[cut] == KEPT))
        if (unclear := unclear & (found.cut < cut)).any():
            finer = tighten(metric, found.pair[unclear], found.corners[unclear], cut)
            finer = finer._replace(hits=found.hits[unclear])
            found = _merge(metric, found.take(~unclear).extend(finer))
    return found


def _merge(metric: Field, found: Found) -> Found:
    """Sort the strings, and let the shortest of those that are alike stand for them all."""
    found = found.take(np.lexsort((found.length, found.pair)))
    same, corners = np.arange(len(found.pair)), found.corners[:, ::COMPARED]
    rows = np.flatnonzero(found.length < HOPELESS * found.least[found.pair])
    while len(rows):
        leader = rows[np.searchsorted(found.pair[rows], found.pair[rows])]
        rows, leader = rows[rows > leader], leader[rows > leader]
        merged = _strings.alike(metric, corners[leader], corners[rows])
        same[rows[merged]], rows = leader[merged], rows[~merged]
    hits = np.bincount(same, found.hits, len(same)).astype(np.int64)
    return found._replace(hits=hits).take(hits > 0)
