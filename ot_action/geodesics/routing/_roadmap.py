"""A graph whose shortest paths approximate a Lagrangian's geodesics, and the lengths of its edges.

All that it knows of the Lagrangian is the *slowness*, the cost of a unit of Euclidean length.
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.sparse import coo_array

from ot_action._core.arrays import Array, Indices, Mask, Nearest, in_batches, lattice, norm, offsets
from ot_action._core.compilation import compiled, subroutine
from ot_action._core.progress import advance
from ot_action._core.shared_work import SharedWork
from ot_action.geodesics.routing._waypoints import FILLING, MAX_FILLED_DIM, Linking, Placement
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.lagrangians.metric import DirectionalMetric, length_under, size_of

LEAST_RISE = 1e-3  # of the log slowness over a panel; below it the formulas would cancel

BOX = 0.7  # half the side of the cube that is searched, in extents of the points: a fifth to spare


class Slowness:
    """A mild metric's. Its methods give logarithms, which are NaN where it is undefined."""

    def __init__(self, L: Any) -> None:
        self._L = L

    def at(self, points: Array) -> Array:
        """A typical value at each point. The diagonal stands for all directions."""
        return self._towards(np.full(points.shape, 1 / math.sqrt(self._L.dim)), points)

    def along(self, tail: Array, head: Array, at_ends: Any, inside: Array, owner: Indices) -> Any:
        """In the direction of segments: at their tails, at the points `inside`, at their heads.

        `at_ends` is what `at` gives for the tails and heads; `owner` is each inner point's segment.
        """
        span = norm(head - tail)[:, None]
        unit = np.where(span > 0, (head - tail) / span, 1)
        return map(self._towards, (unit, unit[owner], unit), (tail, inside, head))

    def nearest(self, waypoints: Nearest, points: Array, count: int) -> Indices:
        """For each point, this many of its nearest waypoints, the nearest first."""
        return waypoints.query(points, count)[1]

    def _towards(self, direction: Array, points: Array) -> Array:
        return np.log(self._L._integrand(direction, points))


class Isotropic(Slowness):
    """A density's, which is the same in all directions."""

    def at(self, points: Array) -> Array:
        return self._L._log_slowness(points)[0]

    def along(self, tail: Array, head: Array, at_ends: Any, inside: Array, owner: Indices) -> Any:
        return at_ends[0], self.at(inside), at_ends[1]


class Shaped(Slowness):
    """A metric's that depends strongly on direction, as a size times a shape.

    The size is the geometric mean over all directions. The shape is read in the middle of a
    segment alone, where the segment is parallel to the geodesic between its ends.
    """

    choice = 4  # times as many Euclidean neighbours, among which the shape picks its own

    def at(self, points: Array) -> Array:
        return np.log(size_of(2 * self._L._metric(points)))

    def along(self, tail: Array, head: Array, at_ends: Any, inside: Array, owner: Indices) -> Any:
        G = np.array([self._L._metric(place) for place in (tail, (tail + head) / 2, head)])
        span, scale = norm(head - tail), np.trace(G, axis1=2, axis2=3)
        # Where the shape turns abruptly, the middle may be cheap by chance. Simpson's rule tells.
        turn = np.diff(G / scale[..., None, None], 2, axis=0)[0] / 6
        surcharge = np.linalg.norm(turn, axis=(1, 2)) * np.sqrt(scale[1])
        slowness = (length_under(G[1], head - tail) / span + surcharge) / size_of(G[1])
        shape = np.log(np.where(span > 0, slowness, 1))
        return at_ends[0] + shape, self.at(inside) + shape[owner], at_ends[1] + shape

    def nearest(self, waypoints: Nearest, points: Array, count: int) -> Indices:
        """By the metric's shape, so that they reach further where the going is cheap."""
        near = super().nearest(waypoints, points, min(self.choice * count, len(waypoints.points)))
        spans = (waypoints.points[near] - points[:, None]).reshape(-1, points.shape[1])
        G = self._L._metric(points.repeat(near.shape[1], axis=0) + spans / 2)
        order = (length_under(G, spans) / size_of(G)).reshape(near.shape).argsort(1, kind="stable")
        return np.take_along_axis(near, order[:, :count], axis=1)


class Maupertuis(Slowness):
    """A general Lagrangian's: at a fixed energy, its paths are geodesics of sqrt(T (E - V))."""

    probes = 500  # points at which to look for the lowest potential; it only sets an energy scale

    def __init__(self, L: BaseLagrangian, centre: Array, half: float, guide: Array) -> None:
        super().__init__(L)
        places = np.vstack([centre + half * (2 * lattice(self.probes, L.dim) - 1), guide])
        rest = L._integrand(np.zeros_like(places), places)
        self._speed, self._lowest_rest = half, float(np.nanmin(rest, initial=np.inf))

    def _towards(self, direction: Array, points: Array) -> Array:
        L, push = self._L, self._speed * direction
        rest = L._integrand(0 * push, points)
        kinetic = (L._integrand(push, points) + L._integrand(-push, points)) / 2 - rest
        return np.log(kinetic * (kinetic + np.maximum(rest - self._lowest_rest, 0))) / 2


def slowness_of(L: BaseLagrangian, centre: Array, half: float, guide: Array) -> Slowness:
    """For paths in the cube of this `centre` and `half` side, or near the `guide` points."""
    if isinstance(L, DensityLagrangian):
        return Isotropic(L)
    if isinstance(L, DirectionalMetric):
        return Shaped(L)
    return Slowness(L) if L._symmetric else Maupertuis(L, centre, half, guide)


def _mean_exp(panels: Indices, tail: Array, inside: Array, head: Array) -> Array:
    """The mean of exp(p) on each segment, p being a parabola on each panel; exact for a line."""
    first = offsets(panels)
    at = 2 * np.arange(first[-1]) - np.arange(len(panels)).repeat(panels)  # of `inside`
    left, middle, right = inside[at - 1], inside[at], inside.take(at + 1, mode="clip")
    left[first[:-1]], right[first[1:] - 1] = tail, head
    rise, bulge = np.maximum(np.abs(right - left), LEAST_RISE), middle - (left + right) / 2
    fall = np.expm1(-rise)
    mean_bulge = 4 * bulge * (-(2 + fall) / fall - 2 / rise) / rise
    # A steep panel's bulge counts for little, unless the middle is a peak of its own.
    peak = middle - 1 + np.log(np.maximum(rise, 1))
    means = np.exp(np.maximum(np.maximum(left, right) + mean_bulge, peak)) * -fall / rise
    return np.add.reduceat(np.where(np.isfinite(bulge), means, np.inf), first[:-1]) / panels


class Connections(NamedTuple):
    """How some endpoints join the roadmap."""

    points: Array  # (n, d)
    waypoints: Indices  # (n, k), the nearest
    lengths: Array  # (n, k), to those
    radius: Array  # (n,), Euclidean distance to the farthest of those
    log_slowness: Array  # (n,)

    def through(self, table: Array) -> Array:
        """Given lengths from every waypoint to some places, those from each endpoint to them."""
        lengths = np.empty((len(self.points), table.shape[1]))
        _min_plus(self.waypoints, self.lengths, table, lengths)
        return lengths


class Roadmap:
    """Waypoints, edges and, as endpoints come to need them, shortest paths from waypoints.

    Its `trees` have two tables: the lengths of those paths, and their last steps. Row v may be read
    once `connect` has returned the waypoint v.
    """

    usual_allowance = 0.05  # with waypoints a width apart; the error goes as their spacing squared
    searches_at_once = 16  # few enough that threads share them evenly
    entries_each = 100  # of an edge, beside those of a sum's terms
    panel = 2  # widths; a panel of an edge is sampled at its ends and middle
    max_panels = 48  # a longer edge crosses the void, and costs too much for its digits to matter
    grazing = 1.3  # surcharge near where the Lagrangian is undefined, to keep routes clear of there

    @np.errstate(all="ignore")
    def __init__(self, L: BaseLagrangian, centre: Array, half: float) -> None:
        guide = np.empty((0, L.dim)) if L._skeleton is None else L._skeleton.points
        # A copy has no cache. With `L` itself, which keeps the roadmap, neither would be freed.
        self._slowness = slowness_of(copy.copy(L._in_single()), centre, half, guide)
        waypoints = Placement(self._slowness.at).for_geometry(L._skeleton, centre, half, guide)
        self.points, radius, self.width, linking, self._fills_space, _, self.is_small = waypoints
        size, self._terms = len(self.points), L._terms
        self.connections_each = min(linking.connections, size)
        self.fills_volume = linking is FILLING[3]
        self.is_on_samples = L._skeleton is not None and L._skeleton.is_roadmap
        spacing = np.maximum(radius / self.width, Placement.spacing)
        # The relative error that is granted to a length near each waypoint
        self.allowance = np.clip(self.usual_allowance * spacing**2, linking.least_allowance, 1)
        self.trees = SharedWork(size, (float, (size,)), (np.int32, (size,)))
        if size:
            self._link(linking, waypoints.bridges)

    def _link(self, linking: Linking, bridges: Indices) -> None:
        points, size = self.points, len(self.points)
        degree = min(linking.edges, size - 1)
        self._nearest, self.log_slowness = Nearest(points), self._slowness.at(points)
        self._has_holes = bool(np.isnan(self._slowness.at(points + self.width)).any())
        near = self._slowness.nearest(self._nearest, points, degree + 1)
        self.next_door = np.ascontiguousarray(near[:, 1 : linking.next_door])
        tail, head = np.hstack([[np.arange(size).repeat(degree), near[:, 1:].ravel()], bridges])
        keys = np.unique(np.minimum(tail, head) * size + np.maximum(tail, head))
        tail, head = np.divmod(keys, size)
        ends = points.take(tail, axis=0), points.take(head, axis=0)
        lengths = self._lengths(*ends, self.log_slowness[tail], self.log_slowness[head])
        usable = lengths < np.inf
        edges = coo_array((lengths[usable], (tail[usable], head[usable])), shape=(size, size))
        both = (edges + edges.T).tocsr()
        self._edges = both.indptr.astype(np.uint32), both.indices.astype(np.uint32), both.data

    def connect(self, points: Array) -> Connections:
        k, own = self.connections_each, self._slowness.at(points)
        nearest = self._slowness.nearest(self._nearest, points, k)
        flat = nearest.ravel()
        ends = points.repeat(k, axis=0), self.points.take(flat, axis=0)
        lengths = self._lengths(*ends, own.repeat(k), self.log_slowness[flat])
        self.trees.ensure(flat, self._search, self.searches_at_once)
        radius = norm(self.points[nearest[:, -1]] - points)
        return Connections(points, nearest, lengths.reshape(nearest.shape), radius, own)

    def _search(self, sources: Indices) -> None:
        _dijkstra(sources, *self._edges, *self.trees.tables)

    def _lengths(self, *ends: Array) -> Array:
        """Of segments, given their tails, their heads and the log slowness at both."""
        return in_batches(self._measure, self.entries_each + self._terms / 10, *ends)

    @np.errstate(all="ignore")
    def _measure(self, tail: Array, head: Array, *at_ends: Array) -> Array:
        """To the few digits that are needed. Infinite where the Lagrangian is undefined."""
        advance()
        span, plain = head - tail, norm(head - tail)
        panels = np.ceil(plain / (self.panel * self.width)).clip(1, self.max_panels).astype(int)
        owner = np.arange(len(span)).repeat(2 * panels - 1)
        step = np.arange(1, len(owner) + 1) - offsets(2 * panels - 1)[owner]
        inside = np.einsum("na,n->na", span.take(owner, axis=0), step / (2 * panels[owner]))
        inside += tail.take(owner, axis=0)
        levels = self._slowness.along(tail, head, at_ends, inside, owner)
        lengths = plain * _mean_exp(panels, *levels)
        if self._has_holes:  # a segment that grazes one may cross it between two samples
            axes = np.eye(span.shape[1]) * self.width / 2
            for shift in np.vstack([axes, -axes]):
                lengths[owner[np.isnan(self._slowness.at(inside + shift))]] *= self.grazing
        return np.where(np.isnan(lengths), np.inf, lengths)

    def straight_may_win(self, gap: Array, source_radius: Array, target_radius: Array) -> Mask:
        """Between close points the roadmap only adds a detour, and among samples it always may."""
        return (gap < source_radius + target_radius) | (not self._fills_space)

    def straight_lengths(
        self, source: Connections, target: Connections, i: Indices, j: Indices
    ) -> Array:
        ends = source.points.take(i, axis=0), target.points.take(j, axis=0)
        return self._lengths(*ends, source.log_slowness[i], target.log_slowness[j])

    def lengths_through(self, source: Connections, target: Connections) -> Array:
        """Of the best route over waypoints, from every source to every target."""
        return target.through(np.ascontiguousarray(source.through(self.trees.tables[0]).T)).T

    def all_lengths(self, source: Connections, target: Connections) -> Array:
        """The same, or of the straight line if that is shorter."""
        lengths = self.lengths_through(source, target)
        gaps = scipy.spatial.distance.cdist(source.points, target.points)
        i, j = np.nonzero(self.straight_may_win(gaps, source.radius[:, None], target.radius))
        lengths[i, j] = np.minimum(lengths[i, j], self.straight_lengths(source, target, i, j))
        return lengths


def has_roadmap(L: BaseLagrangian) -> bool:
    """False if space is too large to fill, and nothing tells where in it the routes run."""
    return L._skeleton is not None or L.dim <= MAX_FILLED_DIM


def roadmap_for(L: BaseLagrangian, endpoints: Array) -> Roadmap | None:
    """The roadmap to route `endpoints` on, or None if there is nowhere to put one."""
    if not has_roadmap(L):
        return None
    skeleton = L._skeleton
    points = endpoints if skeleton is None else skeleton.points
    extent: float = np.ptp(points, axis=0).max() or np.ptp(endpoints, axis=0).max()
    if skeleton is not None and skeleton.width:
        extent = skeleton.width
    if not 0 < extent < np.inf:
        return None
    # Rounding the box lets nearby calls share one roadmap, whatever their order.
    half = 2 ** (math.ceil(2 * math.log2(BOX * extent)) / 2)
    centre = np.round((points.min(axis=0) + points.max(axis=0)) * 2 / half) * half / 4
    key, roadmap = L._cache.get("roadmap", (None, None))
    if key != (half, *centre):
        roadmap = Roadmap(L, centre, half)
        L._cache["roadmap"] = (half, *centre), roadmap
    return roadmap if len(roadmap.points) else None


def forget_roadmap(L: BaseLagrangian) -> None:
    """Free its tables. The next call that needs them builds them again."""
    L._cache.pop("roadmap", None)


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


@compiled
def _dijkstra(
    sources: Indices, first: Any, heads: Any, lengths: Array, distance: Array, previous: Any
) -> None:
    """Fill the rows `sources` of both tables. Waypoint v has edges ``first[v]:first[v + 1]``.

    SciPy's takes over twice as long, and keeps other threads waiting.
    """
    size = len(distance)
    waiting, known = np.empty(size, np.uint32), np.empty(size)  # a binary heap, and its distances
    place = np.empty(size, np.uint32)  # of each waypoint in that heap
    for source in sources:
        best, before = distance[source], previous[source]
        for v in range(size):
            best[v], before[v] = np.inf, -1
        best[source], waiting[0], known[0], count = 0.0, source, 0.0, 1
        while count:
            # Take the nearest off the heap.
            tail, reached, count = waiting[0], known[0], count - 1
            moved, length, hole = waiting[count], known[count], 0
            while 2 * hole + 1 < count:
                child = 2 * hole + 1 + (known[2 * hole + 2] < known[2 * hole + 1])
                if known[child] >= length:
                    break
                waiting[hole], known[hole] = waiting[child], known[child]
                place[waiting[hole]], hole = hole, child
            waiting[hole], known[hole], place[moved] = moved, length, hole
            # Move up, or add, the neighbours that it brings closer.
            for edge in range(first[tail], first[tail + 1]):
                head, length = heads[edge], reached + lengths[edge]
                if length < best[head]:
                    hole = count if best[head] == np.inf else int(place[head])
                    count += hole == count
                    best[head], before[head] = length, tail
                    while hole and known[(hole - 1) >> 1] > length:
                        parent = (hole - 1) >> 1
                        waiting[hole], known[hole] = waiting[parent], known[parent]
                        place[waiting[hole]], hole = hole, parent
                    waiting[hole], known[hole], place[head] = head, length, hole
