"""Pairing by squared distance, so that only the plan's own paths need solving."""

from typing import Literal

import numpy as np

from ot_action._progress import progress
from ot_action.densities.mixture import Gaussian
from ot_action.geodesics.pairs import path_bytes
from ot_action.geodesics.result import Geodesic
from ot_action.geodesics.solver import Solver
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.transports._regularised import EXACT, Softness
from ot_action.transports._simplex import Plan

Pairing = Literal["action", "euclidean"]

EUCLIDEAN_TOL = 1e-9  # straight lines cost so little that a loose plan would save nothing


def flat_lagrangian(dim: int) -> DensityLagrangian:
    """Its cost is half the squared distance."""
    return DensityLagrangian(Gaussian(np.zeros(dim), 1.0), alpha=0)


def straight_solver(flat: BaseLagrangian, solver: Solver, softness: Softness) -> Solver:
    """For the same points. A soft plan keeps `tol`, as a tighter one would have more paths."""
    tol = min(solver.tol, EUCLIDEAN_TOL) if softness == EXACT else solver.tol
    return Solver(flat, solver.X, solver.Y, tol, solver.n_jobs)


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
