"""Solves along the way to a result, whose misses and outliers do not concern the user.

The warning filters are shared by all threads, so these never warn in the first place.
"""

from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array
from ot_action._inputs.options import MAX_MEMORY
from ot_action._inputs.points import as_masses
from ot_action._progress import progress
from ot_action.geodesics.result import Geodesic
from ot_action.geodesics.solver import Solver
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.extremes import check_endpoints
from ot_action.transports.exact import solve_quietly
from ot_action.transports.result import Problem, Transport


class Quiet(NamedTuple):
    """Like the public functions, for rows in the user's coordinates."""

    L: BaseLagrangian
    tol: float
    n_jobs: int | None
    chunk: float = np.inf  # the most geodesics that one worker solves together

    def geodesic(self, X: Array, Y: Array) -> Geodesic:
        rows = np.arange(len(X))
        with progress(len(X)) as advance:
            solver = Solver(self.L, *self._ends(X, Y), self.tol, self.n_jobs, advance=advance)
            solver.limit_chunks(self.chunk)
            return solver.geodesics(rows, rows)

    def beside(self, chords: Array) -> Array:
        """The paths between the ends of lines ``(n, k, d)``, at as many even steps."""
        solved = self.geodesic(chords[:, 0], chords[:, -1])
        return solved.path(np.linspace(0, 1, chords.shape[1]), "arclength")

    def cost_matrix(self, X: Array, Y: Array) -> Array:
        symmetric = X is Y and self.L._symmetric
        with progress(len(X) * (len(X) - 1) // 2 if symmetric else len(X) * len(Y)) as advance:
            solver = Solver(self.L, *self._ends(X, Y), self.tol, self.n_jobs, advance=advance)
            return solver.matrix(symmetric=symmetric)

    def transport(
        self, X: Array, Y: Array, a: Array | None = None, b: Array | None = None
    ) -> Transport:
        self._ends(X, Y)
        problem = Problem(self.L, X, Y, None, self.tol, self.n_jobs, MAX_MEMORY)
        return solve_quietly(problem, as_masses(a, "a", len(X))[0], as_masses(b, "b", len(Y))[0])[0]

    def _ends(self, X: Array, Y: Array) -> tuple[Array, Array]:
        """Refused if out of reach, and otherwise measured from the origin."""
        X, Y = X - self.L._origin, Y - self.L._origin
        check_endpoints(self.L, X, "X")
        check_endpoints(self.L, Y, "Y")
        return X, Y
