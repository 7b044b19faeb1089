"""Which way round: a `Router` proposes routes for pairs, and estimates lengths for clouds.

The action has a local minimum for every way round every hole. So a Lagrangian gets a `_roadmap`,
a graph on some `_waypoints`, and `_via_points` reads off it the best route and its near ties.
Beyond the plane its lengths are too coarse to rank routes, so `_relaxation` first makes each a
discrete geodesic. Under a metric that depends on direction they are coarser still, and only supply
the starts of a `_multistart` search, which relaxes them by `_metric_relaxation`.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from ot_action._core.arrays import (
    ENTRIES_AT_ONCE,
    TINY,
    Array,
    Indices,
    Mask,
    in_batches,
    inner,
    lattice,
    put,
    take,
)
from ot_action._core.shared_work import SharedWork
from ot_action.basis import gauss_legendre
from ot_action.geodesics._paths import Paths
from ot_action.geodesics.routing._multistart import SHARING_PASSES, Multistart, lenders, sheared
from ot_action.geodesics.routing._relaxation import LOW_FIDELITY_ERROR, relax
from ot_action.geodesics.routing._roadmap import (
    Connections,
    Roadmap,
    forget_roadmap,
    has_roadmap,
    roadmap_for,
)
from ot_action.geodesics.routing._via_points import (
    Ends,
    Routes,
    ends_of,
    find_routes,
    one_route_each,
    spread_routes,
)
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.lagrangians.metric import DirectionalMetric

__all__ = [
    "LOW_FIDELITY_ERROR",
    "SHARING_PASSES",
    "Estimator",
    "Router",
    "Routes",
    "by_distance",
    "forget_roadmap",
    "has_roadmap",
    "router_for",
]

Runner = Callable[[Iterable[Callable[[], Any]]], list[Any]]
Features = tuple[list[Array], Array]  # log lengths: guesses of unknown worth, and an upper bound


class Estimator(NamedTuple):
    """Cheap lengths for all pairs of two clouds. A length l costs about l^2 / 2 + `baseline`."""

    lengths: Callable[[slice], Array]  # from some of the sources to every target
    joining: tuple[Any, Any] = 0.0, 0.0  # for each point, the part spent in reaching the roadmap
    # If the lengths are too coarse to rule pairs out: more to go by, given their logarithms.
    features: Callable[[slice, Array], Features] | None = None
    baseline: float = 0.0
    is_final: bool = False  # the lengths are taken for the true ones


def by_distance(X: Array, Y: Array) -> Estimator:
    """Euclidean lengths."""
    return Estimator(lambda rows: scipy.spatial.distance.cdist(X[rows], Y))


class Router:
    """Proposes the straight line, or the user's own route: `initial` has corners for each of `X`.

    That is all there is in flat space, on a line, and in a space too large to search.
    """

    most_pairs = 2048  # in a chunk; more would only cost memory
    most_pieces = 96  # to start a path with; its error then says where more are needed
    speed_up = 1  # of `low_fidelity` over a solve
    line_nodes = 6  # of the quadrature along a straight line, whose action is only a guess anyway
    probed = 40  # points a side, whose straight lines show how low an action gets

    def __init__(self, L: Any, X: Array, Y: Array, initial: Array | None, roadmap: Any) -> None:
        self.L, self.X, self.Y, self.initial, self.roadmap = L._in_single(), X, Y, initial, roadmap
        self.width: float | None = None  # of the geometry's finest feature, if it can be trusted

    def routes(self, i: Indices, j: Indices) -> Routes:
        """At least one route from each ``X[i]`` to ``Y[j]``."""
        straight = np.empty((len(i), 0, self.L.dim))
        return one_route_each(straight if self.initial is None else self.initial[i])

    def shortlist(self, routes: Routes, x: Array, y: Array) -> tuple[Paths, Indices]:
        """Polylines for those worth refining, each pair's likeliest first, and their pairs."""
        return routes.lines(x, y), routes.pair

    def borrow(self, paths: Paths, lends: Mask) -> Routes | None:
        """More routes to try: the best `paths` of the neighbours marked in `lends`."""
        return None

    def low_fidelity(self, i: Indices, j: Indices) -> Array:
        """Lengths to about `LOW_FIDELITY_ERROR`; NaN where only a loose solve can tell."""
        return np.full(len(i), np.nan)

    def estimator(self, rows: Indices, columns: Indices, run: Runner) -> Estimator:
        """Between some of the points. It may `run` tasks on threads."""
        X, Y = self.X[rows], self.Y[columns]
        return by_distance(X, Y) if self.L._flat else self._with_lines(X, Y, by_distance(X, Y))

    def _with_lines(self, X: Array, Y: Array, guess: Estimator) -> Estimator:
        """Add to a `guess` of any scale the action of every straight line, and its plain length."""
        baseline, places = 0.0, np.vstack([X, Y])
        if not self.L._symmetric:
            some = [points[:: 1 + len(points) // self.probed] for points in (X, Y)]
            rest = float(self.L._value(np.zeros_like(places), places).min())
            least = float(np.fmin.reduce(self._actions(*some), None, initial=rest))
            baseline = min(rest, 2 * least - rest)

        def features(rows: slice, _: Array) -> Features:
            straight = np.log(np.maximum(2 * (self._actions(X[rows], Y) - baseline), TINY)) / 2
            return [straight, _log_distances(X[rows], Y)], np.full_like(straight, np.inf)

        return Estimator(guess.lengths, features=features, baseline=baseline)

    def _actions(self, X: Array, Y: Array) -> Array:
        """Of the straight lines at an even speed; NaN where one leaves the domain."""
        start, v = X.repeat(len(Y), axis=0), (Y - X[:, None]).reshape(-1, self.L.dim)
        nodes = zip(*gauss_legendre(self.line_nodes), strict=True)
        return np.reshape(sum(w * self.L._value(v, start + t * v) for t, w in nodes), (-1, len(Y)))


class RoadmapRouter(Router):
    """Proposes a roadmap's shortest route and its near ties; for a general Lagrangian, all."""

    ranks_straight = True  # if not, the line is always kept, and rules out no route
    compared_corners, borrowed_corners = 6, 32  # enough to tell two routes apart, and to follow one
    joined_at_once = 1024  # points: enough to hide Python's overhead, few enough to share
    pieces_on_samples = 400  # such a route winds finely, and fewer would cut its corners

    def __init__(self, L: BaseLagrangian, X: Array, Y: Array, roadmap: Roadmap) -> None:
        super().__init__(L, X, Y, None, roadmap)
        self.width, self._points = roadmap.width, np.vstack([X, Y])
        if roadmap.is_on_samples:
            self.most_pieces = self.pieces_on_samples
            self.ranks_straight = True  # to relax it for every pair would seldom find a new route
        each = (np.int64, (roadmap.connections_each,)), (float, (roadmap.connections_each,))
        self._connections = SharedWork(len(self._points), *each, float, float)

    def routes(self, i: Indices, j: Indices) -> Routes:
        ends = self._ends(i, j)
        routes = find_routes(self.roadmap, ends, self.L._symmetric, self.ranks_straight)
        if self.roadmap.is_small:  # two routes that are a couple of waypoints apart look like one
            return routes.extend(spread_routes(self.roadmap, ends, range(1, 3), close=True))
        return routes

    def borrow(self, paths: Paths, lends: Mask) -> Routes | None:
        if self.roadmap.is_on_samples:  # its routes wind too finely to fit another pair
            return None
        corners = paths.sample(paths.steady(), np.linspace(0, 1, self.compared_corners))
        pair, lender = lenders(corners, lends)
        if len(pair) == 0:
            return None
        lent = paths.take(lender).evenly(self.borrowed_corners)
        route = sheared(lent, corners[pair, 0], corners[pair, -1])
        return one_route_each(route[:, 1:-1])._replace(pair=pair)

    def estimator(self, rows: Indices, columns: Indices, run: Runner) -> Estimator:
        both = np.append(rows, len(self.X) + columns)
        parts = np.array_split(both, 2 + len(both) // self.joined_at_once)
        run(partial(self._connect, part) for part in parts)
        return self._estimator(self._connect(rows), self._connect(len(self.X) + columns))

    def _estimator(self, source: Connections, target: Connections) -> Estimator:
        found = _by_roadmap(self.roadmap.all_lengths, source, target, is_coarse=self.L.dim > 2)
        return found if self.L._symmetric else self._with_lines(source.points, target.points, found)

    def _ends(self, i: Indices, j: Indices) -> Ends:
        (rows, i), (columns, j) = (np.unique(index, return_inverse=True) for index in (i, j))
        source, target = self._connect(rows), self._connect(len(self.X) + columns)
        return ends_of(self.roadmap, source, target, i, j)

    def _connect(self, rows: Indices) -> Connections:
        """Each point is joined to the roadmap once, for all its pairs."""
        tables = self._connections.tables

        def fill(new: Indices) -> None:
            put(tables, new, self.roadmap.connect(self._points[new])[1:])

        self._connections.ensure(rows, fill, self.joined_at_once)
        return Connections(self._points[rows], *take(tables, rows))


class RelaxingRouter(RoadmapRouter):
    """For a density beyond the plane, where routes are relaxed before they are ranked."""

    speed_up = 10
    ranks_straight = False  # it costs little to relax, and is spared the others' zigzags
    cubic_nodes = 3  # of the quadrature along a chord
    short = 1.5  # widths over which a cubic follows the log slowness, whatever the density

    def routes(self, i: Indices, j: Indices) -> Routes:
        routes = super().routes(i, j)
        if self.roadmap.fills_volume:  # where waypoints are few too
            return routes.extend(spread_routes(self.roadmap, self._ends(i, j), range(1, 4)))
        return routes

    def shortlist(self, routes: Routes, x: Array, y: Array) -> tuple[Paths, Indices]:
        relaxed = relax(self.L, routes.lines(x, y), routes.pair, self.roadmap.width, hasty=False)
        return relaxed.contenders(routes.pair)

    def low_fidelity(self, i: Indices, j: Indices) -> Array:
        routes = super().routes(i, j)
        lines = routes.lines(self.X[i], self.Y[j])
        return relax(self.L, lines, routes.pair, self.roadmap.width, hasty=True).least(routes.pair)

    def _estimator(self, source: Connections, target: Connections) -> Estimator:
        """To measure every chord would take sums over the background for each pair.

        So the log slowness p along a chord is guessed from its ends: as their mean, and as the
        cubic that has their slopes too.
        """
        points, n = np.vstack([source.points, target.points]), [len(source.points)]
        level, slope, _ = self.L._log_slowness(points, 1)
        local = points - np.median(points, axis=0)
        (X, Y), (p, q), (dp, dq) = (np.split(both, n) for both in (local, level, slope))

        def features(rows: slice, logs: Array) -> Features:
            leaving = dp[rows] @ Y.T - inner(dp[rows], X[rows])[:, None]
            arriving, rise, mean = inner(dq, Y) - X[rows] @ dq.T, q - p[rows, None], 0.0
            for t, weight in zip(*gauss_legendre(self.cubic_nodes), strict=True):
                bulge = t * (1 - t) * ((1 - t) * leaving - t * arriving)
                mean += weight * np.exp(bulge + (t * t * (3 - 2 * t) - 0.5) * rise)
            plain = _log_distances(X[rows], Y)
            even = plain + q - rise / 2
            cubic, is_short = even + np.log(mean), plain < np.log(self.short * self.roadmap.width)
            return [even, cubic], np.where(is_short, np.fmin(cubic, logs), logs)

        found = _by_roadmap(self.roadmap.lengths_through, source, target, is_coarse=True)
        return found._replace(features=features)


class MultistartRouter(Router):
    """For a metric that depends on direction, where a roadmap only suggests where to look."""

    most_pairs, speed_up = 512, 2  # a few seconds' work
    trials, useful_excess = 100, 1.4  # screening can allow for a roadmap that is off by this factor

    def routes(self, i: Indices, j: Indices) -> Routes:
        search = Multistart(self.roadmap, self.L._metric, self.X[i], self.Y[j])
        return search.routes() if self.initial is None else search.along(super().routes(i, j))

    def low_fidelity(self, i: Indices, j: Indices) -> Array:
        return Multistart(self.roadmap, self.L._metric, self.X[i], self.Y[j]).low_fidelity()

    def estimator(self, rows: Indices, columns: Indices, run: Runner) -> Estimator:
        """The roadmap's lengths if they prove to be of some use, and otherwise relaxed ones."""
        if self.roadmap is None:
            return super().estimator(rows, columns, run)
        i, j = (lattice(self.trials, 2) * [len(rows), len(columns)]).astype(np.int64).T
        source, target = map(self.roadmap.connect, (self.X[rows], self.Y[columns]))
        probed = self.roadmap.all_lengths(take(source, i), take(target, j))
        excess = np.diag(probed) / self.low_fidelity(rows[i], columns[j])
        if not (excess[np.isfinite(excess)] > self.useful_excess).any():
            return _by_roadmap(self.roadmap.all_lengths, source, target, is_coarse=True)

        def lengths(block: slice) -> Array:
            # Column by column, so that the pairs of a batch are neighbours.
            i, j = (index.ravel() for index in np.meshgrid(rows[block], columns))
            found = in_batches(self.low_fidelity, ENTRIES_AT_ONCE / (2 * self.most_pairs), i, j)
            return found.reshape(len(columns), -1).T

        return Estimator(lengths)


def router_for(L: BaseLagrangian, X: Array, Y: Array, initial: Array | None = None) -> Router:
    """The router for paths from `X` to `Y`; `initial` holds the corners of a route for each X."""
    is_known = initial is not None or L._flat or (L._symmetric and L.dim == 1)
    roadmap = None if is_known else roadmap_for(L, np.vstack([X, Y]))
    if isinstance(L, DirectionalMetric):
        return MultistartRouter(L, X, Y, initial, roadmap)
    if roadmap is None:
        return Router(L, X, Y, initial, None)
    is_relaxed = isinstance(L, DensityLagrangian) and L.dim > 2
    return (RelaxingRouter if is_relaxed else RoadmapRouter)(L, X, Y, roadmap)


def _by_roadmap(
    lengths: Callable[..., Array], source: Connections, target: Connections, *, is_coarse: bool
) -> Estimator:
    near = [np.nan_to_num(np.median(end.lengths, axis=1)) for end in (source, target)]
    features: Any = (lambda _, logs: ([], logs)) if is_coarse else None
    return Estimator(lambda rows: lengths(take(source, rows), target), (near[0], near[1]), features)


def _log_distances(X: Array, Y: Array) -> Array:
    return np.log(np.maximum(scipy.spatial.distance.cdist(X, Y), TINY))
