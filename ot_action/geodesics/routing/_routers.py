"""The routers, and the choice among them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from ot_action._arrays import Array, Indices, Mask, lattice
from ot_action.geodesics._paths import Paths
from ot_action.geodesics.routing import _neighbours, _taut
from ot_action.geodesics.routing._candidates import Policy, find_routes
from ot_action.geodesics.routing._graph import Graph, graph_for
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


class Estimator(NamedTuple):
    """Cheap lengths between two clouds."""

    lengths: Callable[[slice], Array]  # from some of the sources to every target
    access: tuple[Array, Array]  # for each point, the part of its lengths spent reaching the graph
    needs_sketches: bool  # whether they are too coarse to rule pairs out


class Router:
    """Proposes the straight line, which is all that can be done without a search."""

    width: float | None = None  # of the geometry's finest feature, if known
    has_estimator = False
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

    def sketches(self, X: Array, Y: Array, i: Indices, j: Indices) -> Array | None:
        """Lengths to about `SKETCH_ERROR`, if there is a quicker way than a loose solve."""
        return None

    def estimator(self, X: Array, Y: Array, measure: Measure) -> Estimator:
        raise NotImplementedError

    def for_sources(self, rows: Indices) -> "Router":
        """What a worker needs of this router, if it gets only these rows of X."""
        return self


class GivenRouter(Router):
    """Proposes the user's own route for each source."""

    def __init__(self, corners: Array) -> None:
        self._corners = corners

    def routes(self, X: Array, Y: Array, i: Indices, j: Indices) -> Routes:
        return one_route_each(self._corners[i])

    def for_sources(self, rows: Indices) -> Router:
        return GivenRouter(self._corners[rows])


class FlatRouter(Router):
    """For flat space, where the straight line is right."""

    has_estimator = True

    def estimator(self, X: Array, Y: Array, measure: Measure) -> Estimator:
        access = np.zeros(len(X)), np.zeros(len(Y))
        return Estimator(lambda rows: scipy.spatial.distance.cdist(X[rows], Y), access, False)


class LineRouter(FlatRouter):
    """For one dimension, which is flat once it is measured by length."""

    def estimator(self, X: Array, Y: Array, measure: Measure) -> Estimator:
        places, index = np.unique(np.append(X, Y), return_inverse=True)
        steps = measure(places[:, None], np.append(places[0], places[:-1])[:, None])
        along = np.cumsum(steps)[index, None]
        return super().estimator(along[: len(X)], along[len(X) :], measure)


class GraphRouter(Router):
    """Proposes a graph's shortest route, and its near ties."""

    has_estimator = True
    _policy = Policy()

    def __init__(self, graph: Graph) -> None:
        self.graph, self.width = graph, graph.width

    def routes(self, X: Array, Y: Array, i: Indices, j: Indices) -> Routes:
        routes = find_routes(self.graph, X, Y, i, j, self._policy)
        if not self.graph.is_small:
            return routes
        return routes.extend(spread_routes(self.graph, X[i], Y[j], SPREAD_IF_SMALL, close=True))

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
        return _graph_estimator(self.graph, X, Y, needs_sketches=X.shape[1] > 2)


class HintRouter(GraphRouter):
    """For a general Lagrangian, whose graph only hints at its action: every route is tried."""

    has_estimator = False
    _policy = Policy(trusts_graph=False)


class TautRouter(GraphRouter):
    """For a density beyond the plane, where routes are pulled taut before they are ranked."""

    sketches_per_solve = 10
    _policy = Policy(always_straight=True)  # it costs little to pull

    def __init__(self, graph: Graph, L: DensityLagrangian) -> None:
        super().__init__(graph)
        self._L = L

    def routes(self, X: Array, Y: Array, i: Indices, j: Indices) -> Routes:
        routes = super().routes(X, Y, i, j)
        if not self.graph.fills_volume:
            return routes
        return routes.extend(spread_routes(self.graph, X[i], Y[j], SPREAD_IN_VOLUME))

    def shortlist(self, routes: Routes, x: Array, y: Array) -> Shortlist:
        strings = _taut.pull_taut(self._L, routes.lines(x, y), self.graph.width)
        return Shortlist(
            *_taut.contenders(strings, routes.pair, self.graph.width), strings.estimate
        )

    def sketches(self, X: Array, Y: Array, i: Indices, j: Indices) -> Array:
        routes = super().routes(X, Y, i, j)
        strings = _taut.pull_taut(self._L, routes.lines(X[i], Y[j]), self.graph.width)
        return np.fmin.reduceat(strings.sketch, np.searchsorted(routes.pair, np.arange(len(i))))


class SearchRouter(Router):
    """For a metric that depends on direction, where the graph only suggests where to look."""

    most_pairs, sketches_per_solve = 512, 2  # a few seconds' work

    def __init__(self, graph: Graph | None, L: DirectionalMetric) -> None:
        self._graph, self._metric, self.has_estimator = graph, L._metric, graph is not None

    def routes(self, X: Array, Y: Array, i: Indices, j: Indices) -> Routes:
        return Search(self._graph, self._metric, X[i], Y[j]).routes()

    def sketches(self, X: Array, Y: Array, i: Indices, j: Indices) -> Array:
        return Search(self._graph, self._metric, X[i], Y[j]).sketches()

    def estimator(self, X: Array, Y: Array, measure: Measure) -> Estimator:
        """The graph's lengths if they prove to be of some use, and otherwise sketches."""
        assert self._graph
        i, j = (lattice(PROBED_PAIRS, 2) * [len(X), len(Y)]).astype(np.int64).T
        probed = _graph_estimator(self._graph, X[i], Y[j], needs_sketches=True).lengths(slice(None))
        with np.errstate(all="ignore"):
            excess = np.diag(probed) / self.sketches(X, Y, i, j)
        if not (excess[np.isfinite(excess)] > USEFUL_EXCESS).any():
            return _graph_estimator(self._graph, X, Y, needs_sketches=True)

        def lengths(rows: slice) -> Array:
            # Column by column, so that the pairs of a part are neighbours.
            j, i = np.indices((len(Y), len(X[rows]))).reshape(2, -1)
            parts = np.array_split(np.arange(len(i)), 1 + len(i) // (2 * self.most_pairs))
            with np.errstate(all="ignore"):
                found = [self.sketches(X[rows], Y, i[part], j[part]) for part in parts]
            return np.concatenate(found).reshape(len(Y), -1).T

        return Estimator(lengths, (np.zeros(len(X)), np.zeros(len(Y))), False)


class GivenStringRouter(GivenRouter):
    """The user's own routes under such a metric, pulled taut."""

    def __init__(self, corners: Array, L: DirectionalMetric) -> None:
        super().__init__(corners)
        self._L = L

    def routes(self, X: Array, Y: Array, i: Indices, j: Indices) -> Routes:
        lines = super().routes(X, Y, i, j).lines(X[i], Y[j])
        return Search(None, self._L._metric, X[i], Y[j]).routes_along(lines)

    def for_sources(self, rows: Indices) -> Router:
        return GivenStringRouter(self._corners[rows], self._L)


def _graph_estimator(graph: Graph, X: Array, Y: Array, *, needs_sketches: bool) -> Estimator:
    with np.errstate(all="ignore"):
        source, target = graph.access(X), graph.access(Y)

    def lengths(rows: slice) -> Array:
        with np.errstate(all="ignore"):
            return graph.all_lengths(source.take(rows), target)

    near = [np.nan_to_num(np.median(end.lengths, axis=1)) for end in (source, target)]
    return Estimator(lengths, (near[0], near[1]), needs_sketches)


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
        return Router()
    if isinstance(L, DensityLagrangian) and L.dim > 2:
        return TautRouter(graph, L)
    return GraphRouter(graph) if is_length else HintRouter(graph)
