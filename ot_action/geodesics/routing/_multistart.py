"""The search for routes under a metric that a roadmap is too coarse to rank them for.

At a condition number of 10,000, a step one degree off the cheap direction costs twice as much. So
the roadmap only supplies starts, spread over all the ways that a route might take. Each is relaxed
into a local minimum, and those are ranked. A close rival that only one start has reached suggests
others that none has, so such a pair gets more starts. The routes of neighbouring pairs are starts
too, here and under any other geometry.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy

from ot_action._core.arrays import (
    CACHED,
    Array,
    Indices,
    Mask,
    in_batches,
    lattice,
    norm,
    offsets,
    put,
    stack,
    take,
    take_runs,
)
from ot_action.geodesics._paths import SOLVE_DEGREE
from ot_action.geodesics.routing._metric_relaxation import Relaxation
from ot_action.geodesics.routing._roadmap import Roadmap
from ot_action.geodesics.routing._via_points import (
    MAX_ROUTES,
    Routes,
    ends_of,
    one_route_each,
    spread_routes,
)
from ot_action.lagrangians.metric import Field, condition_number, shape_of

SEGMENTS = [SOLVE_DEGREE * pieces for pieces in (5, 10, 20, 40, 80)]  # from the first cut on
KEPT_CUT = 2  # at which a minimum is stored; many ties are cut this fine, to see if they merge
KEPT = SEGMENTS[KEPT_CUT]
LEAST_DOUBT, MOST_DOUBT = 5e-3, 0.2  # relative, of a length; a slow descent may pass for its end
SLOW_DESCENT = 10  # steps like the next, that a polyline may still have ahead

NEIGHBOURS = 4  # of a pair, so that it has some on each side of a change of route
ROUGHLY = 1.0  # a neighbour may be this much further than the true nearest, which is far quicker
NEAR = 0.3  # of a route's extent: how far a neighbour's ends may lie from its own
OTHER_WAY = 0.08  # of that extent, beyond what the ends explain, between routes that differ
SHARING_PASSES = 4  # a better route spreads by one neighbour in each


class Minima(NamedTuple):
    """Relaxed polylines, at least one for every pair; once merged, by pair and then by length."""

    pair: Indices
    hits: Indices  # the starts that ended on it
    cut: Indices  # which of the SEGMENTS it was relaxed with
    corners: Array  # (n, KEPT + 1, d)
    length: Array  # of the curve through the corners; infinite if undefined
    misfit: Array  # relative, of the polyline to that curve
    gain: Array  # relative: what one more step would save

    @property
    def error(self) -> Array:
        """Relative, of `length`."""
        return np.fmin(LEAST_DOUBT + self.misfit + SLOW_DESCENT * self.gain, MOST_DOUBT)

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


@dataclass(frozen=True)
class Multistart:
    """For the pairs from each row of `x` to the same row of `y`."""

    roadmap: Roadmap | None
    metric: Field
    x: Array
    y: Array

    starts = 0, 6, 18, 36, 64  # from the roadmap, that a pair has had after each round
    strong, typical = 30, 0.95  # a condition number, and its quantile, that forces a second round
    scouts, crowded = 4, 0.1  # one pair in so many takes it, if its neighbours are that close
    low_fidelity_starts = 3  # such pairs come in crowds, so they can lean on their neighbours
    pairs_at_once = 256  # which bounds the memory of their starts
    rival = 1.15  # times the best length: close enough to suggest a better route still unseen
    rugged = 4  # close rivals with one start each, the best among them: more are surely unseen
    blind = 0.5  # share of lost starts beyond which the search is not to be trusted

    coarse_damping, fine_damping = 0.3, 0.03  # a polyline that is cut finer is nearly relaxed
    compared = 4  # stride through the corners
    resolved = 1e-2  # misfit at which a polyline is good enough to rank, and for Newton's method
    hopeless = 1.5  # times the best length: too long to be worth more work
    astray = 1.5  # times its start, beyond which a polyline has not been relaxed but tangled
    lost, eased = 0.1, 100  # a misfit at which it starts again, and under what condition number
    free = 1e-8  # of a polyline's mean length for a segment: too little to show in any cost

    def routes(self) -> Routes:
        found, pending = self._start(), np.flatnonzero((self.x != self.y).any(axis=1))
        for ranks in pairwise(self.starts):
            before = found.least
            found = self._spread(found, pending, range(*ranks))
            if ranks[0] == 0:
                found = self._add(found, self._annealed(take(found, found.rank == 0)))
            lone = (found.hits == 1) & (found.length <= self.rival * found.least[found.pair])
            more = found.pair[lone] if ranks[0] else np.append(found.pair[lone], self._scouts())
            pending = np.intersect1d(pending, more)
        # If the last round still found better, the next might have gained as much again.
        trend = np.where(found.least * (1 + 2 * LEAST_DOUBT) < before, found.least / before, np.inf)
        rivals = np.bincount(found.pair, lone)
        is_rugged = (found.hits[found.rank == 0] == 1) & (rivals >= self.rugged)
        trend[pending[is_rugged[pending]]] = 1 - 2 * LEAST_DOUBT
        # Where most starts lost their way, so may the one that leads to the best route. One that
        # left the roadmap does not count: it met the edge of the coordinates, not a feature.
        is_lost = (found.misfit > self.lost) & self._is_inside(found)
        trend[np.bincount(found.pair, found.hits * (is_lost - self.blind)) > 0] = 1 - MOST_DOUBT
        return self._contenders(self._share(found), found.least * trend)

    def along(self, given: Routes) -> Routes:
        """One given route for each pair, relaxed."""
        found = self.relaxed(given.pair, given.lines(self.x, self.y).evenly(KEPT + 1), KEPT_CUT)
        return self._contenders(self._resolve(found), np.inf)

    def low_fidelity(self) -> Array:
        found = self._spread(self._start(), np.arange(len(self.x)), range(self.low_fidelity_starts))
        return math.sqrt(2) * self._share(found).least  # the solver's is that of twice the metric

    def relaxed(self, pair: Indices, corners: Array, cut: int = 0, metric: Any = None) -> Minima:
        """From the smooth curves through some corners, under our own metric unless told."""
        metric = metric or self.metric

        def eased(points: Array) -> Array:
            """Under this, no direction is so cheap that it pays to zigzag across a feature."""
            G = metric(points)
            trace = np.trace(G, axis1=1, axis2=2)
            return G + trace[:, None, None] * np.eye(G.shape[1]) / self.eased

        found, lost = self._relax(metric, pair, corners, cut)
        if lost.any():
            start = self._relax(eased, pair[lost], corners[lost], 1)[0].corners
            again = self._relax(metric, pair[lost], start, max(cut, KEPT_CUT))[0]
            better = again.length < found.length[lost]
            put(found, np.flatnonzero(lost)[better], take(again, better))
        return found

    def _relax(self, metric: Field, pair: Indices, corners: Array, cut: int) -> tuple[Minima, Mask]:
        """The minima, and which of them lost their way by leaping what they could not resolve."""
        relaxation, ones = Relaxation(metric), np.ones(len(pair), dtype=np.int64)

        def work(some: Array) -> tuple[Any, ...]:
            start = relaxation.measure(some)
            lines = relaxation.recut(start, SEGMENTS[cut])
            gain = relaxation.relax(lines, self.fine_damping if cut else self.coarse_damping)
            length, misfit = relaxation.check(lines)
            lost = (misfit > self.lost) | (length > self.astray * start.length)
            return lines.evened(KEPT), length, misfit, gain, lost & (length < np.inf)

        *fields, lost = in_batches(work, CACHED * SEGMENTS[cut], corners)
        return Minima(pair.copy(), ones, cut * ones, *fields), lost

    def _start(self) -> Minima:
        return self.relaxed(np.arange(len(self.x)), np.linspace(self.x, self.y, KEPT + 1, axis=1))

    def _scouts(self) -> Indices:
        """The pairs that search widely, sign or no sign, because the roadmap may hide a route."""
        ends, each = np.hstack([self.x, self.y]), np.arange(len(self.x))
        condition = condition_number(self.metric(self.roadmap.points)) if self.roadmap else 1
        if np.quantile(condition, self.typical) < self.strong:
            return each[:0]
        apart = scipy.spatial.KDTree(ends).query(ends, [NEIGHBOURS + 1])[0][:, 0]
        is_crowded = (apart > 0) & (apart < self.crowded * norm(self.x - self.y))
        return each[(lattice(len(each), 1)[:, 0] < 1 / self.scouts) | ~is_crowded]

    def _spread(self, found: Minima, pairs: Indices, ranks: range) -> Minima:
        if (roadmap := self.roadmap) is None:
            return found
        for top in range(0, len(pairs), self.pairs_at_once):
            some = pairs[top : top + self.pairs_at_once]
            x, y = self.x[some], self.y[some]
            (X, i), (Y, j) = (np.unique(ends, axis=0, return_inverse=True) for ends in (x, y))
            ends = ends_of(roadmap, roadmap.connect(X), roadmap.connect(Y), i.ravel(), j.ravel())
            if len((routes := spread_routes(roadmap, ends, ranks)).pair):
                corners = routes.lines(x, y).evenly(KEPT + 1)
                found = self._add(found, self.relaxed(some[routes.pair], corners))
        return found

    def _annealed(self, best: Minima) -> Minima:
        """Relaxed under the metric's shape alone, and then under the metric.

        Without its size a metric has no barriers, so this start owes nothing to the roadmap.
        """
        start = self.relaxed(best.pair, best.corners, 1, lambda w: shape_of(self.metric(w)))
        return self.relaxed(best.pair, start.corners)

    def _share(self, found: Minima) -> Minima:
        """Try on each pair the routes of its neighbours."""
        lends = found.least < np.inf
        for _ in range(SHARING_PASSES):
            before, corners = found.least, found.corners[found.rank == 0]
            pair, lender = lenders(corners[:, :: self.compared], lends)
            if len(pair) == 0:
                break
            borrowed = sheared(corners[lender], self.x[pair], self.y[pair])
            found = self._add(found, self.relaxed(pair, borrowed))
            lends = found.least * (1 + LEAST_DOUBT) < before
        return found

    def _add(self, found: Minima, fresh: Minima) -> Minima:
        found = self._resolve(stack([found, fresh]))
        while self.roadmap and self._fetch_back(found):
            found = self._resolve(found)
        return found

    def _resolve(self, found: Minima) -> Minima:
        """Merge those that are alike, and cut finer those that may win but are not yet clear."""
        found = self._merge(found)
        for cut in range(1, len(SEGMENTS)):
            at_best = found.length * (1 - 2 * np.minimum(found.misfit, MOST_DOUBT))
            hopeful = at_best < self.hopeless * found.least[found.pair]
            tied = found.may_win & (np.bincount(found.pair, found.may_win)[found.pair] > 2)
            unclear = (hopeful & (found.misfit > self.resolved)) | (tied & (cut == KEPT_CUT))
            if (unclear := unclear & (found.cut < cut)).any():
                coarse = take(found, unclear)
                finer = self.relaxed(coarse.pair, coarse.corners, cut)._replace(hits=coarse.hits)
                astray = np.flatnonzero(finer.length > self.astray * coarse.length)
                put(finer, astray, take(coarse, astray))
                found = self._merge(stack([take(found, ~unclear), finer]))
        return found

    def _merge(self, found: Minima) -> Minima:
        """Sort them, and let the shortest of those that are alike stand for them all."""
        found = take(found, np.lexsort((found.length, found.pair)))
        same, corners = np.arange(len(found.pair)), found.corners[:, :: self.compared]
        rows = np.flatnonzero(found.length < self.hopeless * found.least[found.pair])
        while len(rows):
            leader = rows[np.searchsorted(found.pair[rows], found.pair[rows])]
            rows, leader = rows[rows > leader], leader[rows > leader]
            merged = Relaxation(self.metric).alike(corners[leader], corners[rows])
            same[rows[merged]], rows = leader[merged], rows[~merged]
        hits = np.bincount(same, found.hits, len(same)).astype(np.int64)
        return take(found._replace(hits=hits), hits > 0)

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        """The region that is searched."""
        places = np.vstack([self.x, self.y, *([self.roadmap.points] if self.roadmap else [])])
        return places.min(axis=0), places.max(axis=0)

    def _is_inside(self, found: Minima) -> Mask:
        return np.all(found.corners == np.clip(found.corners, *self._box), axis=(1, 2))

    def _fetch_back(self, found: Minima) -> bool:
        """Hold to the searched region, in place, those that escape to infinity; True if any did.

        Out there a step costs nothing, so segments grow until one leaps the whole space unseen,
        and passes for the shortest way. It may truly be, so it is measured again, not dropped.
        """
        rows = np.flatnonzero(found.may_win & ~self._is_inside(found))
        relaxation = Relaxation(self.metric)
        least = relaxation.measure(found.corners[rows]).lengths.min(axis=1)
        is_free = ~(least > self.free * found.length[rows] / KEPT)
        if len(rows := rows[(found.misfit[rows] > self.lost) | is_free]):
            inside = one_route_each(np.clip(found.corners[rows, 1:-1], *self._box))
            lines = inside.lines(self.x[found.pair[rows]], self.y[found.pair[rows]])
            corners = lines.evenly(SEGMENTS[-1] + 1)
            found.length[rows], found.misfit[rows] = relaxation.check(relaxation.measure(corners))
            found.corners[rows] = np.clip(corners[:, :: SEGMENTS[-1] // KEPT], *self._box)
            found.cut[rows] = len(SEGMENTS) - 1
        return len(rows) > 0

    def _contenders(self, found: Minima, suspected: Array | float) -> Routes:
        """Those that may win, each with as many segments as resolve it."""
        found = take(found, found.may_win & (found.rank < MAX_ROUTES) | (found.rank == 0))
        first, relaxation = offsets(np.take(SEGMENTS, found.cut) - 1), Relaxation(self.metric)
        points = np.empty((first[-1], self.x.shape[1]))
        for cut in np.unique(found.cut):
            rows = np.flatnonzero(found.cut == cut)
            lines = relaxation.recut(relaxation.measure(found.corners[rows]), SEGMENTS[cut])
            before = lines.corners.copy()
            relaxation.relax(lines, self.fine_damping)
            spoilt = relaxation.check(lines)[0] > found.length[rows] * (1 + LEAST_DOUBT)
            corners = np.where(spoilt[:, None, None], before, lines.corners)
            points[take_runs(first, rows)[1]] = corners[:, 1:-1].reshape(-1, points.shape[1])
        bound = np.fmin(found.least * (1 + 2 * found.error[found.rank == 0]), suspected)
        return Routes(found.pair, first, np.arange(len(points)), points, math.sqrt(2) * bound)


def lenders(corners: Array, lends: Mask) -> tuple[Indices, Indices]:
    """Pairs, rising, and for each a neighbour that `lends` and goes another way.

    A few `corners` (n, k, d) lie evenly along each pair's best route, its ends included.
    """
    ends = corners[:, [0, -1]].reshape(len(corners), -1)
    tree, count = scipy.spatial.KDTree(ends), min(NEIGHBOURS + 1, len(ends))
    apart, near = tree.query(ends, range(1, count + 1), eps=ROUGHLY)
    extent, bows = norm(np.diff(corners, axis=1)).sum(axis=1), sheared(corners, 0, 0)[:, 1:-1]
    pair, column = np.nonzero(lends[near] & (apart > 0) & (apart < NEAR * extent[:, None]))
    lender = near[pair, column]
    strays = norm(bows[pair] - bows[lender]).max(axis=1)
    differs = strays > OTHER_WAY * extent[pair] + apart[pair, column] / 2
    return pair[differs], lender[differs]


def sheared(corners: Array, x: Any, y: Any) -> Array:
    """The same routes, made to run from `x` to `y`."""
    return corners + np.linspace(x - corners[:, 0], y - corners[:, -1], corners.shape[1], axis=1)
