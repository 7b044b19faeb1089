"""`transport`: check the input, find the plan, and report on it; and the same without a report."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from ot_action._core.arrays import Array
from ot_action._core.progress import announce, progress, shows_progress, warn
from ot_action._core.workers import keeps_to_n_jobs
from ot_action._inputs.values import MAX_MEMORY, as_number, as_tolerance, check_choice, check_memory
from ot_action.geodesics.pairs import as_endpoints, path_bytes
from ot_action.geodesics.result import Geodesic
from ot_action.geodesics.solver import Solver
from ot_action.lagrangians.base import BaseLagrangian, check_lagrangian, tolerance_for
from ot_action.lagrangians.outliers import check_endpoints, warn_of_dominant_endpoints
from ot_action.transports._entropic import EXACT, Softness
from ot_action.transports._planner import Pairing, Planner, check_has_roadmap, pairing_solver
from ot_action.transports._simplex import Plan
from ot_action.transports.result import Problem, Transport

CHEAP_TOL = 1e-9  # of an exact plan whose costs take so little time that a loose one saves nothing

# Relative gaps between two totals of mass: from summing in float64, and from single precision.
SAME_TOTAL, NEAR_TOTAL = 1e-12, 1e-6
SLIGHT = 1e-6  # of the mass; nobody means to move less


@shows_progress
@keeps_to_n_jobs
def transport(
    L: BaseLagrangian,
    X: ArrayLike,
    Y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    pairing: Pairing = "action",
    reg: float | None = None,
    unbalanced: float | None = None,
    normalize: bool = True,
    tol: float | None = None,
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
        Non-negative masses. By default they are equal, and sum to 1.
    pairing : {"action", "graph", "euclidean"}
        The last two take the plan for a cheaper cost, and solve only that plan's paths. Then `reg`,
        `unbalanced` and the result's `gap` refer to that cost, while its `cost` is still the
        action. ``"graph"`` estimates the action on the graph that routes the paths, and suits
        clouds that lie far apart along the data; a general `Lagrangian` cannot use it.
        ``"euclidean"`` takes the squared distance :math:`\|x - y\|^2`.
    reg : float, optional
        Adds ``reg`` :math:`\mathrm{KL}(P \mid a b^\top)`, as in POT's ``ot.solve``.
    unbalanced : float, optional
        Replaces the constraints by ``unbalanced``
        :math:`(\mathrm{KL}(P 1 \mid a) + \mathrm{KL}(P^\top 1 \mid b))`, as in ``ot.solve``.
        Both options are in the units of the cost, which is not rescaled. A pair of infinite
        cost carries no mass, and a large plan leaves out those whose mass is far under `tol`.
    normalize : bool
        By default `a` and `b` are each scaled to sum to 1, even with `unbalanced`. If false,
        they are used as passed, as in POT; without `unbalanced`, their totals must then agree.
    tol : float, optional
        Relative error allowed in each geodesic's cost, and in the plan's. The default is as in
        `geodesic`. Beyond the plane, 1e-3 is several times quicker than 1e-6.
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
    UserWarning
        If `unbalanced` is so low that next to no mass moves.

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
    check_choice(pairing, "pairing", Pairing)
    if pairing == "graph":
        check_has_roadmap(L)
    tol = tolerance_for(L, tol)
    softness = check_options(reg, unbalanced, normalize, tol, max_memory)
    source, target = as_endpoints(L, {"X": X, "Y": Y})
    (supply, sent), (demand, received) = source.masses(a, "a"), target.masses(b, "b")
    masses = (1.0, 1.0) if normalize else (sent, received)
    if np.inf in masses:
        name = "ab"[masses.index(np.inf)]
        raise ValueError(f"The sum of {name} is beyond float64; scale the masses down.")
    ends = source.values, target.values, source.columns
    problem = Problem(L, *ends, tol, n_jobs, max_memory, pairing)
    result, solver, plan = solve_quietly(problem, supply, demand, masses, softness)

    solver.report()
    if not result.gap <= solver.tol:
        remedy = "loosen tol" if softness == EXACT else "loosen tol, or raise reg"
        warn(
            f"The plan missed tol={solver.tol:g}, with a relative gap of {result.gap:.1e}; "
            f"{remedy}."
        )
    if plan.mass.sum() < SLIGHT * min(masses):
        warn(
            f"The plan moves a mass of only {plan.mass.sum():.1e}, as unbalanced is far below the "
            "costs. It is in their units; raise it to about the cost of a plan without it.",
            UserWarning,
        )
    announce("checking for outliers")
    share = plan.mass / plan.mass.sum()
    warn_of_dominant_endpoints(L, share, plan.cost, X=(solver.X, plan.i), Y=(solver.Y, plan.j))
    return result


def check_options(reg: Any, unbalanced: Any, normalize: Any, tol: Any, max_memory: Any) -> Softness:
    """Refuse a bad one before any work is done."""
    if not isinstance(normalize, bool | np.bool_):
        raise TypeError(f"normalize must be True or False, not {normalize!r}.")
    as_tolerance(tol)
    check_memory(0, max_memory, "transport")
    return Softness(
        0.0 if reg is None else as_number(reg, "reg", allow_zero=True),
        np.inf if unbalanced is None else as_number(unbalanced, "unbalanced"),
    )


def are_balanced(sent: float, received: float, tol: float) -> bool:
    """Whether two totals of mass agree."""
    return abs(sent - received) <= np.clip(tol, SAME_TOTAL, NEAR_TOTAL) * max(sent, received)


def solve_quietly(
    problem: Problem,
    supply: Array,
    demand: Array,
    masses: tuple[float, float] = (1.0, 1.0),
    softness: Softness = EXACT,
) -> tuple[Transport, Solver, Plan]:
    """From ``masses[0] * supply`` to ``masses[1] * demand``. Any warning is left to the caller."""
    L, X, Y, _, tol, n_jobs, max_memory, pairing = problem
    if softness.penalty == np.inf and not are_balanced(*masses, tol):
        raise ValueError(
            f"a sums to {masses[0]:.13g} and b to {masses[1]:.13g}, so no plan can meet both; "
            "make the totals equal, set unbalanced, or leave normalize=True."
        )
    solver = chooser = Solver(L, X - L._origin, Y - L._origin, tol, n_jobs)
    if pairing != "action":  # a soft plan keeps `tol`, as a tighter one would have more paths
        own_tol = min(solver.tol, CHEAP_TOL) if softness == EXACT else solver.tol
        chooser = pairing_solver(pairing, L, solver.X, solver.Y, own_tol, n_jobs)
    if pairing == "graph":
        chooser.router = solver.router  # so that each point joins the roadmap only once
    unit = 2 if pairing == "euclidean" else 1  # that cost is half the squared distance
    planner = Planner(chooser, Softness(softness.reg / unit, softness.penalty / unit), max_memory)
    (plan, gap), solved = planner.plan(supply, demand, masses), dict[str, Any]()
    if chooser is not solver:
        chooser.require(plan.i, plan.j)
        gap = gap if chooser.report() else np.inf
        plan, solved = _with_paths(plan, solver, max_memory)
    solver.require(plan.i, plan.j)
    if np.isinf(plan.cost).any():
        k = np.argmax(plan.cost)
        raise ValueError(
            f"L admits no path from row {plan.i[k]} of X to row {plan.j[k]} of Y, and no plan "
            f"avoids such pairs; {L._advice.connect}."
        )
    with np.errstate(all="ignore"):
        if not np.isfinite(plan.total):
            raise ValueError(
                f"The plan is beyond float64, with costs from {plan.cost.min():.3g}; "
                "scale the masses down or, if costs are negative, raise unbalanced."
            )
    matrix = csr_array((plan.mass, (plan.i, plan.j)), shape=(len(X), len(Y)))
    matrix.sum_duplicates()  # SciPy 1.13 would sort it later, out of step with the paths
    converged = bool(not solver._misses and gap <= solver.tol)
    summary = plan.total, matrix, converged, float(gap), planner.matrix is not None, solver.n_solved
    return Transport(*summary, problem, plan.potentials, softness, solved), solver, plan


def _with_paths(plan: Plan, solver: Solver, max_memory: float) -> tuple[Plan, dict[str, Any]]:
    """The plan in row order, with the solver's costs; and its paths, if they fit in memory."""
    plan = plan.only(np.lexsort((plan.j, plan.i)))
    if not 0 < len(plan.i) * path_bytes(solver.L) <= max_memory:
        with progress(len(plan.i)):
            return plan._replace(cost=solver.costs(plan.i, plan.j)), {}
    paths = solver.geodesics(plan.i, plan.j)
    return plan._replace(cost=paths.cost), {"paths": paths}


class Quiet(NamedTuple):
    """Like the public functions, for solves on the way, whose misses do not concern the user.

    The warning filters are shared by all threads, so these never warn in the first place.
    """

    L: BaseLagrangian
    tol: float
    n_jobs: int | None

    def geodesic(self, X: Array, Y: Array) -> Geodesic:
        """From each row to the same row."""
        solver = Solver(self.L, *self._ends(X, Y), self.tol, self.n_jobs)
        return solver.geodesics(np.arange(len(X)), np.arange(len(X)))

    def cost_matrix(self, X: Array, Y: Array) -> Array:
        """From every row to every row."""
        solver = Solver(self.L, *self._ends(X, Y), self.tol, self.n_jobs)
        return solver.matrix(symmetric=X is Y and self.L._symmetric)

    def transport(self, X: Array, Y: Array, pairing: Pairing = "action") -> Transport:
        """Between equal masses, on points that have been checked."""
        problem = Problem(self.L, X, Y, None, self.tol, self.n_jobs, MAX_MEMORY, pairing)
        with progress(None):
            return solve_quietly(problem, np.ones(len(X)) / len(X), np.ones(len(Y)) / len(Y))[0]

    def _ends(self, X: Array, Y: Array) -> tuple[Array, Array]:
        """Refused if out of reach, and otherwise measured from the origin."""
        X = X - self.L._origin
        check_endpoints(self.L, X, "X")
        Y = Y - self.L._origin
        check_endpoints(self.L, Y, "Y")
        return X, Y
