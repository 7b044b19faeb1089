"""Cheap lengths for all the pairs of two clouds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from ot_action._arrays import TINY, Array
from ot_action.basis import gauss_legendre
from ot_action.geodesics.routing._graph import Access, Graph
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian

CUBIC_NODES, LINE_NODES = 3, 6  # of the quadratures along a chord, which is only a guess anyway
SHORT = 1.5  # widths over which a cubic follows the log slowness, whatever the density
AT_ONCE = 2000  # points, so that Ctrl-C need not wait
PROBED = 40  # points a side, whose straight lines show how low an action gets


class Hints(NamedTuple):
    """Logarithms of lengths, for some pairs."""

    guesses: list[Array]  # of unknown worth
    upper_bound: Array  # that no length exceeds


class Estimator(NamedTuple):
    """A pair of length l costs about l^2 / 2 + `baseline`."""

    lengths: Callable[[slice], Array]  # from some of the sources to every target
    access: tuple[Array, Array]  # for each point, the part of its lengths spent reaching the graph
    # If the lengths are too coarse to rule pairs out: more guesses, given their logarithms.
    hints: Callable[[slice, Array], Hints] | None = None
    baseline: float = 0.0
    is_final: bool = False  # the lengths are taken for the true ones


def no_access(X: Array, Y: Array) -> tuple[Array, Array]:
    return np.zeros(len(X)), np.zeros(len(Y))


def by_distance(X: Array, Y: Array) -> Estimator:
    return Estimator(lambda rows: scipy.spatial.distance.cdist(X[rows], Y), no_access(X, Y))


def by_graph(graph: Graph, source: Access, target: Access, *, is_coarse: bool) -> Estimator:
    near = [np.nan_to_num(np.median(end.lengths, axis=1)) for end in (source, target)]
    return Estimator(
        lambda rows: graph.all_lengths(source.take(rows), target),
        (near[0], near[1]),
        (lambda _, logs: Hints([], logs)) if is_coarse else None,
    )


def by_graph_and_ends(
    graph: Graph, source: Access, target: Access, L: DensityLagrangian
) -> Estimator:
    """To measure every chord would take sums over the background for each pair.

    So the log slowness p along a chord is guessed from its ends: as their mean, and as the cubic
    that has their slopes too.
    """
    points = np.vstack([source.points, target.points])
    parts = map(L._sloped_log_slowness, np.array_split(points, 1 + len(points) // AT_ONCE))
    level, slope = map(np.concatenate, zip(*parts, strict=True))
    local = points - np.median(points, axis=0)
    (X, Y), (p, q), (dp, dq) = (np.split(a, [len(source.points)]) for a in (local, level, slope))

    def hints(rows: slice, logs: Array) -> Hints:
        leaving = dp[rows] @ Y.T - (dp[rows] * X[rows]).sum(axis=1)[:, None]
        arriving, rise, mean = (dq * Y).sum(axis=1) - X[rows] @ dq.T, q - p[rows, None], 0.0
        for t, weight in zip(*gauss_legendre(CUBIC_NODES), strict=True):
            bulge = t * (1 - t) * ((1 - t) * leaving - t * arriving)
            mean += weight * np.exp(bulge + (t * t * (3 - 2 * t) - 0.5) * rise)
        plain = _log_distances(X[rows], Y)
        even = plain + q - rise / 2
        cubic, is_short = even + np.log(mean), plain < np.log(SHORT * graph.width)
        return Hints([even, cubic], np.where(is_short, np.fmin(cubic, logs), logs))

    return by_graph(graph, source, target, is_coarse=True)._replace(
        lengths=lambda rows: graph.lengths_through(source.take(rows), target), hints=hints
    )


def by_lines(L: BaseLagrangian, X: Array, Y: Array, guess: Estimator) -> Estimator:
    """Add to a `guess` of any scale the action of every straight line, and its Euclidean length."""
    baseline = 0.0
    if not L._symmetric:
        some = [points[:: 1 + len(points) // PROBED] for points in (X, Y)]
        places = np.vstack([X, Y])
        rest = float(L._value(np.zeros_like(places), places).min())
        least = float(np.fmin.reduce(_actions(L, *some), None, initial=rest))
        baseline = min(rest, 2 * least - rest)

    def hints(rows: slice, _: Array) -> Hints:
        straight = np.log(np.maximum(2 * (_actions(L, X[rows], Y) - baseline), TINY)) / 2
        return Hints([straight, _log_distances(X[rows], Y)], np.full_like(straight, np.inf))

    return guess._replace(access=no_access(X, Y), hints=hints, baseline=baseline)


def _actions(L: BaseLagrangian, X: Array, Y: Array) -> Array:
    """Of the straight lines at an even speed; NaN where one leaves the domain."""
    start, v = X.repeat(len(Y), axis=0), (Y - X[:, None]).reshape(-1, L.dim)
    nodes = zip(*gauss_legendre(LINE_NODES), strict=True)
    return np.reshape(sum(w * L._value(v, start + t * v) for t, w in nodes), (len(X), len(Y)))


def _log_distances(X: Array, Y: Array) -> Array:
    return np.log(np.maximum(scipy.spatial.distance.cdist(X, Y), TINY))
