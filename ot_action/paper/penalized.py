"""`penalized_transport` and its result: free endpoints, held to the samples by a penalty."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, norm
from ot_action._core.progress import warn
from ot_action._core.workers import keeps_to_n_jobs
from ot_action._inputs.points import as_points
from ot_action._inputs.values import (
    MAX_MEMORY,
    Columns,
    as_count,
    as_times,
    check_choice,
    check_memory,
)
from ot_action.geodesics.pairs import as_endpoints
from ot_action.geodesics.result import Clock
from ot_action.lagrangians.base import BaseLagrangian, check_lagrangian
from ot_action.lagrangians.outliers import warn_of_stray_endpoints
from ot_action.paper._objective import best_clock
from ot_action.paper._search import FIRM, TIGHT, Search, resample, snap, sort_together
from ot_action.paper.descent import along, design
from ot_action.paper.penalty import Statistics
from ot_action.paper.transport import kernel
from ot_action.transports.exact import Quiet

GRID = np.linspace(0, 1, 1025)  # on which clocks are tabulated
JITTER = 1e-10  # on the Gram matrix, since anchors may coincide

FeatureSet = Literal["kernel", "quadratic"]
Optimizer = Literal["hybrid", "newton", "descent"]

KERNELS = 16  # bumps while the endpoints travel: few, so that they are wide and felt from afar
MOST_FEATURES = 600  # a Newton step costs their cube
FEW_PATHS = 128  # cheap enough to spend on evening out unequal samples
WARM_UP, LONG_WARM_UP = 12, 96  # steps in a stage that only prepares the next
STUCK = 0.1  # a penalty this large beside the action has not been brought down
SHORTEST_MOVE = 1e-3  # of the clouds' size; a hold to match a shorter one would be ill-conditioned


@dataclass(frozen=True, eq=False, repr=False)
class PenalizedTransport:
    """A family of m paths of equal mass, as returned by `penalized_transport`.

    Attributes
    ----------
    cost : float
        The mean action of the paths, without the penalties, on a finer quadrature than the one
        optimised.
    start : ndarray, shape (m, d)
        Where the paths begin. Their order is unrelated to that of the samples.
    end : ndarray, shape (m, d)
        Where they end.
    anchors : ndarray, shape (m, d)
        The label of each path: a point of the source cloud at or near its start.
    history : ndarray
        The objective, mean action plus penalties, after each step. It falls within a stage, and
        may jump when a new stage brings more features.
    converged : bool
        Whether the objective stopped falling and the paths are resolved. The minimum is local.
    """

    cost: float
    start: Array
    end: Array
    anchors: Array
    history: Array
    converged: bool
    _L: BaseLagrangian
    _columns: Columns
    _family: Array

    def path(self, t: ArrayLike, by: Clock = "time", *, anchors: ArrayLike | None = None) -> Array:
        """Points along the paths.

        Parameters
        ----------
        t : array_like
            Fractions of the way, from 0 to 1.
        by : {"time", "arclength"}
            The clock, as in `Geodesic.path`.
        anchors : array_like, shape (k, d), optional
            New points of the source cloud. Their paths come from the kernel expansion, with no
            further optimisation, so they are poor between neighbours that take different routes.

        Returns
        -------
        ndarray
            Of shape ``(m, len(t), d)``, or ``(k, len(t), d)``. A scalar `t` has no axis of its own.
        """
        check_choice(by, "by", Clock)
        fractions = as_times(t)
        family = self._family if anchors is None else self._family_at(anchors)
        (place, pace), points = design(family.shape[1] - 1, GRID), []
        for path in family:
            v, w = (pace @ path)[None], (place @ path)[None]
            rate = best_clock(self._L, v, w) if by == "time" else norm(v)
            elapsed = scipy.integrate.cumulative_trapezoid(rate[0], initial=0)
            s = np.interp(fractions * elapsed[-1], elapsed, GRID)
            # The ends stay ends, even if the clock stalls.
            points.append(along(path, np.where((fractions > 0) & (fractions < 1), s, fractions)))
        return np.array(points)

    @cached_property
    def _expansion(self) -> tuple[Array, Array]:
        """The mean path and the kernel weights theta, with each start measured from its anchor."""
        fields = self._family.copy()
        fields[:, 0] -= self.anchors
        mean, m = fields.mean(axis=0), len(fields)
        gram = kernel(self.anchors, self.anchors) + JITTER * np.eye(m)
        return mean, np.linalg.solve(gram, (fields - mean).reshape(m, -1)).reshape(fields.shape)

    def _family_at(self, anchors: ArrayLike) -> Array:
        points = as_points(anchors, "anchors", self._L.dim, self._columns, shown=True).values
        mean, theta = self._expansion
        family = mean + np.tensordot(kernel(points, self.anchors), theta, 1)
        family[:, 0] += points
        return family

    def __repr__(self) -> str:
        summary = f"{len(self.start)} paths, cost={self.cost:.4g}, converged={self.converged}"
        return f"PenalizedTransport({summary})"


@keeps_to_n_jobs
def penalized_transport(
    L: BaseLagrangian,
    X: ArrayLike,
    Y: ArrayLike,
    *,
    n_paths: int | None = None,
    features: FeatureSet = "kernel",
    statistics: Statistics = "frozen",
    optimizer: Optimizer = "hybrid",
    tol: float = 1e-4,
    max_iter: int = 500,
    n_jobs: int | None = -1,
    max_memory: float = MAX_MEMORY,
) -> PenalizedTransport:
    r"""Minimise Wang and Tabak's objective: free paths, held to the samples by a penalty.

    .. math:: \min \frac1m \sum_{j=1}^m \int_0^1 L(\dot w^j, w^j)\, dt
              + \lambda_0 R(\{w^j(0)\}, X) + \lambda_1 R(\{w^j(1)\}, Y)

    The paths are Chebyshev series, R is `~ot_action.paper.penalty.Penalty`, and the weights follow
    the rule of the paper's appendix. The search starts from the samples, paired by sorting and
    joined by geodesics, and finds a local minimum. `transport` finds the global one. The paper's
    own search is `~ot_action.paper.transport.transport_descent`.

    Parameters
    ----------
    L : DensityLagrangian, MetricLagrangian or Lagrangian
    X, Y : array_like or data frame, shapes (n0, d) and (n1, d)
    n_paths : int, optional
        The number m of paths, which carry equal masses. By default the size of the larger sample,
        or a multiple of it, up to 128, if the sizes differ.
    features : {"kernel", "quadratic"}
        The paper's quadratics see only means and covariances, so at convergence the endpoints
        gather in a few clumps. ``"kernel"`` adds Gaussian bumps, which prevent that.
    statistics : {"frozen", "recomputed"}
        Whether the features are made orthonormal once, or again at each step. Newton's method
        warms up with frozen ones in either case. With kernel features the recomputed penalty
        is flat but for a narrow well at each isolated sample. So the endpoints then restart from
        the nearest free samples, and often stay close to them.
    optimizer : {"hybrid", "newton", "descent"}
        ``"descent"`` takes gradient steps, at order 10 with 50 nodes. It seldom converges, and its
        pairing stays near the sorted start, which may be far from the best. ``"newton"`` takes
        Newton steps, and chooses the order. ``"hybrid"`` follows those with two jumps: the
        endpoints move to nearby samples, one each, and the paths trade ends as `transport` would
        pair them. Newton's method then resumes, with more bumps. Only ``"hybrid"`` is accurate for
        clouds that overlap; it owes that to the trades, and its endpoints all but coincide with
        the samples.
    tol : float
        Relative error allowed in the geodesics that start the paths and judge their trades.
    max_iter : int
        The most steps to take, over all stages.
    n_jobs, max_memory
        As in `geodesic`.

    Returns
    -------
    PenalizedTransport

    Warns
    -----
    ConvergenceWarning
        If the objective is still falling at the end, the polynomials cannot resolve the paths, or
        the cost hangs on a few points whose masses the default `n_paths` cannot match.
    OutlierWarning
        As in `geodesic`.

    Examples
    --------
    >>> L = ota.DensityLagrangian(ota.Ring(0.1))
    >>> X, Y = np.random.default_rng(0).normal([[[1, 0]], [[0, 1]]], 0.05, (2, 12, 2))
    >>> result = ota.penalized_transport(L, X, Y)
    >>> print(f"{result.cost / ota.transport(L, X, Y).cost:.2f}", result.converged)
    1.00 True
    """
    check_lagrangian(L)
    check_choice(features, "features", FeatureSet)
    check_choice(statistics, "statistics", Statistics)
    check_choice(optimizer, "optimizer", Optimizer)
    max_iter = as_count(max_iter, "max_iter")
    (source, columns, _), (target, _, _) = as_endpoints(L, {"X": X, "Y": Y})
    sizes = len(source), len(target)
    m = _default_paths(*sizes) if n_paths is None else as_count(n_paths, "n_paths")
    check_memory(_bytes(m, max(sizes), L.dim), max_memory, f"penalized_transport with {m} paths")
    warn_of_stray_endpoints(L, X=source - L._origin, Y=target - L._origin)

    # Sorting the rows makes the result independent of their order.
    source, target = (cloud[np.lexsort(cloud.T)] for cloud in (source, target))
    start, end = resample(source, m), resample(target, m)
    rows = sort_together(start, end)
    start, end = start[rows[0]], end[rows[1]]
    search = Search(L, Quiet(L, tol, n_jobs), (source, target), statistics, max_iter, start, end)
    coarse, fine = _kernel_counts(m, min(sizes), L.dim, statistics == "frozen")
    if features == "quadratic":
        coarse = fine = 0

    if optimizer == "descent":
        search.descend(coarse)
    elif optimizer == "newton":
        _by_newton(search, coarse)
    else:
        _by_hybrid(search, coarse, fine)

    costs = search.checked_costs()
    left = search.history[-1] - costs.mean() if search.history else 0.0
    if statistics == "recomputed" and not search.trouble and left > STUCK * np.abs(costs).mean():
        search.trouble = "is stuck where the recomputed penalty is flat; use frozen statistics."
    if n_paths is None and m % min(sizes) and not search.trouble:
        search.check_rounding(costs, int(np.argmin(sizes)))
    if search.trouble:
        warn(f"penalized_transport {search.trouble}")
    anchors = start if optimizer == "descent" else search.start.copy()
    history, converged = np.array(search.history), not search.trouble
    cost = float(costs.mean())
    return PenalizedTransport(
        cost, search.start, search.end, anchors, history, converged, L, columns, search.family
    )


def _by_newton(search: Search, n_kernels: int) -> None:
    samples = search.start, search.end
    search.warm_up(n_kernels // 2, WARM_UP)
    if search.statistics == "recomputed":  # its well is narrow, so start close to the bottom
        search.warm_up(n_kernels, LONG_WARM_UP)
        if n_kernels:  # with bumps, only the samples themselves are sure to be inside it
            search.start, search.end = map(snap, (search.start, search.end), samples)
    search.finish(n_kernels, FIRM)


def _by_hybrid(search: Search, coarse: int, fine: int) -> None:
    samples = search.start, search.end
    search.warm_up(coarse // 2, WARM_UP)
    search.warm_up(coarse, WARM_UP)
    search.start, end = map(snap, (search.start, search.end), samples)
    # The penalties cannot tell which start goes with which end, and no small step can change it.
    search.end = end[search.quiet.transport(search.start, end).matching]
    # Short moves need a tighter hold, or the slack would be a large share of them.
    reach = np.abs(search.end - search.start).mean() / search.length
    tight = TIGHT * float(np.clip(reach, SHORTEST_MOVE, 1))
    search.finish(fine, tight if fine > coarse else FIRM)


def _default_paths(n0: int, n1: int) -> int:
    """Equal masses can match both samples only if m is a common multiple of their sizes."""
    common, larger = math.lcm(n0, n1), max(n0, n1)
    return common if common <= FEW_PATHS else larger * max(FEW_PATHS // larger, 1)


def _kernel_counts(m: int, n: int, dim: int, frozen: bool) -> tuple[int, int]:
    """Bumps for the early stages and for the last. Each brings 1 + dim features."""
    room = MOST_FEATURES
    if not frozen:  # with as many features as points, the penalty would jump at the sample
        room = min(room, 2 * max(min(m, n) - dim * (dim + 3) // 2, 0) // 3)
    coarse = min(KERNELS, min(m, n) // 3, room // (1 + dim))
    return coarse, min(m, room // (1 + dim)) if frozen else coarse


def _bytes(m: int, n: int, dim: int) -> float:
    """The pairs' tables, the features at the blurred samples, and the paths' Hessians."""
    features = MOST_FEATURES + dim**2
    return 8.0 * (3 * m * m + 6 * (m + n) * (2 * dim + 1) * features + 4000 * m * dim**2)
