"""The cloud that is cheapest to transport to several others."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ot_action._arrays import Array, Indices, Mask
from ot_action._checks import (
    ConvergenceWarning,
    OutlierWarning,
    as_count,
    as_number,
    as_weights,
    warn,
)
from ot_action.applications._clouds import as_clouds
from ot_action.geodesics.pairs import cost_matrix, endpoints, geodesic
from ot_action.geodesics.solver import Solver
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.lagrangians.outliers import warn_of_stray_endpoints
from ot_action.transports.exact import transport

MOVES = 25  # trial steps of the points between two transports
TRUST = 20.0  # the most that the metric may grow over one step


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


class _Part(NamedTuple):
    """A cloud and its weight, which is positive."""

    cloud: Array
    share: float


class _Ties(NamedTuple):
    """The entries of all the plans: point `owner` sends `mass` to `target`."""

    owner: Indices
    target: Array
    mass: Array
    cost: float
    converged: bool


def barycenter(
    L: BaseLagrangian,
    clouds: Sequence[ArrayLike],
    weights: ArrayLike | None = None,
    *,
    initial: ArrayLike | None = None,
    tol: float = 1e-6,
    max_iterations: int = 100,
    n_jobs: int | None = -1,
) -> Barycenter:
    r"""The cloud :math:`Z` that minimises :math:`\sum_k \lambda_k\, C(Z, X_k)`.

    Here :math:`C` is the cost of `transport`. Each iteration moves every point downhill along
    the endpoint gradients of its paths, then renews the plans. The problem is not convex, so
    the result is a local minimum.

    Parameters
    ----------
    L : DensityLagrangian, MetricLagrangian or Lagrangian
    clouds : list of array_like, each of shape (n_k, d)
    weights : array_like, optional
        The :math:`\lambda_k`, normalised for you. Equal by default.
    initial : array_like, shape (n, d), optional
        Starting points, which also set the size. By default there are as many as in the largest
        cloud of positive weight: one cloud, carried part of the way to each of the others in turn.
    tol : float
        Stop when an iteration lowers the cost by less than this fraction.
    max_iterations : int
    n_jobs : int or None
        As in `geodesic`.

    Returns
    -------
    Barycenter

    Warns
    -----
    ConvergenceWarning
        If the cost is still falling after `max_iterations`, or a transport from the final points
        misses its tolerance.
    OutlierWarning
        If a point of a cloud is far outside a `KernelDensity`.
    """
    given, columns = as_clouds(L, clouds)
    shares = as_weights(weights, "weights", len(given))
    tol, max_iterations = as_number(tol, "tol"), as_count(max_iterations, "max_iterations")
    if tol >= 1:
        raise ValueError(f"tol is {tol:g}; it is a fraction of the cost, so pass less than 1.")
    used = np.flatnonzero(shares)
    parts = [_Part(given[k], shares[k]) for k in used]
    start = None if initial is None else endpoints(L, initial, "initial", columns) + L._origin
    warn_of_stray_endpoints(L, **{f"clouds[{k}]": given[k] - L._origin for k in used})

    with warnings.catch_warnings():  # trouble on the way matters only if it lasts to the end
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", OutlierWarning)
        points = _running_mean(L, _best_order(L, parts, n_jobs), n_jobs) if start is None else start
        ties, settled = _tie(L, points, parts, n_jobs), False
        history = [ties.cost]
        while not settled and len(history) <= max_iterations:
            moved = _move(L, points, ties, tol, n_jobs)
            renewed = _tie(L, moved, parts, n_jobs)
            settled = ties.cost - renewed.cost <= tol * abs(ties.cost)
            if renewed.cost < ties.cost:
                points, ties = moved, renewed
            history.append(ties.cost)
    if not ties.converged:
        warn(
            "A transport from the barycenter to a cloud missed its tolerance, so the cost may be "
            "too high. Smooth or widen the density, lower alpha, or pass other points as initial."
        )
    if not settled:
        warn(
            f"The barycenter's cost was still falling after max_iterations={max_iterations}; "
            "raise it, or pass the result's points as initial."
        )
    return Barycenter(points, ties.cost, np.array(history), settled and ties.converged)


def _best_order(L: BaseLagrangian, parts: list[_Part], n_jobs: int | None) -> list[_Part]:
    """Round a hole the order picks the local minimum, so rehearse with one point per cloud."""
    if len(parts) < 3:
        return sorted(parts, key=lambda part: -len(part.cloud))
    clouds, shares = [part.cloud for part in parts], np.array([part.share for part in parts])
    centres = np.array([X[np.linalg.norm(X - X.mean(axis=0), axis=1).argmin()] for X in clouds])
    # One order for each first cloud, which visits the others from near to far.
    orders = np.argsort(cost_matrix(L, centres, n_jobs=n_jobs), axis=1, kind="stable")
    fractions = shares[orders] / shares[orders].cumsum(axis=1)
    means, each = centres[orders[:, 0]], np.arange(len(parts))
    for turn in each[1:]:
        paths = geodesic(L, means, centres[orders[:, turn]], n_jobs=n_jobs)
        means = paths.path(fractions[:, turn])[each, each]
    costs = cost_matrix(L, means, centres, n_jobs=n_jobs) @ shares
    # Orders often end at the same place, and rounding should not choose between them.
    best = np.argmax(np.isclose(costs, costs.min(), rtol=1e-4, atol=0))
    return [parts[k] for k in orders[best]]


def _running_mean(L: BaseLagrangian, parts: list[_Part], n_jobs: int | None) -> Array:
    (first, so_far), *others = parts
    points = np.resize(first, (max(len(part.cloud) for part in parts), L.dim))
    for cloud, share in others:
        so_far += share
        targets = cloud[transport(L, points, cloud, n_jobs=n_jobs).matching]
        points = geodesic(L, points, targets, n_jobs=n_jobs).path(share / so_far)
    return points


def _tie(L: BaseLagrangian, points: Array, parts: list[_Part], n_jobs: int | None) -> _Ties:
    entries, cost, converged = [], 0.0, True
    for cloud, share in parts:
        result = transport(L, points, cloud, n_jobs=n_jobs)
        plan = result.plan.tocoo()
        entries.append((plan.row.astype(np.int64), cloud[plan.col], share * plan.data))
        cost, converged = cost + share * result.cost, converged and result.converged
    owner, target, mass = map(np.concatenate, zip(*entries, strict=True))
    return _Ties(owner, target, mass, float(cost), converged)


def _move(L: BaseLagrangian, points: Array, ties: _Ties, tol: float, n_jobs: int | None) -> Array:
    """With the plans fixed the points are independent: each runs its own BFGS."""
    n = len(points)

    def evaluate(at: Array, rows: Indices) -> tuple[Array, Array]:
        used = np.flatnonzero(np.isin(ties.owner, rows))
        solver = Solver(L, at - L._origin, ties.target - L._origin, n_jobs=n_jobs)
        slots = np.searchsorted(rows, ties.owner[used])
        paths, value, slope = solver.geodesics(slots, used), np.zeros(len(at)), np.zeros_like(at)
        np.add.at(value, slots, n * ties.mass[used] * paths.cost)
        np.add.at(slope, slots, n * ties.mass[used, None] * paths.grad_x)
        return value, slope

    points, rows, fraction = points.copy(), np.arange(n), np.ones(n)
    value, slope = evaluate(points, rows)
    reach = np.zeros(n)  # the distance to each point's farthest target
    np.maximum.at(reach, ties.owner, np.linalg.norm(ties.target - points[ties.owner], axis=1))
    hessian, enough = _inertia(L, points, reach), tol * np.abs(value).mean() / 10
    for _ in range(MOVES):
        step = -fraction[:, None] * np.linalg.solve(hessian, slope[..., None])[..., 0]
        rows = np.flatnonzero(-np.einsum("na,na->n", step, slope) > enough)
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
    if L._quadratic:
        return secant
    # Convexity vouches only for the diagonal, and only where L is defined at that speed.
    return np.where(secant > 0, secant, 1.0) * axes


def _shorten(L: BaseLagrangian, points: Array, step: Array, reach: Array) -> Array:
    """Cut steps that overshoot every target, leave L's domain or plunge into empty space."""
    length = np.linalg.norm(step, axis=1)
    step = step * np.where(reach > 0, np.minimum(reach / length, 1), 1)[:, None]
    v = step / np.linalg.norm(step, axis=1, keepdims=True) if L._quadratic else 0 * step
    with np.errstate(all="ignore"):
        limit = TRUST * L(v, points) if L._quadratic else np.inf
        for _ in range(50):
            safe = L(v, points + step) < limit
            if safe.all():
                break
            step[~safe] /= 2
    return step


def _bfgs(hessian: Array, step: Array, change: Array, better: Mask) -> Array:
    def outer_over(vector: Array) -> Array:
        return vector[:, :, None] * (vector / (vector * step).sum(axis=1, keepdims=True))[:, None]

    with np.errstate(all="ignore"):
        pushed = np.einsum("nab,nb->na", hessian, step)
        updated = hessian + outer_over(change) - outer_over(pushed)
        ratio = (change * step).sum(axis=1) / (pushed * step).sum(axis=1)
    # A curvature far from the one expected says nothing of the valley's shape; but on a slope
    # that does not flatten, the next step can be longer.
    bolder = hessian / np.where(better & (ratio <= 1e-2), 4, 1)[:, None, None]
    return np.where(((ratio > 1e-2) & (ratio < 1e2))[:, None, None], updated, bolder)
