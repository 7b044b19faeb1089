"""The search for routes where the graph's lengths cannot be trusted to rank them.

The graph only supplies starts, spread over all the ways that a route might plausibly take. Each
is pulled taut, and the taut strings are ranked. A close rival that only one start has reached
suggests others that none has, so such a pair gets more starts.
"""

from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask, offsets, take_runs
from ot_action.geodesics._paths import Paths
from ot_action.geodesics.routing import _strings
from ot_action.geodesics.routing._candidates import spread_routes
from ot_action.geodesics.routing._graph import Graph
from ot_action.geodesics.routing._routes import Routes, one_route_each
from ot_action.geodesics.routing._strings import Metric

STARTS = 0, 7, 22, 62  # that a pair has had after each round, beside the straight line
SEGMENTS = 30, 60, 120, 240, 480  # a string is cut finer until it is resolved
KEPT = 120  # segments in which it is stored; near ties are cut this fine, to see if they merge
COMPARED = 4  # stride through those corners
RESOLVED = 5e-3  # relative gap between a string's length and that of the curve through its corners
FINE_DAMPING = 0.03  # a string that has been cut finer is nearly taut already
HOPELESS = 1.5  # times the best length: too long to be worth a finer cut
RIVAL = 1.15  # times the best length: close enough to suggest a better route still unseen
LEAST_ERROR, MOST_ERROR = 5e-3, 0.2  # relative; a slow descent may pass for its end
MAX_CONTENDERS = 12  # of a pair, since each costs a solve
AT_ONCE = 40_000  # segments, so that their arrays stay in cache


class Found(NamedTuple):
    """Strings that have been pulled taut."""

    pair: Indices
    corners: Array  # (n, KEPT + 1, d)
    length: Array  # of the curve through the corners
    shortfall: Array  # of the string's own length from that, relative to it
    gain: Array  # relative: what one more step would save
    segments: Indices  # with which it was pulled
    hits: Indices  # the starts that ended on it
    round: Indices  # in which it was first reached

    @property
    def error(self) -> Array:
        """Relative, of `length`."""
        return np.fmin(LEAST_ERROR + np.abs(self.shortfall) + 10 * self.gain, MOST_ERROR)

    @property
    def best(self) -> Array:
        """For each string, its pair's least length."""
        best = np.full(self.pair.max(initial=0) + 1, np.inf)
        np.fmin.at(best, self.pair, self.length)
        return best[self.pair]

    @property
    def may_win(self) -> Mask:
        return self.length / (1 + self.error) <= self.best

    def take(self, rows: Indices | Mask) -> "Found":
        return Found._make(field[rows] for field in self)

    def extend(self, other: "Found") -> "Found":
        return Found._make(map(np.concatenate, zip(self, other, strict=True)))


def search(graph: Graph, metric: Metric, x: Array, y: Array) -> tuple[Found, Mask]:
    """The strings that may be the best from each x to its y, and the pairs that are in doubt."""
    straight = one_route_each(np.empty((len(x), 0, x.shape[1])))
    found, pending = _start(metric, straight.lines(x, y), straight.pair, 0), straight.pair
    for k in range(len(STARTS) - 1):
        routes = spread_routes(graph, x[pending], y[pending], range(*STARTS[k : k + 2]))
        fresh = _start(metric, routes.lines(x[pending], y[pending]), pending[routes.pair], k)
        found = _resolve(metric, found.extend(fresh))
        lone = (found.hits == 1) & (found.length <= RIVAL * found.best)
        pending = np.intersect1d(pending, found.pair[lone])
        if len(pending) == 0:
            break
    earlier = found._replace(length=np.where(found.round < len(STARTS) - 2, found.length, np.inf))
    late = found.length * (1 + 2 * LEAST_ERROR) < earlier.best
    in_doubt = np.isin(np.arange(len(x)), found.pair[late & (found.hits == 1)])
    found = found.take(found.may_win & (found.length < np.inf))
    rank = np.arange(len(found.pair)) - np.searchsorted(found.pair, found.pair)
    return found.take(rank < MAX_CONTENDERS), in_doubt


def as_routes(metric: Metric, found: Found) -> Routes:
    """Each string with as many segments as resolve it."""
    first, dim = offsets(found.segments - 1), found.corners.shape[2]
    points = np.empty((first[-1], dim))
    for segments in np.unique(found.segments):
        rows = np.flatnonzero(found.segments == segments)
        corners = found.corners[rows, :: max(KEPT // segments, 1)]
        if segments > KEPT:
            corners = _strings.pull(metric, _strings.evened(metric, corners, segments), FINE_DAMPING)[0]
        points[take_runs(first, rows)[1]] = corners[:, 1:-1].reshape(-1, dim)
    return Routes(found.pair, first, np.arange(len(points)), points)


def _start(metric: Metric, lines: Paths, pair: Indices, round_: int) -> Found:
    corners = lines.sample(lines.speeds(), np.linspace(0, 1, KEPT + 1))
    ones = np.ones(len(pair), dtype=np.int64)
    return Found(pair, *_pull(metric, corners, SEGMENTS[0]), SEGMENTS[0] * ones, ones, round_ * ones)


def _resolve(metric: Metric, found: Found) -> Found:
    """Merge the strings that are alike, and cut finer those that may win but are not yet clear."""
    found = _merge(metric, found)
    for segments in SEGMENTS[1:]:
        own_length, may_win = found.length * (1 - np.maximum(found.shortfall, 0)), found.may_win
        unresolved = ~(np.abs(found.shortfall) < RESOLVED) & (own_length < HOPELESS * found.best)
        tied = may_win & (np.bincount(found.pair, may_win)[found.pair] > 2) & (segments == KEPT)
        rows = np.flatnonzero((unresolved | tied) & (found.segments < segments))
        if len(rows):
            for field, new in zip(found[1:5], _pull(metric, found.corners[rows], segments), strict=True):
                field[rows] = new
            found.segments[rows] = segments
            found = _merge(metric, found)
    return found


def _pull(metric: Metric, corners: Array, segments: int) -> list[Array]:
    """The first four fields of `Found` after `pair`."""
    damping, parts = FINE_DAMPING if segments > SEGMENTS[0] else _strings.DAMPING, []
    for group in np.array_split(corners, 1 + len(corners) * segments // AT_ONCE):
        taut = _strings.pull(metric, _strings.evened(metric, group, segments), damping)
        # A string may owe its length to what lies between its corners.
        curve = _strings.evened(metric, taut.corners, max(KEPT, 2 * segments))
        length = _strings.length(metric, curve)
        shortfall = np.nan_to_num(1 - taut.length / length)
        parts.append((curve[:, :: (curve.shape[1] - 1) // KEPT], length, shortfall, taut.gain))
    return [np.concatenate(field) for field in zip(*parts, strict=True)]


def _merge(metric: Metric, found: Found) -> Found:
    """Sort the strings, and let the shortest of those that are alike stand for them all."""
    found = found.take(np.lexsort((found.length, found.pair)))
    same, corners = np.arange(len(found.pair)), found.corners[:, ::COMPARED]
    rows = np.flatnonzero(found.length < HOPELESS * found.best)
    while len(rows):
        leader = rows[np.searchsorted(found.pair[rows], found.pair[rows])]
        rows, leader = rows[rows > leader], leader[rows > leader]
        merged = _strings.alike(metric, corners[leader], corners[rows])
        same[rows[merged]], rows = leader[merged], rows[~merged]
    np.minimum.at(found.round, same, found.round)
    hits = np.bincount(same, found.hits, len(same)).astype(np.int64)
    return found._replace(hits=hits).take(hits > 0)
