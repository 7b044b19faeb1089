"""Pairing by a cheaper cost than the action, so that only the plan's own paths need solving."""

from typing import Literal

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._progress import progress, tick
from ot_action.densities.mixture import Gaussian
from ot_action.geodesics.pairs import path_bytes
from ot_action.geodesics.result import Geodesic
from ot_action.geodesics.routing import Estimator, has_graph
from ot_action.geodesics.solver import Solver
from ot_action.lagrangians.base import BaseLagrangian, QuadraticLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.transports._regularised import EXACT, Softness
from ot_action.transports._simplex import Plan

Pairing = Literal["action", "euclidean", "graph"]

CHEAP_TOL = 1e-9  # these costs take so little time that a loose plan would save nothing
ROWS_AT_ONCE = 256  # of the graph's lengths, which bounds their memory and Ctrl-C's wait


class GraphSolver(Solver):
    """Takes the route graph's lengths for the true ones, so its costs need no solve."""

    def costs(self, i: Indices, j: Indices) -> Array:
        (rows, i), (columns, j) = (np.unique(index, return_inverse=True) for index in (i, j))
        lengths, found = self.estimator(rows, columns).lengths, np.empty(len(i))
        for top in range(0, len(rows), ROWS_AT_ONCE):
            own = i // ROWS_AT_ONCE == top // ROWS_AT_ONCE
            found[own] = lengths(slice(top, top + ROWS_AT_ONCE))[i[own] - top, j[own]]
            tick()
        with np.errstate(over="ignore"):
            return found**2 / 2

    def estimator(self, rows: Indices, columns: Indices) -> Estimator:
        graph = super().estimator(rows, columns)

        @np.errstate(all="ignore")
        def lengths(block: slice) -> Array:
            found = graph.lengths(block)
            # The bound spares close pairs the detour to a waypoint.
            bound = graph.hints(block, np.log(found)).upper_bound if graph.hints else np.inf
            found = np.fmin(found, np.exp(bound))
            return np.where(found**2 > 0, found, 0)  # as a logarithm, no bound is quite zero

        return Estimator(lengths, graph.access, is_final=True)


def check_has_graph(L: BaseLagrangian) -> None:
    """Refuse a Lagrangian whose graph says little or nothing of its costs."""
    if not (isinstance(L, QuadraticLagrangian) and (L._flat or has_graph(L))):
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


def cheap_solver(pairing: Pairing, solver: Solver, softness: Softness) -> Solver:
    """For the same points. A soft plan keeps `tol`, as a tighter one would have more paths."""
    tol = min(solver.tol, CHEAP_TOL) if softness == EXACT else solver.tol
    cheap = pairing_solver(pairing, solver.L, solver.X, solver.Y, tol, solver.n_jobs)
    if pairing == "graph":
        cheap.router = solver.router  # so that each point joins the graph only once
    return cheap


def halved(softness: Softness) -> Softness:
    """From the units of squared distance to those of that cost."""
    return Softness(softness.reg / 2, softness.penalty / 2)


def bend(plan: Plan, solver: Solver, max_memory: float) -> tuple[Plan, Geodesic | None]:
    """The plan in row order, with the solver's costs; and its paths, if they fit in memory."""
    order = np.lexsort((plan.j, plan.i))
    plan = plan._replace(i=plan.i[order], j=plan.j[order], mass=plan.mass[order])
    if len(order) == 0:
        return plan, None
    with progress(len(order)):
        if len(order) * path_bytes(solver.L) > max_memory:
            return plan._replace(cost=solver.costs(plan.i, plan.j)), None
        paths = solver.geodesics(plan.i, plan.j)
    return plan._replace(cost=np.asarray(paths.cost)), paths
