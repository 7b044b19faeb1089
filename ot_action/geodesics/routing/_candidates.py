"""The routes worth refining between two points: the graph's best, and its near ties.

A geodesic is a local minimum, over points v, of d(x, v) + d(v, y). Each such waypoint, a *via*,
gives a route. It is kept if it loses to the best by less than the graph's allowance for error
along the stretch where the two differ.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask, take_runs
from ot_action._compiled import compiled, subroutine
from ot_action.geodesics.routing._dijkstra import Links
from ot_action.geodesics.routing._graph import Access, Graph
from ot_action.geodesics.routing._routes import Routes

MAX_ROUTES = 12  # of a pair, since each costs a solve
TIE = 1e-12  # sums this close differ by rounding alone, and belong to one route
DISTRUST = 1e3  # added to the allowance, it lets any route through
UNRELIABLE = 0.1  # with a relative allowance above this, the straight line may be a near tie
USUAL_VIAS, USUAL_WAYPOINTS = 16, 64  # room to try first, for each pair and for each route


class Policy(NamedTuple):
    trusts_graph: bool = True  # if not, keep every route however far it loses
    # If not, the line is always kept, and rules out no route: it is spared their zigzags.
    ranks_straight: bool = True


class Sums(NamedTuple):
    """For pair p, the way through v is ``ahead[source[p], v] + behind[target[p], v]`` long."""

    ahead: Array
    behind: Array
    source: Indices
    target: Indices


class Ends(NamedTuple):
    """How the two ends of some pairs join the graph, and their lengths to every waypoint."""

    source: Access
    target: Access
    sums: Sums


def ends_of(graph: Graph, source: Access, target: Access, i: Indices, j: Indices) -> Ends:
    """For the pairs from row `i` of the `source` to row `j` of the `target`."""
    ahead, behind = source.through(graph.distance), target.through(graph.distance)
    return Ends(source, target, Sums(ahead, behind, i, j))


def ends_between(graph: Graph, x: Array, y: Array) -> Ends:
    """For the pairs from each row of `x` to the same row of `y`."""
    (X, i), (Y, j) = (np.unique(ends, axis=0, return_inverse=True) for ends in (x, y))
    return ends_of(graph, graph.access(X), graph.access(Y), i.ravel(), j.ravel())


def find_routes(graph: Graph, ends: Ends, policy: Policy) -> Routes:
    source, target, sums = ends
    i, j = sums.source, sums.target
    straight = np.full(len(i), np.inf)
    if policy.ranks_straight:
        straight = _straight_lengths(graph, source, target, i, j, always=not policy.trusts_graph)
    allowance = graph.allowance + (0 if policy.trusts_graph else DISTRUST)
    best, pair, via = _vias(graph, sums, straight, allowance.max())
    routes = routes_through(graph, ends, pair, via)

    straight_leads = (straight <= best) | (np.bincount(pair, minlength=len(i)) == 0)
    leads = (np.diff(pair, prepend=-1) > 0) & ~straight_leads[pair]
    slack, on_best = np.empty(len(via)), np.full(len(graph.points), -1)
    _measure_slack(*sums, *routes[:3], via, leads, allowance, on_best, slack)

    loss = sums.ahead[i[pair], via] + sums.behind[j[pair], via] - best[pair]
    # The straight line differs from the best route all the way, so it gets that route's slack.
    whole = np.zeros(len(i))
    whole[pair[leads]] = slack[leads]
    straight_ties = (straight - best < whole) & (whole > UNRELIABLE * best)
    straight_ties |= not policy.ranks_straight
    return _select(routes, leads | (loss < slack), straight_leads, straight_ties & ~straight_leads)


def _straight_lengths(
    graph: Graph, source: Access, target: Access, i: Indices, j: Indices, *, always: bool
) -> Array:
    """Infinite for the pairs where the straight line is not worth measuring."""
    gap = np.linalg.norm(source.points[i] - target.points[j], axis=1)
    wanted = graph.straight_may_win(gap, source.radius[i], target.radius[j]) | always
    lengths = np.full(len(gap), np.inf)
    lengths[wanted] = graph.straight_lengths(source, target, i[wanted], j[wanted])
    return lengths


def _vias(
    graph: Graph, sums: Sums, straight: Array, widest: float
) -> tuple[Array, Indices, Indices]:
    """Each pair's least length; then the pair and the waypoint of every via, the best first."""
    best, first = straight.copy(), np.zeros(len(straight) + 1, dtype=np.int64)
    scratch = np.empty(len(graph.points), dtype=np.int64)
    find = partial(_find_vias, *sums, graph.next_door, widest, scratch, best, first)
    via = _with_room(find, USUAL_VIAS * len(best))
    return best, np.arange(len(best)).repeat(np.diff(first)), via


def routes_through(graph: Graph, ends: Ends, pair: Indices, via: Indices) -> Routes:
    source, target, sums = ends
    first = np.zeros(len(via) + 1, dtype=np.int64)
    back = source.waypoints, source.lengths, sums.source[pair]
    forth = target.waypoints, target.lengths, sums.target[pair]
    trace = partial(_trace_routes, graph.distance, graph.previous, *back, *forth, via, first)
    waypoints = _with_room(trace, USUAL_WAYPOINTS * len(via) + 2 * len(graph.points))
    return Routes(pair, first, waypoints, graph.points)


def _with_room(write: Callable[[Indices], int], room: int) -> Indices:
    """The list that `write` makes. It returns the length, or -1 if it ran out of room."""
    while (count := write(entries := np.empty(room, dtype=np.int64))) < 0:
        room *= 4
    return entries[:count]


def _select(routes: Routes, close: Mask, straight_first: Mask, straight_last: Mask) -> Routes:
    """The best of the `close` routes, for some pairs with the straight line first or last."""
    chosen = np.flatnonzero(close)
    pair = routes.pair[chosen]
    rank = np.arange(len(pair)) - np.searchsorted(pair, pair) + straight_first[pair]
    chosen = chosen[rank < MAX_ROUTES]
    before, after = np.flatnonzero(straight_first), np.flatnonzero(straight_last)
    pair = np.concatenate([before, routes.pair[chosen], after])
    straight = len(routes.pair)  # one more route, with no waypoints
    chosen = np.concatenate([np.full_like(before, straight), chosen, np.full_like(after, straight)])
    order = np.argsort(pair, kind="stable")
    first, entries = take_runs(np.append(routes.first, routes.first[-1]), chosen[order])
    return Routes(pair[order], first, routes.waypoints[entries], routes.points)


@compiled
def _find_vias(
    ahead: Array,
    behind: Array,
    source: Indices,
    target: Indices,
    next_door: Indices,
    widest: float,
    minima: Indices,
    best: Array,
    first: Indices,
    vias: Indices,
) -> int:
    """Write ``vias[first[p]:first[p + 1]]`` for each pair: one for each level of the sum, rising.

    Lowers `best` (pairs,) to the least sum, and skips sums over it by more than the share `widest`.
    `minima` (waypoints,) is scratch.
    """
    total, count = np.empty(len(minima)), 0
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
    previous: Links,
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
    distance: Array, previous: Links, nearest: Indices, lengths: Array, route: Indices, at: int
) -> int:
    """Continue `route` from its entry `at` to an endpoint's `nearest`; return its last entry."""
    gate, least = nearest[0], np.inf
    for k in range(len(nearest)):
        length = lengths[k] + distance[nearest[k], route[at]]
        if length < least:
            gate, least = nearest[k], length
    while route[at] != gate:
        route[at + 1] = previous[gate, route[at]]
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
