"""The routers, and the choice among them."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask, lattice
from ot_action.geodesics._paths import Paths
from ot_action.geodesics.routing import _neighbours, _taut
from ot_action.geodesics.routing._candidates import Ends, Policy, ends_of, find_routes
from ot_action.geodesics.routing._estimators import (
    Estimator,
    by_distance,
    by_graph,
    by_graph_and_ends,
    by_lines,
    no_access,
)
from ot_action.geodesics.routing._gates import Gates
from ot_action.geodesics.routing._graph import Access, Graph, graph_for
from ot_action.geodesics.routing._routes import Routes, one_route_each
from ot_action.geodesics.routing._search import Search
from ot_action.geodesics.routing._spread import spread_routes
from ot_action.lagrangians.base import BaseLagrangian, QuadraticLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.lagrangians.metric import DirectionalMetric

COMPARED_CORNERS, BORROWED_CORNERS = 6, 32  # enough to tell two routes apart, and to follow one
# More starts, where waypoints are so few that two routes a couple of them apart look like one.
SPREAD_IF_SMALL, SPREAD_IN_VOLUME = range(1, 3), range(1, 4)
PROBED_PAIRS, USEFUL_EXCESS = 100, 1.4  # screening can allow for a graph that is off by this factor
Measure = Callable[[Array, Array], Array]  # the exact lengths from rows to rows


class Shortlist(NamedTuple):
    """The routes that are worth refining."""

    lines: Paths  # a polyline for each of them
    routes: Indices  # which they are, each pair's likeliest first
    estimate: Array  # for all routes, the length where it is known, or else infinity


class Router:
    """Proposes the straight line."""

    width: float | None = None  # of the geometry's finest feature, if known
    most_pairs = 2048  # in a chunk; more would only cost memory
    sketches_per_solve = 1  # that take about the same time

    def routes(self, X: Array, Y: Array, i: Indices, j: Indices) -> Routes:
        """At least one route from each ``X[i]`` to ``Y[j]``."""
        return one_route_each(np.empty((len(i), 0, X.shape[1])))

    def shortlist(self, routes: Routes, x: Array, y: Array) -> Shortlist:
        count = len(routes.pair)
        return Shortlist(routes.lines(x, y), np.arange(count), np.full(count, np.inf))

    def borrow(self, paths: Paths, lends: Mask) -> Routes | None:
        """More routes to try: the best `paths` of the neighbours marked in `lends`."""
        return None

    def sketches(self, X: Array, Y: Array, i: Indices, j: Indices) -> Array:
        """Lengths to about `SKETCH_ERROR`; NaN where there is no quicker way than a loose solve."""
        return np.full(len(i), np.nan)

    def preparations(self) -> list[Callable[[], object]]:
        """Work for `estimator` that threads may do beforehand."""
        return []

    def estimator(self, X: Array, Y: Array, measure: Measure) -> Estimator:
        """For the whole of both clouds."""
        raise NotImplementedError

    def for_points(self, rows: Indices, columns: Indices) -> "Router":
        """What a worker needs of this router, if it gets only these rows of X and of Y."""
        return self


class GivenRouter(Router):
    """Proposes the user's own route for each source."""

    def __init__(self, corners: Array) -> None:
        self._corners = corners

    def routes(self, X: Array, Y: Array, i: Indices, j: Indices) -> Routes:
        return one_route_each(self._corners[i])

    def for_points(self, rows: Indices, columns: Indices) -> Router:
        return GivenRouter(self._corners[rows])


class FlatRouter(Router):
    """For flat space, where the straight line is right."""

    def estimator(self, X: Array, Y: Array, measure: Measure) -> Estimator:
        return by_distance(X, Y)


class BlindRouter(Router):
    """For a function in a space too large to search, where the straight line is all there is."""

    def __init__(self, L: BaseLagrangian) -> None:
        self._L = L

    def estimator(self, X: Array, Y: Array, measure: Measure) -> Estimator:
        return by_lines(self._L, X, Y, by_distance(X, Y))


class LineRouter(Router):
    """For one dimension, which is flat once it is measured by length."""

    def estimator(self, X: Array, Y: Array, measure: Measure) -> Estimator:
        places, index = np.unique(np.append(X, Y), return_inverse=True)
        steps = measure(places[:, None], np.append(places[0], places[:-1])[:, None])
        along = np.cumsum(steps)[index, None]
        return by_distance(along[: len(X)], along[len(X) :])


class GraphRouter(Router):
    """Proposes a graph's shortest route, and its near ties."""

    _policy = Policy()

    def __init__(self, graph: Graph, X: Array, Y: Array, L: BaseLagrangian) -> None:
        self.graph, self.width, self._L = graph, graph.width, L._in_single()
        self._gates = Gates(graph, X), Gates(graph, Y)

    def for_points(self, rows: Indices, columns: Indices) -> Router:
        part = copy.copy(self)
        part._gates = self._gates[0].part(rows), self._gates[1].part(columns)
        return part

    def routes(self, X: Array, Y: Array, i: Indices, j: Indices) -> Routes:
        routes = find_routes(self.graph, ends := self._ends(i, j), self._policy)
        if self.graph.is_small:
            return routes.extend(spread_routes(self.graph, ends, SPREAD_IF_SMALL, close=True))
        return routes

    def _ends(self, i: Indices, j: Indices) -> Ends:
        (rows, i), (columns, j) = (np.unique(index, return_inverse=True) for index in (i, j))
        return ends_of(
            self.graph, self._gates[0].access(rows), self._gates[1].access(columns), i, j
        )

    def borrow(self, paths: Paths, lends: Mask) -> Routes | None:
        corners = paths.sample(paths.steady(), np.linspace(0, 1, COMPARED_CORNERS))
        pair, lender = _neighbours.lenders(corners, lends)
        if len(pair) == 0:
            return None
        lent = paths.take(lender)
        route = lent.sample(lent.speeds(), np.linspace(0, 1, BORROWED_CORNERS))
        route = _neighbours.moved(route, corners[pair, 0], corners[pair, -1])
        return one_route_each(route[:, 1:-1])._replace(pair=pair)

    def estimator(self, X: Array, Y: Array, measure: Measure) -> Estimator:
        return by_graph(self.graph, *self._all_access(), is_coarse=X.shape[1] > 2)

    def _all_access(self) -> tuple[Access, Access]:
        return self._gates[0].access(), self._gates[1].access()

    def preparations(self) -> list[Callable[[], object]]:
        return [*self._gates[0].fillers(), *self._gates[1].fillers()]


class HintRouter(GraphRouter):
    """For a general Lagrangian, whose graph only hints at its action: every route is tried."""

    _policy = Policy(trusts_graph=False)

    def estimator(self, X: Array, Y: Array, measure: Measure) -> Estimator:
        return by_lines(self._L, X, Y, super().estimator(X, Y, measure))


class TautRouter(GraphRouter):
    """For a density beyond the plane, where routes are pulled taut before they are ranked."""

    _L: DensityLagrangian
    sketches_per_solve = 10
    _policy = Policy(ranks_straight=False)  # it costs little to pull

    def routes(self, X: Array, Y: Array, i: Indices, j: Indices) -> Routes:
        routes = super().routes(X, Y, i, j)
        if not self.graph.fills_volume:
            return routes
        return routes.extend(spread_routes(self.graph, self._ends(i, j), SPREAD_IN_VOLUME))

    def shortlist(self, routes: Routes, x: Array, y: Array) -> Shortlist:
        strings = _taut.pull_taut(
            self._L, routes.lines(x, y), routes.pair, self.graph.width, hasty=False
        )
        return Shortlist(*_taut.contenders(strings, routes.pair), strings.estimate)

    def sketches(self, X: Array, Y: Array, i: Indices, j: Indices) -> Array:
        routes = super().routes(X, Y, i, j)
        lines = routes.lines(X[i], Y[j])
        strings = _taut.pull_taut(self._L, lines, routes.pair, self.graph.width, hasty=True)
        return _taut.sketches(strings, routes.pair)

    def estimator(self, X: Array, Y: Array, measure: Measure) -> Estimator:
        return by_graph_and_ends(self.graph, *self._all_access(), self._L)


class SearchRouter(Router):
    """For a metric that depends on direction, where the graph only suggests where to look."""

    most_pairs, sketches_per_solve = 512, 2  # a few seconds' work

    def __init__(self, graph: Graph | None, L: DirectionalMetric) -> None:
        self._graph, self._L, self._metric = graph, L, L._metric

    def routes(self, X: Array, Y: Array, i: Indices, j: Indices) -> Routes:
        return Search(self._graph, self._metric, X[i], Y[j]).routes()

    def sketches(self, X: Array, Y: Array, i: Indices, j: Indices) -> Array:
        return Search(self._graph, self._metric, X[i], Y[j]).sketches()

    def estimator(self, X: Array, Y: Array, measure: Measure) -> Estimator:
        """The graph's lengths if they prove to be of some use, and otherwise sketches."""
        if (graph := self._graph) is None:
            return by_lines(self._L, X, Y, by_distance(X, Y))
        i, j = (lattice(PROBED_PAIRS, 2) * [len(X), len(Y)]).astype(np.int64).T
        source, target = graph.access(X), graph.access(Y)
        probed = graph.all_lengths(source.take(i), target.take(j))
        excess = np.diag(probed) / self.sketches(X, Y, i, j)
        if not (excess[np.isfinite(excess)] > USEFUL_EXCESS).any():
            return by_graph(graph, source, target, is_coarse=True)

        def lengths(rows: slice) -> Array:
            # Column by column, so that the pairs of a part are neighbours.
            j, i = np.indices((len(Y), len(X[rows]))).reshape(2, -1)
            parts = np.array_split(np.arange(len(i)), 1 + len(i) // (2 * self.most_pairs))
            found = [self.sketches(X[rows], Y, i[part], j[part]) for part in parts]
            return np.concatenate(found).reshape(len(Y), -1).T

        return Estimator(lengths, no_access(X, Y))


class GivenStringRouter(GivenRouter):
    """The user's own routes under such a metric, pulled taut."""

    def __init__(self, corners: Array, L: DirectionalMetric) -> None:
        super().__init__(corners)
        self._L = L

    def routes(self, X: Array, Y: Array, i: Indices, j: Indices) -> Routes:
        lines = super().routes(X, Y, i, j).lines(X[i], Y[j])
        return Search(None, self._L._metric, X[i], Y[j]).routes_along(lines)

    def for_points(self, rows: Indices, columns: Indices) -> Router:
        return GivenStringRouter(self._corners[rows], self._L)


def router_for(L: BaseLagrangian, X: Array, Y: Array, initial: Array | None = None) -> Router:
    """The router for paths from `X` to `Y`; `initial` holds the corners of a route for each X."""
    is_length = isinstance(L, QuadraticLagrangian)
    if isinstance(L, DirectionalMetric) and initial is not None:
        return GivenStringRouter(initial, L)
    if initial is not None:
        return GivenRouter(initial)
    if L._flat:
        return FlatRouter()
    if is_length and L.dim == 1:
        return LineRouter()
    graph = graph_for(L, np.vstack([X, Y]))
    if isinstance(L, DirectionalMetric):
        return SearchRouter(graph, L)
    if graph is None:
        return BlindRouter(L)
    if isinstance(L, DensityLagrangian) and L.dim > 2:
        return TautRouter(graph, X, Y, L)
    return (GraphRouter if is_length else HintRouter)(graph, X, Y, L)
