"""Choosing between solving every pair and screening, and keeping count."""

from dataclasses import replace
from functools import cached_property

from ot_action._arrays import Array, Indices
from ot_action.geodesics.pairs import all_costs
from ot_action.geodesics.solver import NO_MISSES, Misses, Solver, merge_misses
from ot_action.transports._rough import has_rough_lengths
from ot_action.transports._screening import Screening
from ot_action.transports._simplex import Plan, dense_plan

FEW_PAIRS = 50  # per point: up to here, screening would solve a good part of them anyway


def worth_screening(solver: Solver, n: int, m: int) -> bool:
    return n * m > FEW_PAIRS * (n + m) and has_rough_lengths(solver)


class Planner:
    """Exact plans between subsets of one solver's points."""

    def __init__(self, solver: Solver, *, screened: bool) -> None:
        self._solver, self._screened = solver, screened
        self._misses = [NO_MISSES]
        self.count = 0

    @cached_property
    def matrix(self) -> Array:
        matrix, misses = all_costs(self._solver)
        self._record(matrix.size, misses)
        return matrix

    def plan(self, rows: Indices, columns: Indices, a: Array, b: Array) -> Plan:
        solver = self._solver
        if not self._screened:
            return dense_plan(self.matrix[rows[:, None], columns], a, b)
        if not worth_screening(solver, len(rows), len(columns)):
            part = replace(solver, X=solver.X[rows], Y=solver.Y[columns])
            matrix, (error, i, j) = all_costs(part)
            self._record(matrix.size, (error, rows[i], columns[j]))
            return dense_plan(matrix, a, b)
        plan, error, i, j = Screening(solver, rows, columns, a, b).run()
        self._record(len(error), solver.misses(error, i, j))
        return plan

    def report(self) -> bool:
        """Warn of geodesics that missed the tolerance. True if none did."""
        return self._solver.report(*merge_misses(self._misses))

    def _record(self, solved: int, misses: Misses) -> None:
        self.count += solved
        self._misses.append(misses)
