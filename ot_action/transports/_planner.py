"""Choosing the pairs: by which cost, and whether by solving all of them or by screening."""

from typing import Literal

import numpy as np

from ot_action._core.arrays import Array, Indices, batches, fair_order
from ot_action._core.progress import advance
from ot_action._core.workers import workers_for
from ot_action._inputs.values import check_memory
from ot_action.densities.mixture import Gaussian
from ot_action.geodesics.routing import Estimator, has_roadmap
from ot_action.geodesics.solver import Solver
from ot_action.lagrangians.base import BaseLagrangian, QuadraticLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.transports._entropic import EXACT, Softness, regularised_plan
from ot_action.transports._simplex import Full, Plan, across_scales, dense_plan
from ot_action.transports.screening import PairCosts, screened_plan

Pairing = Literal["action", "euclidean", "graph"]


class Planner:
    """The best plan from ``masses[0] * a`` to ``masses[1] * b``, under one solver's costs."""

    # Pairs for each point, up to which solving them all takes no longer than screening.
    few_pairs, few_quick_pairs = 10, 30
    dense_bytes = 64  # per pair: the matrix, its copies and the simplex's arcs
    screened_bytes, point_bytes = 4, 10_000  # a pair's estimate, and a point's lists in the search
    solving_bytes = 40_000  # per coordinate of a pair in a chunk: twice what a kernel density takes
    least_room = 8_000_000  # bytes for those chunks; smaller ones would be all overhead

    def __init__(self, solver: Solver, softness: Softness, max_memory: float) -> None:
        self._solver, self._softness, self._max_memory = solver, softness, max_memory
        self.matrix: Array | None = None  # if all pairs have been solved

    def plan(self, a: Array, b: Array, masses: tuple[float, float]) -> tuple[Plan, float]:
        """With its relative gap."""
        if self._is_worth_screening(len(a), len(b)):
            self._check_memory(self.screened_bytes)
        else:
            self._solve_all_pairs()
        if self._softness == EXACT:
            plan = across_scales(self._exact, a, b)
            gap = plan.gap / (float(plan.mass @ np.abs(plan.cost)) or 1.0)
            return plan._replace(mass=masses[0] * plan.mass), gap
        solver, rows, columns = self._solver, np.flatnonzero(a), np.flatnonzero(b)
        if self.matrix is None:
            rows, columns = rows[fair_order(solver.X[rows])], columns[fair_order(solver.Y[columns])]
            costs = PairCosts(solver, rows, columns)
            if found := screened_plan(costs, a[rows], b[columns], masses, self._softness):
                return found[0].among(rows, columns, len(b)), found[1]
            del costs  # all pairs need its room
        table = Full(self._solve_all_pairs())
        return regularised_plan(table, a, b, masses, self._softness, solver.tol)

    def _exact(self, rows: Indices, columns: Indices, a: Array, b: Array) -> Plan:
        """In `fair_order`, as the order of the points steers a search, and picks the duals."""
        i, j = fair_order(self._solver.X[rows]), fair_order(self._solver.Y[columns])
        rows, columns, a, b = rows[i], columns[j], a[i], b[j]
        if self.matrix is not None:
            plan = dense_plan(self.matrix[rows[:, None], columns], a, b)
        elif self._is_worth_screening(len(rows), len(columns)):
            plan = screened_plan(PairCosts(self._solver, rows, columns), a, b, (1, 1), EXACT)[0]
        else:
            plan = dense_plan(self._solver.submatrix(rows, columns), a, b)
        return plan.among(i, j, len(j))

    def _is_worth_screening(self, n: int, m: int) -> bool:
        return n * m > (self.few_quick_pairs if self._solver.is_quick else self.few_pairs) * (n + m)

    def _solve_all_pairs(self) -> Array:
        if self.matrix is None:
            self._check_memory(self.dense_bytes)
            self.matrix = self._solver.matrix()
        return self.matrix

    def _check_memory(self, per_pair: int) -> None:
        solver, n, m = self._solver, len(self._solver.X), len(self._solver.Y)
        room = 0 if self._softness == EXACT else self.least_room
        needed = per_pair * n * m + self.point_bytes * (n + m) + room
        check_memory(needed, self._max_memory, f"transport from {n} to {m} points")
        if room:  # under a tight limit, the chunks being solved must fit beside the costs
            each = self.solving_bytes * solver.L.dim * workers_for(solver.n_jobs).n
            solver.limit_chunks((self._max_memory - per_pair * n * m) / each)


class GraphSolver(Solver):
    """Takes the roadmap's lengths for the true ones, so its costs need no solve."""

    waypoints = 8000  # entries to allow for each source, however few the targets are

    @np.errstate(over="ignore")
    def costs(self, i: Indices, j: Indices) -> Array:
        (rows, i), (columns, j) = (np.unique(index, return_inverse=True) for index in (i, j))
        lengths, found = self.estimator(rows, columns).lengths, np.empty(len(i))
        for block in batches(len(rows), max(len(columns), self.waypoints)):
            own = (block.start <= i) & (i < block.stop)
            found[own] = lengths(block)[i[own] - block.start, j[own]]
            advance()
        return found**2 / 2

    def estimator(self, rows: Indices, columns: Indices) -> Estimator:
        own = super().estimator(rows, columns)

        @np.errstate(all="ignore")
        def lengths(block: slice) -> Array:
            found = own.lengths(block)
            if own.features:  # their bound spares close pairs the detour to a waypoint
                found = np.fmin(found, np.exp(own.features(block, np.log(found))[1]))
            return np.where(found**2 > 0, found, 0)  # as a logarithm, no bound is quite zero

        return Estimator(lengths, own.joining, is_final=True)


def check_has_roadmap(L: BaseLagrangian) -> None:
    """Refuse a Lagrangian whose roadmap says little or nothing of its costs."""
    if not (isinstance(L, QuadraticLagrangian) and (L._flat or has_roadmap(L))):
        raise ValueError(
            "pairing='graph' needs a DensityLagrangian or a MetricLagrangian, with guide points if "
            "it has a function of your own in over three dimensions; or pass pairing='action'."
        )


def flat_lagrangian(dim: int) -> DensityLagrangian:
    """Its cost is half the squared distance."""
    return DensityLagrangian(Gaussian(np.zeros(dim), 1.0), alpha=0)


def pairing_solver(
    pairing: Pairing, L: BaseLagrangian, X: Array, Y: Array, tol: float, n_jobs: int | None
) -> Solver:
    """The one whose costs choose the pairs."""
    if pairing == "euclidean":
        return Solver(flat_lagrangian(L.dim), X, Y, tol, n_jobs)
    return (GraphSolver if pairing == "graph" and not L._flat else Solver)(L, X, Y, tol, n_jobs)
