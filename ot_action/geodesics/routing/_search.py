"""The search for routes under a metric that the graph is too coarse to rank them for.

The graph only supplies starts, spread over all the ways that a route might take. Each is pulled
taut, and the strings are ranked. A close rival that only one start has reached suggests others
that none has, so such a pair gets more starts.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ot_action._arrays import Array, Indices, Mask, lattice
from ot_action.geodesics._paths import Paths
from ot_action.geodesics.routing import _neighbours
from ot_action.geodesics.routing._candidates import ends_between
from ot_action.geodesics.routing._flights import fetch_back, has_fled
from ot_action.geodesics.routing._found import (
    COMPARED,
    KEPT_CUT,
    LEAST_ERROR,
    LOST,
    MOST_ERROR,
    Found,
    resolve,
    tighten,
)
from ot_action.geodesics.routing._graph import Graph
from ot_action.geodesics.routing._routes import Routes, one_route_each
from ot_action.geodesics.routing._spread import spread_routes
from ot_action.lagrangians.metric import Field, contrast_of, size_of

STARTS = 0, 6, 18, 36, 64  # from the graph, that a pair has had after each round
STRONG, TYPICAL = 30, 0.95  # a contrast at which all pairs get the second round, and its quantile
SCOUTS = 4  # in a crowd, only one pair in this many does
SKETCH_STARTS = 3  # sketches come in crowds, so they can lean on their neighbours
RIVAL = 1.15  # times the best length: close enough to suggest a better route still unseen
RUGGED = 4  # close rivals with one start each, the best among them: more are surely unseen
BLIND = 0.5  # share of lost starts beyond which the search is not to be trusted
MAX_CONTENDERS = 12  # of a pair, since each costs a solve
PAIRS_AT_ONCE = 256  # which bounds the memory of their starts
ROOT_TWO = math.sqrt(2)  # the solver's length is that of twice the metric


@dataclass(frozen=True)
class Search:
    """For the pairs from each row of `x` to the same row of `y`."""

    graph: Graph | None
    metric: Field
    x: Array
    y: Array

    def routes(self) -> Routes:
        found = self._start()
        pending = np.flatnonzero((self.x != self.y).any(axis=1))
        for ranks in pairwise(STARTS):
            before = found.least
            found = self._spread(found, pending, range(*ranks))
            if ranks[0] == 0:
                found = self._add(found, self._annealed(found))
            lone = (found.hits == 1) & (found.length <= RIVAL * found.least[found.pair])
            more = found.pair[lone] if ranks[0] else np.append(found.pair[lone], self._scouts())
            pending = np.intersect1d(pending, more)
        # If the last round still found better, the next might have gained as much again.
        trend = np.where(found.least * (1 + 2 * LEAST_ERROR) < before, found.least / before, np.inf)
        rivals = np.bincount(found.pair, lone)[pending]
        is_rugged = (found.hits[found.rank == 0][pending] == 1) & (rivals >= RUGGED)
        trend[pending[is_rugged]] = 1 - 2 * LEAST_ERROR
        trend[self._is_blind(found)] = 1 - MOST_ERROR
        return self._contenders(self._share(found), found.least * trend)

    def routes_along(self, lines: Paths) -> Routes:
        """One given route for each pair, pulled taut."""
        found = resolve(self.metric, tighten(self.metric, np.arange(len(self.x)), lines, KEPT_CUT))
        return self._contenders(found, np.full(len(self.x), np.inf))

    def sketches(self) -> Array:
        found = self._spread(self._start(), np.arange(len(self.x)), range(SKETCH_STARTS))
        return ROOT_TWO * self._share(found).least

    def _start(self) -> Found:
        straight = one_route_each(np.empty((len(self.x), 0, self.x.shape[1])))
        return tighten(self.metric, straight.pair, straight.lines(self.x, self.y))

    def _scouts(self) -> Indices:
        """The pairs that search widely, sign or no sign, because the graph may hide a route."""
        each = np.arange(len(self.x))
        contrast = contrast_of(self.metric(self.graph.points)) if self.graph else 1
        if np.quantile(contrast, TYPICAL) < STRONG:
            return each[:0]
        is_drawn = lattice(len(each), 1)[:, 0] < 1 / SCOUTS
        return each[is_drawn | ~_neighbours.crowded(self.x, self.y)]

    def _is_blind(self, found: Found) -> Mask:
        """Where most starts lost their way, so may the one that leads to the best route.

        One that left the graph does not count: it met the edge of the coordinates, not a feature.
        """
        is_lost = (found.misfit > LOST) & self._is_inside(found)
        lost, starts = (np.bincount(found.pair, found.hits * count) for count in (is_lost, 1))
        return lost > BLIND * starts

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        """The region that is searched."""
        places = np.vstack([self.x, self.y, *([self.graph.points] if self.graph else [])])
        return places.min(axis=0), places.max(axis=0)

    def _is_inside(self, found: Found) -> Mask:
        low, high = self._box
        return np.all((low <= found.corners) & (found.corners <= high), axis=(1, 2))

    def _add(self, found: Found, fresh: Found) -> Found:
        found = resolve(self.metric, found.extend(fresh))
        while self.graph and len(fled := self._fled(found)):
            found.put(fled, fetch_back(self.metric, found.take(fled), self._box))
            found = resolve(self.metric, found)
        return found

    def _fled(self, found: Found) -> Indices:
        rows = np.flatnonzero(found.may_win & ~self._is_inside(found))
        return rows[has_fled(self.metric, found.take(rows))] if len(rows) else rows

    def _spread(self, found: Found, pairs: Indices, ranks: range) -> Found:
        for begin in range(0, len(pairs) if self.graph else 0, PAIRS_AT_ONCE):
            some = pairs[begin : begin + PAIRS_AT_ONCE]
            assert self.graph
            ends = ends_between(self.graph, self.x[some], self.y[some])
            routes = spread_routes(self.graph, ends, ranks)
            if len(routes.pair):
                lines = routes.lines(self.x[some], self.y[some])
                found = self._add(found, tighten(self.metric, some[routes.pair], lines))
        return found

    def _annealed(self, found: Found) -> Found:
        """Each pair's best, pulled taut under the metric's shape alone, and then under the metric.

        Without its size a metric has no barriers, so this start owes nothing to the graph.
        """

        def shape(points: Array) -> Array:
            G = self.metric(points)
            return G / size_of(G)[:, None, None] ** 2

        best = found.take(found.rank == 0)
        return tighten(self.metric, best.pair, tighten(shape, best.pair, best.corners, 1).corners)

    def _share(self, found: Found) -> Found:
        """Try on each pair the routes of its neighbours."""
        lends = found.least < np.inf
        for _ in range(_neighbours.PASSES):
            before, corners = found.least, found.corners[found.rank == 0]
            pair, lender = _neighbours.lenders(corners[:, ::COMPARED], lends)
            if len(pair) == 0:
                break
            borrowed = _neighbours.moved(corners[lender], self.x[pair], self.y[pair])
            found = self._add(found, tighten(self.metric, pair, borrowed))
            lends = found.least * (1 + LEAST_ERROR) < before
        return found

    def _contenders(self, found: Found, suspected: Array) -> Routes:
        found = found.take(found.may_win & (found.rank < MAX_CONTENDERS) | (found.rank == 0))
        best = found.take(found.rank == 0)
        upper_bound = ROOT_TWO * np.fmin(best.length * (1 + 2 * best.error), suspected)
        return found.routes(self.metric)._replace(upper_bound=upper_bound)
