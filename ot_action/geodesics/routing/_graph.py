"""A graph whose shortest paths approximate a Lagrangian's geodesics."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.sparse import coo_array

from ot_action._arrays import Array, Indices, Mask
from ot_action._compiled import compiled, subroutine
from ot_action._nearest import Nearest
from ot_action._shared_work import SharedWork
from ot_action.geodesics.routing import _waypoints
from ot_action.geodesics.routing._dijkstra import search_from
from ot_action.geodesics.routing._segments import Ruler
from ot_action.geodesics.routing._slowness import slowness_of
from ot_action.lagrangians.base import BaseLagrangian

ALLOWANCE = 0.05  # with waypoints a width apart; a graph's error goes as their spacing squared
SEARCHES_AT_ONCE = 16  # few enough that threads share them evenly
BOX = 0.7  # half the side of the cube that is searched, in extents of the points: a fifth to spare


class Access(NamedTuple):
    """How some endpoints join the graph."""

    points: Array  # (n, d)
    waypoints: Indices  # (n, k), the nearest
    lengths: Array  # (n, k), to those
    radius: Array  # (n,), Euclidean distance to the farthest of those
    log_slowness: Array  # (n,)

    def take(self, rows: slice | Indices) -> "Access":
        return Access._make(field[rows] for field in self)

    def through(self, table: Array) -> Array:
        """Given lengths from every waypoint to some places, those from each endpoint to them."""
        lengths = np.empty((len(self.points), table.shape[1]))
        _min_plus(self.waypoints, self.lengths, table, lengths)
        return lengths


class Graph:
    """Waypoints, edges and, as endpoints come to need them, shortest paths from waypoints.

    Row v of `distance` and `previous` may be read once `access` has returned the waypoint v.
    """

    def __init__(self, L: BaseLagrangian, centre: Array, half: float) -> None:
        skeleton = L._skeleton
        guide = np.empty((0, L.dim)) if skeleton is None else skeleton.points
        # A copy has no cache. With `L` itself, which keeps the graph, neither would be freed.
        self._slowness = slowness_of(copy.copy(L._in_single()), centre, half, guide)
        if skeleton is not None and skeleton.width:
            waypoints = _waypoints.around_skeleton(skeleton, self._slowness.at)
        elif L.dim <= _waypoints.MAX_FILLED_DIM:
            waypoints = _waypoints.in_box(centre, half, guide, self._slowness.at)
        else:
            waypoints = _waypoints.among_samples(guide, 0.0, self._slowness.at)
        self.points, radius, self.width, self._linking, self._fills_space = waypoints[:5]
        self.gates_each = min(self._linking.access, len(self.points))
        self.is_small = waypoints.is_small
        self.fills_volume = self._linking is _waypoints.FILLING[3]
        spacing = np.maximum(radius / self.width, _waypoints.SPACING)
        self.allowance = np.clip(ALLOWANCE * spacing**2, self._linking.least_allowance, 1)
        if len(self.points):
            self._ruler = Ruler(self._slowness, self.width, L._terms, self.points)
            self._link(waypoints.bridges)
        self._forget()

    def _link(self, bridges: Indices) -> None:
        size = len(self.points)
        self._nearest = Nearest(self.points)
        self.log_slowness = self._slowness.at(self.points)
        degree = min(self._linking.edges, size - 1)
        near = self._slowness.nearest(self._nearest, self.points, degree + 1)
        self.next_door = np.ascontiguousarray(near[:, 1 : self._linking.next_door])
        tail, head = np.hstack([[np.arange(size).repeat(degree), near[:, 1:].ravel()], bridges])
        keys = np.unique(np.minimum(tail, head) * size + np.maximum(tail, head))
        tail, head = np.divmod(keys, size)
        ends = self.points.take(tail, axis=0), self.points.take(head, axis=0)
        lengths = self._ruler.lengths(*ends, self.log_slowness[tail], self.log_slowness[head])
        usable = lengths < np.inf
        edges = coo_array((lengths[usable], (tail[usable], head[usable])), shape=(size, size))
        both = (edges + edges.T).tocsr()
        self._edges = both.indptr.astype(np.uint32), both.indices.astype(np.uint32), both.data

    def _forget(self) -> None:
        size = len(self.points)
        self._searches = SharedWork(size)
        # Pages that are never written cost no memory.
        self.distance, self.previous = np.zeros((size, size)), np.zeros((size, size), np.int32)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | dict.fromkeys(("distance", "previous", "_searches"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._forget()

    def access(self, points: Array) -> Access:
        k = self.gates_each
        nearest, own = self._slowness.nearest(self._nearest, points, k), self._slowness.at(points)
        radius = np.linalg.norm(self.points[nearest[:, -1]] - points, axis=1)
        flat = nearest.ravel()
        ends = points.repeat(k, axis=0), self.points.take(flat, axis=0)
        lengths = self._ruler.lengths(*ends, own.repeat(k), self.log_slowness[flat])
        self._searches.ensure(flat, self._search, SEARCHES_AT_ONCE)
        return Access(points, nearest, lengths.reshape(nearest.shape), radius, own)

    def _search(self, sources: Indices) -> None:
        search_from(sources, *self._edges, self.distance, self.previous)

    def straight_may_win(self, gap: Array, source_radius: Array, target_radius: Array) -> Mask:
        """Between close points the graph only adds a detour, and among samples it always may."""
        return (gap < source_radius + target_radius) | (not self._fills_space)

    def straight_lengths(self, source: Access, target: Access, i: Indices, j: Indices) -> Array:
        ends = source.points.take(i, axis=0), target.points.take(j, axis=0)
        return self._ruler.lengths(*ends, source.log_slowness[i], target.log_slowness[j])

    def lengths_through(self, source: Access, target: Access) -> Array:
        """Of the best route over waypoints, from every source to every target."""
        return target.through(np.ascontiguousarray(source.through(self.distance).T)).T

    def all_lengths(self, source: Access, target: Access) -> Array:
        """The same, or of the straight line if that is shorter."""
        lengths = self.lengths_through(source, target)
        gaps = scipy.spatial.distance.cdist(source.points, target.points)
        i, j = np.nonzero(self.straight_may_win(gaps, source.radius[:, None], target.radius))
        lengths[i, j] = np.minimum(lengths[i, j], self.straight_lengths(source, target, i, j))
        return lengths


def has_graph(L: BaseLagrangian) -> bool:
    """False if space is too large to fill, and nothing tells where in it the routes run."""
    return L._skeleton is not None or L.dim <= _waypoints.MAX_FILLED_DIM


def graph_for(L: BaseLagrangian, endpoints: Array) -> Graph | None:
    """The graph to route `endpoints` on, or None if there is nowhere to put one."""
    if not has_graph(L):
        return None
    skeleton = L._skeleton
    points = endpoints if skeleton is None else skeleton.points
    extent = float(np.ptp(points, axis=0).max()) or float(np.ptp(endpoints, axis=0).max())
    if skeleton is not None and skeleton.width:
        extent = skeleton.width
    if not 0 < extent < np.inf:
        return None
    # Rounding the box lets nearby calls share one graph, whatever their order.
    half = 2 ** (math.ceil(2 * math.log2(BOX * extent)) / 2)
    centre = np.round((points.min(axis=0) + points.max(axis=0)) * 2 / half) * half / 4
    key, graph = L._cache.get("graph", (None, None))
    if key != (half, *centre):
        with np.errstate(all="ignore"):
            graph = Graph(L, centre, half)
        L._cache["graph"] = (half, *centre), graph
    return graph if len(graph.points) else None


@compiled
def _min_plus(rows: Indices, extra: Array, table: Array, least: Array) -> None:
    """Write ``least[i]``, the minimum over k of ``extra[i, k] + table[rows[i, k]]``."""
    last = rows.shape[1] - 1
    for i in range(len(rows)):
        for k in range(0, last + 1, 4):  # four rows to a pass, as memory sets the pace
            q, r, s = min(k + 1, last), min(k + 2, last), min(k + 3, last)
            a, b, c, d = rows[i, k], rows[i, q], rows[i, r], rows[i, s]
            to_a, to_b, to_c, to_d = extra[i, k], extra[i, q], extra[i, r], extra[i, s]
            for v in range(table.shape[1]):
                best = _less(table[a, v] + to_a, table[b, v] + to_b)
                best = _less(best, _less(table[c, v] + to_c, table[d, v] + to_d))
                least[i, v] = _less(best, least[i, v]) if k else best


@subroutine
def _less(a: float, b: float) -> float:
    """Unlike `min`, which minds NaN, this is one vector instruction."""
    return a if a < b else b
