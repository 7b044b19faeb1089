"""The cloud that is cheapest to transport to several others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, Indices, Mask, fair_order, inner, norm, stack, totals
from ot_action._core.progress import warn
from ot_action._core.workers import keeps_to_n_jobs
from ot_action._inputs.points import as_masses, listed
from ot_action._inputs.values import as_count
from ot_action.geodesics.pairs import as_endpoints
from ot_action.geodesics.solver import Solver
from ot_action.lagrangians.base import (
    BaseLagrangian,
    QuadraticLagrangian,
    check_lagrangian,
    tolerance_for,
)
from ot_action.lagrangians.outliers import warn_of_stray_endpoints
from ot_action.transports.exact import Quiet

# A large transport cannot vouch for less, and with more the gradients would be too poor to follow.
TIGHTEST_SOLVE, LOOSEST_SOLVE = 1e-9, 1e-3
SAME_PLACE = 1e-4  # relative gap in cost under which two orders tie

MOVES = 25  # trial steps between two transports; by then the plans are out of date
WORTHWHILE = 0.1  # of the least relative gain of an iteration, which one step must promise
TRUST = 20.0  # the most that the metric may grow over one step
HALVINGS = 50  # of a step, after which it is lost to rounding
EXPECTED = 1e2  # a curvature further than this factor from the model's says nothing of the valley
BOLDER = 4  # factor on the next step, along a slope that does not flatten


@dataclass(frozen=True, eq=False, repr=False)
class Barycenter:
    """An average of clouds, as returned by `barycenter`.

    Attributes
    ----------
    points : ndarray, shape (n, d)
        Its support. The points have equal mass.
    cost : float
        The weighted mean of the transport costs from `points` to the clouds.
    history : ndarray
        The cost at the start and after each iteration. It never increases.
    converged : bool
        Whether the cost stopped falling, and the last transports converged.
    """

    points: Array
    cost: float
    history: Array
    converged: bool

    def __repr__(self) -> str:
        return (
            f"Barycenter({len(self.points)} points, cost={self.cost:.7g}, "
            f"converged={self.converged}, {len(self.history) - 1} iterations)"
        )


class Ties(NamedTuple):
    """The entries of all the plans: point `owner` sends `mass` to `target`."""

    owner: Indices
    target: Array
    mass: Array
    cost: float
    converged: bool


_Part = tuple[Array, float]  # a cloud and its weight, which is positive


@keeps_to_n_jobs
def barycenter(
    L: BaseLagrangian,
    clouds: Sequence[ArrayLike],
    weights: ArrayLike | None = None,
    *,
    initial: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int = 100,
    n_jobs: int | None = -1,
) -> Barycenter:
    r"""The cloud :math:`Z` that minimises :math:`\sum_k \beta_k\, C(Z, X_k)`.

    Here :math:`C` is the cost of `transport`. Each iteration moves every point downhill along
    the endpoint gradients of its paths, then renews the plans. The problem is not convex, so
    the result is a local minimum.

    Parameters
    ----------
    L : DensityLagrangian, MetricLagrangian or Lagrangian
    clouds : list of array_like, each of shape (n_k, d)
    weights : array_like, optional
        The :math:`\beta_k`, normalised for you. Equal by default.
    initial : array_like, shape (n, d), optional
        Starting points, which also set the size. By default there are as many as in the largest
        cloud of positive weight: one cloud, carried part of the way to each of the others in turn.
    tol : float, optional
        Stop when an iteration lowers the cost by less than this fraction. The transports and
        geodesics are solved to it too, within the range from 1e-9 to 1e-3. The default is as in
        `geodesic`.
    max_iter : int
        The most iterations to take.
    n_jobs : int or None
        As in `geodesic`.

    Returns
    -------
    Barycenter

    Warns
    -----
    ConvergenceWarning
        If the cost is still falling after `max_iter`, or a transport from the final points
        misses its tolerance.
    OutlierWarning
        If a point of a cloud is far outside a `KernelDensity`.

    Examples
    --------
    Between two points of a ring, the average lies on the ring.

    >>> L = ota.DensityLagrangian(ota.Ring(0.1))
    >>> ota.barycenter(L, [[[1, 0]], [[0, 1]]]).points.round(1)
    array([[0.7, 0.7]])
    """
    check_lagrangian(L)
    tables = listed(clouds, L.dim) | ({} if initial is None else {"initial": initial})
    given = [cloud.values for cloud in as_endpoints(L, tables)]
    points = None if initial is None else given.pop()
    shares, _ = as_masses(weights, "weights", len(given))
    max_iter = as_count(max_iter, "max_iter")
    tol = tolerance_for(L, tol)
    # Trouble on the way matters only if it lasts to the end.
    quiet = Quiet(L, min(max(tol, TIGHTEST_SOLVE), LOOSEST_SOLVE), n_jobs)
    used = np.flatnonzero(shares)
    parts = [(given[k], shares[k]) for k in used]
    warn_of_stray_endpoints(L, **{f"clouds[{k}]": given[k] - L._origin for k in used})

    if points is None:
        points = _running_mean(quiet, _best_order(quiet, parts))
    ties, settled = _tie(quiet, points, parts), False
    history = [ties.cost]
    while not settled and len(history) <= max_iter:
        moved = _move(quiet, points, ties, tol)
        renewed = _tie(quiet, moved, parts)
        settled = ties.cost - renewed.cost <= tol * abs(ties.cost)
        if renewed.cost < ties.cost:
            points, ties = moved, renewed
        history.append(ties.cost)
    if not ties.converged:
        warn(
            "A transport from the barycenter to a cloud missed its tolerance, so the cost may be "
            f"too high. Pass other points as initial, or {L._advice.smooth}."
        )
    if not settled:
        warn(
            f"The barycenter's cost was still falling after max_iter={max_iter}; "
            "raise it, or pass the result's points as initial."
        )
    return Barycenter(points, ties.cost, np.array(history), settled and ties.converged)


def _best_order(quiet: Quiet, parts: list[_Part]) -> list[_Part]:
    """Round a hole the order picks the local minimum, so rehearse with one point per cloud."""
    if len(parts) < 3:
        return sorted(parts, key=lambda part: -len(part[0]))
    clouds, shares = [cloud for cloud, _ in parts], np.array([share for _, share in parts])
    centres = np.array([X[norm(X - X.mean(axis=0)).argmin()] for X in clouds])
    # One order for each first cloud, which visits the others from near to far.
    orders = np.argsort(quiet.cost_matrix(centres, centres), axis=1, kind="stable")
    fractions = shares[orders] / shares[orders].cumsum(axis=1)
    means, each = centres[orders[:, 0]], np.arange(len(parts))
    for turn in each[1:]:
        paths = quiet.geodesic(means, centres[orders[:, turn]])
        means = paths.path(fractions[:, turn])[each, each]
    costs = quiet.cost_matrix(means, centres) @ shares
    # Orders often end at the same place, and rounding should not choose between them.
    best = np.argmax(np.isclose(costs, costs.min(), rtol=SAME_PLACE, atol=0))
    return [parts[k] for k in orders[best]]


def _running_mean(quiet: Quiet, parts: list[_Part]) -> Array:
    (first, so_far), *others = parts
    copies = np.resize(fair_order(first), max(len(cloud) for cloud, _ in parts) - len(first))
    points = np.vstack([first, first[copies]])
    for cloud, share in others:
        so_far += share
        targets = cloud[quiet.transport(points, cloud).matching]
        points = quiet.geodesic(points, targets).path(share / so_far)
    return points


def _tie(quiet: Quiet, points: Array, parts: list[_Part]) -> Ties:
    entries, cost, converged = [], 0.0, True
    for cloud, share in parts:
        result = quiet.transport(points, cloud)
        plan = result.plan.tocoo()
        entries.append((plan.row.astype(np.int64), cloud[plan.col], share * plan.data))
        cost, converged = cost + share * result.cost, converged and result.converged
    owner, target, mass = stack(entries)
    return Ties(owner, target, mass, float(cost), converged)


def _move(quiet: Quiet, points: Array, ties: Ties, least_gain: float) -> Array:
    """Downhill. With the plans fixed the points are independent: each runs its own BFGS."""
    n = len(points)
    L, tol, n_jobs = quiet

    def evaluate(at: Array, rows: Indices) -> tuple[Array, Array]:
        used = np.flatnonzero(np.isin(ties.owner, rows))
        solver = Solver(L, at - L._origin, ties.target - L._origin, tol, n_jobs)
        slots = np.searchsorted(rows, ties.owner[used])
        paths = solver.geodesics(slots, used)
        terms = n * ties.mass[used, None] * np.column_stack([paths.cost, paths.grad_x])
        sums = totals(slots, terms, len(at))
        return sums[:, 0], sums[:, 1:]

    points, rows, fraction = points.copy(), np.arange(n), np.ones(n)
    value, slope = evaluate(points, rows)
    reach = np.zeros(n)  # the distance to each point's farthest target
    np.maximum.at(reach, ties.owner, norm(ties.target - points[ties.owner]))
    hessian, enough = _inertia(L, points, reach), WORTHWHILE * least_gain * np.abs(value).mean()
    for _ in range(MOVES):
        step = -fraction[:, None] * np.linalg.solve(hessian, slope[..., None])[..., 0]
        rows = np.flatnonzero(-inner(step, slope) > enough)
        if len(rows) == 0:
            break
        step = _shorten(L, points[rows], step[rows], reach[rows])
        new_value, new_slope = evaluate(points[rows] + step, rows)
        better = (new_value < value[rows]) & np.isfinite(new_slope).all(axis=1)
        hessian[rows] = _bfgs(hessian[rows], step, new_slope - slope[rows], better)
        fraction[rows] = np.where(better, 1, fraction[rows] / 2)
        rows = rows[better]
        points[rows] += step[better]
        value[rows], slope[rows] = new_value[better], new_slope[better]
    return points


def _inertia(L: BaseLagrangian, points: Array, reach: Array) -> Array:
    """The change of momentum with velocity. In flat space it is the cost's exact Hessian."""
    axes = np.eye(L.dim)
    speed = np.where(reach > 0, reach / 2, 1.0)[:, None, None]
    with np.errstate(all="ignore"):
        ahead, behind = (L.gradient(sign * speed * axes, points[:, None])[0] for sign in (1, -1))
        secant = (ahead - behind) / (2 * speed)
    if isinstance(L, QuadraticLagrangian):
        return secant
    # Convexity vouches only for the diagonal, and only where L is defined at that speed.
    return np.where(secant > 0, secant, 1.0) * axes


def _shorten(L: BaseLagrangian, points: Array, step: Array, reach: Array) -> Array:
    """Cut steps that overshoot every target, leave L's domain or plunge into empty space."""
    length = norm(step)
    step = step * np.where(reach > 0, np.minimum(reach / length, 1), 1)[:, None]
    has_metric = isinstance(L, QuadraticLagrangian)
    v = step / norm(step)[:, None] if has_metric else 0 * step
    with np.errstate(all="ignore"):
        limit = TRUST * L(v, points) if has_metric else np.inf
        for _ in range(HALVINGS):
            safe = L(v, points + step) < limit
            if safe.all():
                break
            step[~safe] /= 2
    return step


def _bfgs(hessian: Array, step: Array, change: Array, better: Mask) -> Array:
    def outer_over(vector: Array) -> Array:
        return vector[:, :, None] * (vector / inner(vector, step)[:, None])[:, None]

    with np.errstate(all="ignore"):
        pushed = np.einsum("nab,nb->na", hessian, step)
        updated = hessian + outer_over(change) - outer_over(pushed)
        ratio = inner(change, step) / inner(pushed, step)
    bolder = hessian / np.where(better & (ratio <= 1 / EXPECTED), BOLDER, 1)[:, None, None]
    return np.where(((ratio > 1 / EXPECTED) & (ratio < EXPECTED))[:, None, None], updated, bolder)
