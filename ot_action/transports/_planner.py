"""Choosing between solving every pair and screening."""

from ot_action._arrays import Array, Indices
from ot_action.geodesics.solver import Solver
from ot_action.transports._simplex import Plan, dense_plan
from ot_action.transports.screening import PairCosts, screened_plan

FEW_PAIRS = 50  # per point: up to here, screening would solve a good part of them anyway


def worth_screening(solver: Solver, n: int, m: int) -> bool:
    return n * m > FEW_PAIRS * (n + m) and solver.router.has_estimator


class Planner:
    """Exact plans between subsets of one solver's points."""

    def __init__(self, solver: Solver, *, screened: bool) -> None:
        self._solver, self._screened = solver, screened
        self._matrix: Array | None = None

    @property
    def matrix(self) -> Array:
        # Python 3.11's cached_property would hold one lock for all instances during the solve.
        if self._matrix is None:
            self._matrix = self._solver.matrix()
        return self._matrix

    def plan(self, rows: Indices, columns: Indices, a: Array, b: Array) -> Plan:
        if not self._screened:
            return dense_plan(self.matrix[rows[:, None], columns], a, b)
        if worth_screening(self._solver, len(rows), len(columns)):
            return screened_plan(PairCosts(self._solver, rows, columns), a, b)
        return dense_plan(self._solver.submatrix(rows, columns), a, b)
