"""Choosing between solving every pair and screening."""

import numpy as np

from ot_action._arrays import Array, Indices, fair_order
from ot_action._inputs.options import check_memory
from ot_action._parallel import count_workers
from ot_action._progress import progress
from ot_action.geodesics.solver import Solver
from ot_action.transports._regularised import EXACT, Softness, regularised_plan
from ot_action.transports._simplex import Plan, across_scales, dense_plan
from ot_action.transports._tables import Full
from ot_action.transports.screening import PairCosts, screened_plan, screened_soft_plan

# Pairs for each point, up to which solving them all takes no longer than screening.
FEW_PAIRS, FEW_QUICK_PAIRS = 10, 30
DENSE_BYTES = 64  # per pair: the matrix, its copies and the simplex's arcs
SCREENED_BYTES, POINT_BYTES = 4, 10_000  # an estimate per pair, and the search's lists per point
SOLVING_BYTES = 40_000  # per coordinate of a pair in a chunk: twice what a kernel density takes
LEAST_ROOM = 8_000_000  # bytes for those chunks; smaller ones would be all overhead


def worth_screening(solver: Solver, n: int, m: int) -> bool:
    return n * m > (FEW_QUICK_PAIRS if solver.is_quick else FEW_PAIRS) * (n + m)


class Planner:
    """The best plan from ``masses[0] * a`` to ``masses[1] * b``, under one solver's costs."""

    def __init__(self, solver: Solver, softness: Softness, max_memory: float) -> None:
        self._solver, self._softness, self._max_memory = solver, softness, max_memory
        self._matrix: Array | None = None

    @property
    def has_all_pairs(self) -> bool:
        return self._matrix is not None

    def plan(self, a: Array, b: Array, masses: tuple[float, float]) -> tuple[Plan, float]:
        """With its relative gap."""
        if worth_screening(self._solver, len(a), len(b)):
            self._check_memory(SCREENED_BYTES)
        else:
            self._solve_all_pairs()
        if self._softness != EXACT:
            return self._soft(a, b, masses)
        plan = across_scales(self._exact, a, b)
        gap = plan.gap / (float(plan.mass @ np.abs(plan.cost)) or 1.0)
        return plan._replace(mass=masses[0] * plan.mass), gap

    def _exact(self, rows: Indices, columns: Indices, a: Array, b: Array) -> Plan:
        """In `fair_order`, as the order of the points steers a search, and picks the duals."""
        i, j = fair_order(self._solver.X[rows]), fair_order(self._solver.Y[columns])
        rows, columns, a, b = rows[i], columns[j], a[i], b[j]
        if self._matrix is not None:
            plan = dense_plan(self._matrix[rows[:, None], columns], a, b)
        elif worth_screening(self._solver, len(rows), len(columns)):
            plan = screened_plan(PairCosts(self._solver, rows, columns), a, b)
        else:
            plan = dense_plan(self._solver.submatrix(rows, columns), a, b)
        return plan.among(i, j, len(j))

    def _soft(self, a: Array, b: Array, masses: tuple[float, float]) -> tuple[Plan, float]:
        solver, rows, columns = self._solver, np.flatnonzero(a), np.flatnonzero(b)
        if self._matrix is None:
            rows, columns = rows[fair_order(solver.X[rows])], columns[fair_order(solver.Y[columns])]
            weights = a[rows], b[columns], masses
            found = screened_soft_plan(PairCosts(solver, rows, columns), *weights, self._softness)
            if found is not None:
                return found[0].among(rows, columns, len(b)), found[1]
        table = Full(self._solve_all_pairs())
        return regularised_plan(table, a, b, masses, self._softness, solver.tol)

    def _solve_all_pairs(self) -> Array:
        solver, pairs = self._solver, len(self._solver.X) * len(self._solver.Y)
        if self._matrix is None:
            self._check_memory(DENSE_BYTES)
            with progress(pairs):
                self._matrix = solver.matrix()
        return self._matrix

    def _check_memory(self, per_pair: int) -> None:
        solver, n, m = self._solver, len(self._solver.X), len(self._solver.Y)
        room = 0 if self._softness == EXACT else LEAST_ROOM
        needed = per_pair * n * m + POINT_BYTES * (n + m) + room
        check_memory(needed, self._max_memory, f"transport from {n} to {m} points")
        if room:  # under a tight limit, the chunks being solved must fit beside the costs
            each = SOLVING_BYTES * solver.L.dim * count_workers(solver.n_jobs)[0]
            solver.limit_chunks((self._max_memory - per_pair * n * m) / each)
