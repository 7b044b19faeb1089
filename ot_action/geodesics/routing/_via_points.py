"""The routes worth refining between two points: a roadmap's best, and its near ties.

A geodesic is a local minimum, over points v, of d(x, v) + d(v, y). Each such waypoint, a *via
point*, gives a route. It is kept if it loses to the best by less than its *slack*, the roadmap's
allowance for error along the stretch where the two differ.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ot_action._core.arrays import Array, Indices, Mask, norm, offsets, stack, take_runs, totals
from ot_action._core.compilation import compiled, subroutine
from ot_action.geodesics._paths import Paths, polylines
from ot_action.geodesics.routing._roadmap import Connections, Roadmap

MAX_ROUTES = 12  # of a pair, since each costs a solve
TIE = 1e-12  # sums this close differ by rounding alone, and belong to one route
DISTRUST = 1e3  # added to the allowance, it lets any route through
UNRELIABLE = 0.1  # with a relative allowance above this, the straight line may be a near tie
USUAL_VIAS, USUAL_WAYPOINTS = 16, 64  # room to try first, for each pair and for each route

DIP_BONUS = 4  # on the merit of a local minimum, which is likelier to be a new way round
CLOSE, APART = 1.1, 1.0  # times the best length, and widths from the other routes
MATTERS = 0.01  # of the best length, that a width must cost; where it costs less, any detour ties
REACH = 2  # times the gap between a pair's ends; further off, one place is as new as another


class Routes(NamedTuple):
    """Route r joins its `pair` through ``points[waypoints[first[r]:first[r + 1]]]``."""

    pair: Indices  # non-decreasing; a pair's first route is the likeliest
    first: Indices
    waypoints: Indices
    points: Array
    upper_bound: Any = np.inf  # for each pair, a length that its best route should be under

    def take(self, rows: Indices) -> "Routes":
        first, entries = take_runs(self.first, rows)
        return Routes(self.pair[rows], first, self.waypoints[entries], self.points)

    def extend(self, *others: "Routes") -> "Routes":
        """For each pair, these routes and then the `others`, through the same `points`."""
        parts = [(own.pair, np.diff(own.first), own.waypoints) for own in (self, *others)]
        pair, sizes, waypoints = stack(parts)
        return Routes(pair, offsets(sizes), waypoints, self.points).take(
            pair.argsort(kind="stable")
        )

    def lines(self, x: Array, y: Array) -> Paths:
        """The routes as polylines, given each pair's ends."""
        corners = self.points.take(self.waypoints, axis=0)
        return polylines(x.take(self.pair, axis=0), y.take(self.pair, axis=0), self.first, corners)


def one_route_each(corners: Array) -> Routes:
    """From corners ``(pairs, k, d)``; with none, the straight lines."""
    n, k, dim = corners.shape
    return Routes(np.arange(n), np.arange(n + 1) * k, np.arange(n * k), corners.reshape(-1, dim))


class Ends(NamedTuple):
    """For pair p, the way through waypoint v is ``ahead[i[p], v] + behind[j[p], v]`` long."""

    ahead: Array
    behind: Array
    i: Indices
    j: Indices
    source: Connections
    target: Connections


def ends_of(
    roadmap: Roadmap, source: Connections, target: Connections, i: Indices, j: Indices
) -> Ends:
    """For the pairs from row `i` of the `source` to row `j` of the `target`."""
    ahead, behind = (end.through(roadmap.trees.tables[0]) for end in (source, target))
    return Ends(ahead, behind, i, j, source, target)


def find_routes(roadmap: Roadmap, ends: Ends, is_trusted: bool, ranks_straight: bool) -> Routes:
    """If the roadmap is not trusted, every route is kept, however far it loses."""
    ahead, behind, i, j, source, target = ends
    straight, gap = np.full(len(i), np.inf), norm(source.points[i] - target.points[j])
    wanted = roadmap.straight_may_win(gap, source.radius[i], target.radius[j]) | (not is_trusted)
    if ranks_straight and wanted.any():
        straight[wanted] = roadmap.straight_lengths(source, target, i[wanted], j[wanted])
    allowance = roadmap.allowance + (0 if is_trusted else DISTRUST)
    best, first = straight.copy(), np.zeros(len(i) + 1, dtype=np.int64)
    find = partial(_find_vias, *ends[:4], roadmap.next_door, allowance.max(), best, first)
    via, pair = _with_room(find, USUAL_VIAS * len(i)), np.arange(len(i)).repeat(np.diff(first))
    routes = routes_through(roadmap, ends, pair, via)

    straight_leads = (straight <= best) | (np.diff(first) == 0)
    leads = (np.diff(pair, prepend=-1) > 0) & ~straight_leads[pair]
    slack, on_best = np.empty(len(via)), np.full(len(roadmap.points), -1)
    _measure_slack(*ends[:4], *routes[:3], via, leads, allowance, on_best, slack)
    loss = ahead[i[pair], via] + behind[j[pair], via] - best[pair]
    close = np.flatnonzero(leads | (loss < slack))
    rank = np.arange(len(close)) - np.searchsorted(pair[close], pair[close])
    # The straight line differs from the best route all the way, so it gets that route's slack.
    whole = totals(pair[leads], slack[leads], len(i))
    straight_ties = (straight - best < whole) & (whole > UNRELIABLE * best) | (not ranks_straight)
    before, after = (
        Routes(np.flatnonzero(own), np.zeros(own.sum() + 1, np.int64), via[:0], roadmap.points)
        for own in (straight_leads, straight_ties & ~straight_leads)
    )
    return before.extend(routes.take(close[rank + straight_leads[pair[close]] < MAX_ROUTES]), after)


def routes_through(roadmap: Roadmap, ends: Ends, pair: Indices, via: Indices) -> Routes:
    back = ends.source.waypoints, ends.source.lengths, ends.i[pair]
    forth = ends.target.waypoints, ends.target.lengths, ends.j[pair]
    first, (distance, previous) = np.zeros(len(via) + 1, dtype=np.int64), roadmap.trees.tables
    trace = partial(_trace_routes, distance, previous, *back, *forth, via, first)
    waypoints = _with_room(trace, USUAL_WAYPOINTS * len(via) + 2 * len(roadmap.points))
    return Routes(pair, first, waypoints, roadmap.points)


def _with_room(write: Callable[[Indices], int], room: int) -> Indices:
    """The list that `write` makes. It returns the length, or -1 if it ran out of room."""
    while (count := write(entries := np.empty(room, dtype=np.int64))) < 0:
        room *= 4
    return entries[:count]


@compiled
def _find_vias(
    ahead: Array,
    behind: Array,
    source: Indices,
    target: Indices,
    next_door: Indices,
    widest: float,
    best: Array,
    first: Indices,
    vias: Indices,
) -> int:
    """Write ``vias[first[p]:first[p + 1]]`` for each pair: one for each level of the sum, rising.

    Lowers `best` (pairs,) to the least sum, and skips sums over it by more than the share `widest`.
    """
    total, minima, count = np.empty(len(next_door)), np.empty(len(next_door), np.int64), 0
    for p in range(len(source)):
        i, j, least, floor = source[p], target[p], best[p], 0.0
        for v in range(len(total)):
            total[v] = ahead[i, v] + behind[j, v]
            least = total[v] if total[v] < least else least
        found = _local_minima(total, least * (1 + widest), next_door, minima)
        while True:
            via, floor = _next_via(total, minima, found, floor, ahead[i], behind[j])
            if via < 0:
                break
            if count == len(vias):
                return -1
            vias[count], count = via, count + 1
        best[p], first[p + 1] = least, count
    return count


@subroutine
def _local_minima(total: Array, upper_bound: float, next_door: Indices, minima: Indices) -> int:
    """Write in `minima` the waypoints under `upper_bound` that no neighbour beats; count them."""
    found = 0
    for v in range(len(total)):
        if total[v] < upper_bound:
            minima[found], found = v, found + 1
            for k in range(next_door.shape[1]):
                if total[next_door[v, k]] < total[v] * (1 - TIE):
                    found -= 1
                    break
    return found


@subroutine
def _next_via(
    total: Array, minima: Indices, found: int, floor: float, ahead: Array, behind: Array
) -> tuple[int, float]:
    """The via of the lowest level above `floor`, or -1, and the top of that level."""
    level, via, longer_half = np.inf, -1, np.inf
    for k in range(found):
        level = total[minima[k]] if floor < total[minima[k]] < level else level
    for k in range(found):  # from the middle of a route, both halves keep their digits
        v = minima[k]
        if level <= total[v] <= level * (1 + TIE) and max(ahead[v], behind[v]) < longer_half:
            via, longer_half = v, max(ahead[v], behind[v])
    return via, level * (1 + TIE)


@compiled
def _trace_routes(
    distance: Array,
    previous: Indices,
    source_waypoints: Indices,
    source_lengths: Array,
    source: Indices,
    target_waypoints: Indices,
    target_lengths: Array,
    target: Indices,
    vias: Indices,
    first: Indices,
    waypoints: Indices,
) -> int:
    """Write ``waypoints[first[r]:first[r + 1]]``, the shortest route through each via."""
    for r in range(len(vias)):
        begin, i, j = first[r], source[r], target[r]
        if begin + 2 * len(distance) > len(waypoints):
            return -1
        waypoints[begin] = vias[r]
        middle = _walk(distance, previous, source_waypoints[i], source_lengths[i], waypoints, begin)
        for k in range((middle - begin + 1) // 2):  # that half was walked backwards
            held = waypoints[begin + k]
            waypoints[begin + k], waypoints[middle - k] = waypoints[middle - k], held
        last = _walk(distance, previous, target_waypoints[j], target_lengths[j], waypoints, middle)
        first[r + 1] = last + 1
    return first[-1]


@subroutine
def _walk(
    distance: Array, previous: Indices, nearest: Indices, lengths: Array, route: Indices, at: int
) -> int:
    """Continue `route` from its entry `at` to an endpoint's `nearest`; return its last entry."""
    last_stop, least = nearest[0], np.inf
    for k in range(len(nearest)):
        length = lengths[k] + distance[nearest[k], route[at]]
        if length < least:
            last_stop, least = nearest[k], length
    while route[at] != last_stop:
        route[at + 1] = previous[last_stop, route[at]]
        at += 1
    return at


@compiled
def _measure_slack(
    ahead: Array,
    behind: Array,
    source: Indices,
    target: Indices,
    pair: Indices,
    first: Indices,
    waypoints: Indices,
    vias: Indices,
    leads: Mask,
    allowance: Array,
    on_best: Indices,
    slack: Array,
) -> None:
    """Write each route's `slack`: the allowance along its edges off the route that `leads`.

    `on_best` (waypoints,) is scratch that starts at -1.
    """
    for r in range(len(pair)):
        p, via, last = pair[r], vias[r], waypoints[first[r]]
        i, j = source[p], target[p]
        level, walked, total = ahead[i, via] + behind[j, via], 0.0, 0.0
        is_past_via = was_off = False
        for k in range(first[r], first[r + 1]):
            v = waypoints[k]
            here = level - behind[j, v] if is_past_via else ahead[i, v]
            is_off = on_best[v] != p
            if is_off | was_off:
                total += (here - walked) * max(allowance[v], allowance[last])
            walked, last, was_off = here, v, is_off
            is_past_via |= v == via
        slack[r] = total + (level - walked) * allowance[last] * was_off
        if leads[r]:
            for k in range(first[r], first[r + 1]):
                on_best[waypoints[k]] = p


def spread_routes(roadmap: Roadmap, ends: Ends, ranks: range, *, close: bool = False) -> Routes:
    """For each pair, the routes of these `ranks` in a sequence that starts with the roadmap's best.

    Each runs through the via whose distance from the earlier routes is greatest for its length.
    If `close`, only near ties are taken, and only if they lie apart.
    """
    ahead, behind, i, j, source, target = ends
    reach = REACH * np.maximum(norm(source.points[i] - target.points[j]), 2 * source.radius[i])
    total = ahead[i] + behind[j]
    room = np.tile(reach[:, None] ** 2, total.shape[1])
    vias, best = np.full((len(i), ranks.stop), -1, order="F"), total.min(axis=1, keepdims=True)
    vias[:, 0] = np.where(best[:, 0] < np.inf, total.argmin(axis=1), -1)
    if close:
        matters = roadmap.width * np.exp(roadmap.log_slowness) > MATTERS * best
        merit = ((total <= CLOSE * best) & matters).astype(float)
    else:
        around = reduce(np.minimum, (total.take(k, axis=1) for k in roadmap.next_door.T), np.inf)
        merit = (best / total * np.where(around >= total * (1 - TIE), DIP_BONUS, 1)) ** 2
    least = (APART * roadmap.width) ** 2 if close else 0.0
    for rank in range(1, ranks.stop):
        pair = np.flatnonzero(vias[:, rank - 1] >= 0)
        last = routes_through(roadmap, ends, pair, vias[pair, rank - 1])
        _next_vias(*last[:4], merit, least, room, vias[:, rank])
    pair, column = np.nonzero(vias[:, ranks.start :] >= 0)
    return routes_through(roadmap, ends, pair, vias[pair, ranks.start + column])


@compiled
def _next_vias(
    pair: Indices,
    first: Indices,
    waypoints: Indices,
    points: Array,
    merit: Array,
    least: float,
    room: Array,
    vias: Indices,
) -> None:
    """Lower `room` to the squared distance from each pair's last route, and write its next via."""
    for r in range(len(pair)):
        p, most = pair[r], least
        for u in waypoints[first[r] : first[r + 1]]:
            for v in range(len(points) if room[p, u] else 0):
                squared = 0.0
                for a in range(points.shape[1]):
                    squared += (points[v, a] - points[u, a]) ** 2
                room[p, v] = min(room[p, v], squared)
        for v in range(len(points)):
            if room[p, v] * merit[p, v] > most:
                vias[p], most = v, room[p, v] * merit[p, v]
