"""One worker's share of the pairs: routes, then refinement, a chunk at a time."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action.geodesics._graph import Graph
from ot_action.geodesics._newton import at_nodes
from ot_action.geodesics._paths import Paths
from ot_action.geodesics._refine import Refined, refine
from ot_action.geodesics._routes import Routes, combine_detours, find_routes, straight
from ot_action.geodesics._starts import contenders
from ot_action.geodesics._taut import LEAST_DOUBT, USUAL_DOUBT, pull_taut
from ot_action.lagrangians.base import BaseLagrangian

MIN_TOL = 1e-13


class Solved(NamedTuple):
    """One chunk's results."""

    cost: Array
    error: Array
    paths: Paths | None
    readings: tuple[Array, ...]  # from `_read_off`, if the paths are kept


@dataclass
class Job:
    """What one worker needs, and no more."""

    L: BaseLagrangian
    graph: Graph | None
    X: Array
    Y: Array
    rows: Indices  # the caller's numbers for the rows of X
    columns: Indices  # and of Y
    i: Indices
    j: Indices
    initial: Array | None
    tol: float
    max_order: int

    def sketch(self, size: int) -> Array:
        """Each pair's length by its best taut route, too low if that is in unusual doubt."""
        if self.graph is None or not self.graph.pulls:
            parts = replace(self, tol=LEAST_DOUBT).solve(size, keep_paths=False)
            return np.sqrt(2 * np.concatenate([part.cost for part in parts]))
        with np.errstate(all="ignore"):
            routes = find_routes(self.graph, self.X, self.Y, self.i, self.j, wary=False)
            lines = routes.lines(self.X[self.i], self.Y[self.j], self.graph.points)
            strings = pull_taut(self.L, lines, self.graph.width)
            lengths = strings.estimate / np.maximum(1 + strings.doubt - USUAL_DOUBT, 1)
        return np.fmin.reduceat(lengths, np.searchsorted(routes.pair, np.arange(len(self.i))))

    def solve(self, size: int, *, keep_paths: bool) -> list[Solved]:
        i, j, parts = self.i, self.j, []
        for begin in range(0, len(i), size):
            chunk = slice(begin, begin + size)
            with np.errstate(all="ignore"):
                paths, value, error, scale = self._best_paths(i[chunk], j[chunk])
                cost = value**2 / 2 if self.L._quadratic else value
                error = np.where(error == 0, 0, (1 + self.L._quadratic) * error / scale)
                readings = _read_off(self.L, paths) if keep_paths else ()
            _refuse_extremes(self.L, value, cost, self.rows[i[chunk]], self.columns[j[chunk]])
            error = np.where(np.isnan(cost + error), np.inf, np.maximum(error, MIN_TOL))
            cost = np.where(np.isnan(cost), np.inf, cost)
            parts.append(Solved(cost, error, paths if keep_paths else None, readings))
        return parts

    def _best_paths(self, i: Indices, j: Indices) -> Refined:
        x, y = self.X[i], self.Y[j]
        if self.graph is not None:
            routes = find_routes(self.graph, self.X, self.Y, i, j, wary=not self.L._quadratic)
            stops = self.graph.points
        elif self.initial is not None:
            n, k = len(i), self.initial.shape[1]
            routes = Routes(np.arange(n), np.arange(n + 1) * k, np.arange(n * k))
            stops = self.initial[i].reshape(n * k, x.shape[1])
        else:
            routes, stops = straight(len(i)), x
        found, pair = self._refine(routes, stops, x, y), routes.pair
        if len(pair) == len(i):
            return found
        more = combine_detours(routes, found.value, self.tol)
        if len(more.pair):
            found, pair = found.extend(self._refine(more, stops, x, y)), np.append(pair, more.pair)
        order = np.lexsort((found.value, found.vouched(self.tol / 2), pair))
        return found.take(order[np.searchsorted(pair[order], np.arange(len(i)))])

    def _refine(self, routes: Routes, stops: Array, x: Array, y: Array) -> Refined:
        L, graph, lines, pair = self.L, self.graph, routes.lines(x, y, stops), routes.pair
        limits = max(self.tol, MIN_TOL) / 2, self.max_order
        if graph is None or not graph.pulls:
            return refine(L, lines, None if graph is None else graph.width, pair, *limits)
        strings = pull_taut(L, lines, graph.width)
        taut, kept = contenders(strings, pair, graph.width)
        found = refine(L, taut, graph.width, pair[kept], *limits)
        # A route that dropped out keeps its rough length, with an error that bars it from winning.
        dropped = Refined(
            found.paths.take(np.searchsorted(pair[kept], pair)),
            strings.estimate,
            np.full(len(pair), np.inf),
            np.ones(len(pair)),
        )
        chosen = len(kept) + np.arange(len(pair))
        chosen[kept] = np.arange(len(kept))
        return found.extend(dropped).take(chosen)


def _refuse_extremes(L: BaseLagrangian, value: Array, cost: Array, i: Indices, j: Indices) -> None:
    unbounded, beyond = value == -np.inf, cost == np.inf
    if L._quadratic:
        beyond |= (value > 0) & (cost < np.finfo(float).tiny)
    if unbounded.any():
        k = np.argmax(unbounded)
        raise ValueError(
            f"L has an action unbounded below from row {i[k]} to row {j[k]}: paths gain without "
            "limit by running away. Weaken the potential, or bound it above."
        )
    if beyond.any():
        k = np.argmax(beyond)
        raise ValueError(
            f"L puts the cost from row {i[k]} to row {j[k]} beyond float64; lower alpha, widen "
            "or normalise the density, give DensityLagrangian a floor, or rescale the points."
        )


def _read_off(L: BaseLagrangian, paths: Paths) -> tuple[Array, Array, Array]:
    """The rate of the action's clock, and the exact endpoint derivatives of the discrete action."""
    weights, derivative = paths.rule.weights, paths.rule.derivative
    rate = paths.steady()
    if L._quadratic:
        rate *= np.nan_to_num(L._integrand(*at_nodes(L, paths)[:2]).reshape(rate.shape))
    gradients = []
    for pieces, node, sign in ((paths.first[:-1], 0, -1), (paths.first[1:] - 1, -1, 1)):
        first, duration = np.arange(len(pieces) + 1), paths.duration[pieces]
        end = Paths(paths.start, first, paths.nodes[pieces], duration)
        v, w, scale = at_nodes(L, end)
        jet = L._jet(v, w, scale)
        v, fv, fw = (part.reshape(end.nodes.shape) for part in (v, jet.v, jet.w))
        gradient = np.einsum("r,nra->na", weights * derivative[:, node], fv)
        gradient += weights[node] * duration[:, None] * fw[:, node]
        if L._quadratic:
            # No node slides along the path, so that component comes from the momentum.
            along = v[:, node] / np.linalg.norm(v[:, node], axis=1, keepdims=True)
            missing = np.einsum("na,na->n", sign * fv[:, node] - gradient, along)
            length = paths.total(rate @ weights)[:, None]
            gradient = np.where(length > 0, length * (gradient + missing[:, None] * along), 0)
        gradients.append(gradient)
    return rate, gradients[0], gradients[1]
