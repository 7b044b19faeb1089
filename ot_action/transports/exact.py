"""`transport`: check the input, choose a strategy, and report on the plan."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from ot_action._arrays import totals
from ot_action._checks import MAX_MEMORY, as_number, as_weights, check_memory, warn
from ot_action._parallel import progress
from ot_action.geodesics.pairs import columns_for, endpoints
from ot_action.geodesics.solver import Solver
from ot_action.lagrangians.base import BaseLagrangian, check_lagrangian
from ot_action.lagrangians.outliers import warn_of_dominant_endpoints
from ot_action.transports._planner import Planner, worth_screening
from ot_action.transports._regularised import regularised_plan
from ot_action.transports._simplex import across_scales
from ot_action.transports.result import Problem, Transport

DENSE_BYTES = 64  # per pair: the matrix, its copies and the simplex's arcs
SCREENED_BYTES, POINT_BYTES = 4, 10_000  # an estimate per pair, and the search's lists per point


def transport(
    L: BaseLagrangian,
    X: ArrayLike,
    Y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    reg: float | None = None,
    unbalanced: float | None = None,
    tol: float = 1e-6,
    n_jobs: int | None = -1,
    max_memory: float = MAX_MEMORY,
) -> Transport:
    r"""Optimal transport from the points `X` to the points `Y`.

    .. math:: \min_{P \ge 0} \sum_{ij} P_{ij}\, c(x_i, y_j), \qquad P 1 = a,\ P^\top 1 = b,

    where :math:`c` is the least action of `L`. Small problems solve every pair. Large ones
    solve only the pairs that could enter the plan, and estimate the gap.

    Parameters
    ----------
    L : DensityLagrangian, MetricLagrangian or Lagrangian
    X, Y : array_like or data frame, shapes (n, d) and (m, d)
    a, b : array_like, shapes (n,) and (m,), optional
        Non-negative masses, each normalised to sum to 1. Equal by default.
    reg : float, optional
        Adds ``reg`` :math:`\mathrm{KL}(P \mid a b^\top)`, as in POT's ``ot.solve``.
    unbalanced : float, optional
        Replaces the constraints by ``unbalanced``
        :math:`(\mathrm{KL}(P 1 \mid a) + \mathrm{KL}(P^\top 1 \mid b))`, as in ``ot.solve``.
        Both options are in the units of the cost, which is not rescaled, and both solve every
        pair.
    tol : float
        Relative error allowed in each geodesic's cost, and in the plan's.
    n_jobs, max_memory
        As in `geodesic`.

    Returns
    -------
    Transport

    Warns
    -----
    ConvergenceWarning
        If a geodesic or the plan misses `tol`.
    OutlierWarning
        If a few points far outside the background make most of the cost.

    Examples
    --------
    >>> L = ota.DensityLagrangian(ota.Ring(0.1))
    >>> result = ota.transport(L, [[1, 0], [-1, 0]], [[-0.6, -0.8], [0.6, 0.8]])
    >>> result.matching
    array([1, 0])
    >>> points, weights = result.interpolate(0.5)
    >>> np.linalg.norm(points, axis=1).round(1)  # still on the ring
    array([1., 1.])
    """
    check_lagrangian(L)
    columns = columns_for(L, X, Y)
    source, target = endpoints(L, X, "X", columns), endpoints(L, Y, "Y", columns)
    n, m = len(source), len(target)
    supply, demand = as_weights(a, "a", n), as_weights(b, "b", m)
    reg = 0.0 if reg is None else as_number(reg, "reg", allow_zero=True)
    unbalanced = None if unbalanced is None else as_number(unbalanced, "unbalanced")
    problem = Problem(L, source, target, columns, tol, n_jobs, max_memory)
    solver, regularised = Solver(L, source, target, tol, n_jobs), bool(reg or unbalanced)
    screened = not regularised and worth_screening(solver, n, m)
    needed = (SCREENED_BYTES if screened else DENSE_BYTES) * n * m + POINT_BYTES * (n + m)
    check_memory(needed, max_memory, f"transport from {n} to {m} points")

    with progress(None if screened else n * m) as solver.advance:
        planner = Planner(solver, screened=screened)
        if regularised:
            plan, gap = regularised_plan(planner.matrix, supply, demand, reg, unbalanced)
        else:
            plan = across_scales(planner.plan, supply, demand)
            gap = plan.gap / (float(plan.mass @ np.abs(plan.cost)) or 1.0)
    if not np.isfinite(plan.total):
        k = np.argmax(plan.cost)
        raise ValueError(
            f"L admits no path from row {plan.i[k]} of X to row {plan.j[k]} of Y, and no plan "
            f"avoids such pairs; {L._advice.connect}."
        )
    converged = solver.report()
    if not gap <= solver.tol:
        remedy = "raise reg, or lower unbalanced" if regularised else "loosen tol"
        warn(f"The plan missed tol={solver.tol:g}, with a relative gap of {gap:.1e}; {remedy}.")
    for name, points, index in (("X", source, plan.i), ("Y", target, plan.j)):
        mass, cost = (totals(index, w, len(points)) for w in (plan.mass, plan.mass * plan.cost))
        if warn_of_dominant_endpoints(L, name, points, mass, cost):
            break
    return Transport(
        plan.total,
        csr_array((plan.mass, (plan.i, plan.j)), shape=(n, m)),
        bool(converged and gap <= solver.tol),
        float(gap),
        not screened,
        solver.n_solved,
        problem,
        plan.potentials,
    )
