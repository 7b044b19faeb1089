"""Routes: polylines that tell which way a path goes round each obstacle."""

from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, offsets, take_runs
from ot_action.geodesics._paths import Paths, polylines


class Routes(NamedTuple):
    """Route r joins its `pair` through ``points[waypoints[first[r]:first[r + 1]]]``."""

    pair: Indices  # non-decreasing; a pair's first route is the likeliest
    first: Indices
    waypoints: Indices
    points: Array
    upper_bound: Array | None = None  # for each pair, a length that its best route should be under

    def of(self, route: int) -> list[int]:
        return self.waypoints[self.first[route] : self.first[route + 1]].tolist()

    def extend(self, other: "Routes") -> "Routes":
        """For each pair, these routes and then the `other` ones, through the same `points`."""
        pair = np.append(self.pair, other.pair)
        order = np.argsort(pair, kind="stable")
        first, entries = take_runs(np.append(self.first, self.first[-1] + other.first[1:]), order)
        waypoints = np.append(self.waypoints, other.waypoints)[entries]
        return Routes(pair[order], first, waypoints, self.points)

    def lines(self, x: Array, y: Array) -> Paths:
        """The routes as polylines, given each pair's ends."""
        corners = self.points.take(self.waypoints, axis=0)
        return polylines(x.take(self.pair, axis=0), y.take(self.pair, axis=0), self.first, corners)


def one_route_each(corners: Array) -> Routes:
    """From corners ``(pairs, k, d)``; with none, the straight lines."""
    n, k, dim = corners.shape
    return Routes(np.arange(n), np.arange(n + 1) * k, np.arange(n * k), corners.reshape(-1, dim))


def combine_detours(routes: Routes, value: Array, tol: float) -> Routes:
    """Where separate detours each beat a pair's first route, the route that takes them all."""
    leader = np.searchsorted(routes.pair, routes.pair)
    better = np.flatnonzero(value < value[leader] - tol * np.abs(value))
    pairs, combined = [], []
    for pair in np.flatnonzero(np.bincount(routes.pair[better]) > 1):
        own = better[routes.pair[better] == pair]
        base, detours = routes.of(leader[own[0]]), list[tuple[int, int, list[int]]]()
        for route in own[np.argsort(value[own])]:
            other = routes.of(route)
            head = _shared(base, other)
            tail = _shared(base[head:][::-1], other[head:][::-1])
            if all(head > end or len(base) - tail < begin for begin, end, _ in detours):
                detours.append((head, len(base) - tail, other[head : len(other) - tail]))
        if len(detours) > 1:
            for begin, end, detour in sorted(detours, reverse=True):
                base[begin:end] = detour
            pairs.append(pair)
            combined.append(base)
    first = offsets(np.array([len(route) for route in combined], dtype=np.int64))
    waypoints = np.array([waypoint for route in combined for waypoint in route], dtype=np.int64)
    return Routes(np.array(pairs, dtype=np.int64), first, waypoints, routes.points)


def _shared(one: list[int], other: list[int]) -> int:
    differing = (k for k, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
    return next(differing, min(len(one), len(other)))
