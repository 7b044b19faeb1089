"""The strings that a search has pulled taut: merging them, and cutting the likely ones finer."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask, offsets, take_runs
from ot_action.geodesics._paths import SOLVE_DEGREE, Paths
from ot_action.geodesics.routing import _strings
from ot_action.geodesics.routing._routes import Routes
from ot_action.lagrangians.metric import Field

SEGMENTS = [SOLVE_DEGREE * pieces for pieces in (5, 10, 20, 40, 80)]  # from the first cut on
KEPT_CUT = 2  # at which a string is stored; many ties are cut this fine, to see if they merge
KEPT = SEGMENTS[KEPT_CUT]
COMPARED = 4  # stride through those corners
RESOLVED = 1e-2  # misfit at which a string is good enough to rank, and for Newton's method
COARSE_DAMPING, FINE_DAMPING = 0.3, 0.03  # a string that is cut finer is nearly taut already
HOPELESS = 1.5  # times the best length: too long to be worth more work
ASTRAY = 1.5  # times its start, beyond which a string has not been pulled but tangled
LOST, EASED_CONTRAST = 0.1, 100  # a misfit at which a string starts again, and under what contrast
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

    def put(self, rows: Indices, other: "Found") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs

    def extend(self, other: "Found") -> "Found":
        return Found._make(map(np.concatenate, zip(self, other, strict=True)))

    def routes(self, metric: Field) -> Routes:
        """Each string with as many segments as resolve it."""
        first, dim = offsets(np.take(SEGMENTS, self.cut) - 1), self.corners.shape[2]
        points = np.empty((first[-1], dim))
        for cut in np.unique(self.cut):
            rows = np.flatnonzero(self.cut == cut)
            strings = _recut(metric, _strings.measure(metric, self.corners[rows]), cut)
            before = strings.corners.copy()
            _strings.pull(metric, strings, FINE_DAMPING)
            spoilt = _strings.check(metric, strings)[0] > self.length[rows] * (1 + LEAST_ERROR)
            corners = np.where(spoilt[:, None, None], before, strings.corners)
            points[take_runs(first, rows)[1]] = corners[:, 1:-1].reshape(-1, dim)
        return Routes(self.pair, first, np.arange(len(points)), points)


def tighten(metric: Field, pair: Indices, lines: Paths | Array, cut: int = 0) -> Found:
    """Pull taut some polylines, or the smooth curves through some corners."""
    if isinstance(lines, Paths):
        lines = lines.sample(lines.speeds(), np.linspace(0, 1, KEPT + 1))
    found, lost = _pull(metric, pair, lines, cut)
    if lost.any():
        eased = _pull(partial(_eased, metric), pair[lost], lines[lost], 1)[0]
        again = _pull(metric, pair[lost], eased.corners, max(cut, KEPT_CUT))[0]
        better = again.length < found.length[lost]
        found.put(np.flatnonzero(lost)[better], again.take(better))
    return found


def _eased(metric: Field, points: Array) -> Array:
    """Under this, no direction is so cheap that a string gains by zigzagging across a feature."""
    G = metric(points)
    return G + np.trace(G, axis1=1, axis2=2)[:, None, None] * np.eye(G.shape[1]) / EASED_CONTRAST


def _pull(metric: Field, pair: Indices, corners: Array, cut: int) -> tuple[Found, Mask]:
    """The strings, and which of them lost their way by leaping what they could not resolve."""
    parts, ones = [], np.ones(len(pair), dtype=np.int64)
    for group in np.array_split(corners, 1 + len(corners) * SEGMENTS[cut] // AT_ONCE):
        start = _strings.measure(metric, group)
        strings = _recut(metric, start, cut)
        gain = _strings.pull(metric, strings, FINE_DAMPING if cut else COARSE_DAMPING)
        length, misfit = _strings.check(metric, strings)
        lost = (length < np.inf) & ((misfit > LOST) | (length > ASTRAY * start.length))
        parts.append((_strings.evened(strings, KEPT), length, misfit, gain, lost))
    *fields, lost = map(np.concatenate, zip(*parts, strict=True))
    return Found(pair.copy(), ones, cut * ones, *fields), lost


def _recut(metric: Field, strings: _strings.Measured, cut: int) -> _strings.Measured:
    return _strings.measure(metric, _strings.evened(strings, SEGMENTS[cut]), strings.at_ends)


def resolve(metric: Field, found: Found) -> Found:
    """Merge the strings that are alike, and cut finer those that may win but are not yet clear."""
    found = _merge(metric, found)
    for cut in range(1, len(SEGMENTS)):
        at_best = found.length * (1 - 2 * np.minimum(found.misfit, MOST_ERROR))
        hopeful = at_best < HOPELESS * found.least[found.pair]
        tied = found.may_win & (np.bincount(found.pair, found.may_win)[found.pair] > 2)
        unclear = (hopeful & (found.misfit > RESOLVED)) | (tied & (cut == KEPT_CUT))
        if (unclear := unclear & (found.cut < cut)).any():
            coarse = found.take(unclear)
            finer = tighten(metric, coarse.pair, coarse.corners, cut)._replace(hits=coarse.hits)
            astray = np.flatnonzero(finer.length > ASTRAY * coarse.length)
            finer.put(astray, coarse.take(astray))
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
