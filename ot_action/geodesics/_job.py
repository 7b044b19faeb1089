"""One worker's share of the pairs: routes, then refinement, a chunk at a time."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action.geodesics._extremes import mark_extremes
from ot_action.geodesics._paths import Paths
from ot_action.geodesics.refining import Functional, Refined, Refiner, Status
from ot_action.geodesics.routing import PASSES, SKETCH_ERROR, Router, Routes, combine_detours

LEAST_ERROR = 1e-13  # relative: what the rounding of a few hundred terms may come to
NEAR_ROUNDING = 1e-11  # an error that stops falling down here is rounding too


class Trajectories(NamedTuple):
    """What a `Geodesic` needs beside the costs."""

    paths: Paths
    time_rate: Array
    grad_x: Array
    grad_y: Array


class Solved(NamedTuple):
    """One chunk's results."""

    cost: Array
    error: Array  # relative
    status: Indices
    trajectories: Trajectories | None


@dataclass
class Job:
    """The pairs from ``X[i]`` to ``Y[j]``, with what one worker needs, and no more."""

    functional: Functional
    router: Router
    X: Array
    Y: Array
    rows: Indices  # the caller's numbers for the rows of X
    columns: Indices  # and of Y
    i: Indices
    j: Indices
    tol: float
    max_order: int

    def solve(self, size: int, *, keep_paths: bool) -> list[Solved]:
        chunks = (slice(begin, begin + size) for begin in range(0, len(self.i), size))
        with np.errstate(all="ignore"):
            return [self._solve(self.i[chunk], self.j[chunk], keep_paths) for chunk in chunks]

    def sketch(self, size: int) -> Array:
        """Each pair's length, to about `SKETCH_ERROR`."""
        with np.errstate(all="ignore"):
            lengths = self.router.sketches(self.X, self.Y, self.i, self.j)
        if len(rest := np.flatnonzero(np.isnan(lengths))):
            loose = replace(self, i=self.i[rest], j=self.j[rest], tol=SKETCH_ERROR)
            costs = [part.cost for part in loose.solve(size, keep_paths=False)]
            lengths[rest] = np.sqrt(2 * np.concatenate(costs))
        return lengths

    def _solve(self, i: Indices, j: Indices, keep_paths: bool) -> Solved:
        functional = self.functional
        paths, value, error, scale, status = self._best_paths(i, j)
        self._refuse_unbounded(value, i, j)
        cost, extreme = mark_extremes(functional, value, self.X[i], self.Y[j])
        exact = (error == 0) | ((cost == 0) & np.isnan(value))  # at rest, however dear the place
        error = np.where(exact, 0, functional.power * error / scale)
        error = np.where(np.isnan(cost + error), np.inf, np.maximum(error, LEAST_ERROR))
        error[~exact] += functional.L._rounding
        error[extreme] = np.inf
        rounding = (error < NEAR_ROUNDING) | (status == Status.CONVERGED)
        status = np.where(rounding, Status.ROUNDING, status)
        status = np.where(error <= self.tol, Status.CONVERGED, status)
        status[extreme] = Status.OUT_OF_RANGE
        trajectories = None
        if keep_paths:
            rate = functional.time_rate(paths)
            trajectories = Trajectories(paths, rate, *functional.endpoint_gradients(paths, rate))
        return Solved(np.where(np.isnan(cost), np.inf, cost), error, status, trajectories)

    def _best_paths(self, i: Indices, j: Indices) -> Refined:
        routes, x, y = self.router.routes(self.X, self.Y, i, j), self.X[i], self.Y[j]
        found, pair, values = self._refine(routes, x, y)
        if len(routes.pair) > len(i):
            more = combine_detours(routes, values, self.tol)
            if len(more.pair):
                combined, own, _ = self._refine(more, x, y)
                found, pair = found.extend(combined), np.append(pair, own)
        best = self._share(found.best(pair, self.tol), x, y)
        return (
            best
            if routes.upper_bound is None
            else best.under(routes.upper_bound, Status.UNRESOLVED)
        )

    def _share(self, best: Refined, x: Array, y: Array) -> Refined:
        """Let each pair take a neighbour's route if that is cheaper by more than `tol`."""
        lends = best.status == Status.CONVERGED
        for _ in range(PASSES if len(x) > 1 else 0):
            if (borrowed := self.router.borrow(best.paths, lends)) is None:
                break
            found, pair, _ = self._refine(borrowed, x, y)
            to_beat = (best.vouched() - self.tol * best.scale / 2)[pair]
            wins = np.flatnonzero((found.status == Status.CONVERGED) & (found.value < to_beat))
            if len(wins) == 0:
                break
            each = np.arange(len(x))
            lends, owner = np.isin(each, pair[wins]), np.append(each, pair[wins])
            best = best.extend(found.take(wins)).best(owner, self.tol)
        return best

    def _refine(self, routes: Routes, x: Array, y: Array) -> tuple[Refined, Indices, Array]:
        """The shortlisted routes as paths, their pairs, and the best known value of every route."""
        lines, chosen, values = self.router.shortlist(routes, x, y)
        # A length's error counts twice in its square.
        tol = max(self.tol - self.functional.L._rounding, LEAST_ERROR) / 2
        refiner = Refiner(self.functional, tol, self.max_order, self.router.width)
        found, kept = refiner.refine(lines, routes.pair[chosen])
        values[chosen[kept]] = found.value
        return found, routes.pair[chosen[kept]], values

    def _refuse_unbounded(self, value: Array, i: Indices, j: Indices) -> None:
        if (unbounded := value == -np.inf).any():
            k = unbounded.argmax()
            raise ValueError(
                f"L has an action unbounded below from row {self.rows[i[k]]} to row "
                f"{self.columns[j[k]]}: paths gain without limit by running away. Weaken the "
                "potential, or bound it above."
            )
