"""Moving a barycenter's points downhill while its plans are held."""

from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Mask
from ot_action.geodesics.solver import Solver
from ot_action.lagrangians.base import BaseLagrangian, QuadraticLagrangian

MOVES = 25  # trial steps between two transports; by then the plans are out of date
WORTHWHILE = 0.1  # of the least relative gain of an iteration, which one step must promise
TRUST = 20.0  # the most that the metric may grow over one step
HALVINGS = 50  # of a step, after which it is lost to rounding
EXPECTED = 1e2  # a curvature further than this factor from the model's says nothing of the valley
BOLDER = 4  # factor on the next step, along a slope that does not flatten


class Ties(NamedTuple):
    """The entries of all the plans: point `owner` sends `mass` to `target`."""

    owner: Indices
    target: Array
    mass: Array
    cost: float
    converged: bool


def move(
    L: BaseLagrangian, points: Array, ties: Ties, least_gain: float, tol: float, n_jobs: int | None
) -> Array:
    """With the plans fixed the points are independent: each runs its own BFGS."""
    n = len(points)

    def evaluate(at: Array, rows: Indices) -> tuple[Array, Array]:
        used = np.flatnonzero(np.isin(ties.owner, rows))
        solver = Solver(L, at - L._origin, ties.target - L._origin, tol, n_jobs)
        slots = np.searchsorted(rows, ties.owner[used])
        paths, value, slope = solver.geodesics(slots, used), np.zeros(len(at)), np.zeros_like(at)
        np.add.at(value, slots, n * ties.mass[used] * paths.cost)
        np.add.at(slope, slots, n * ties.mass[used, None] * paths.grad_x)
        return value, slope

    points, rows, fraction = points.copy(), np.arange(n), np.ones(n)
    value, slope = evaluate(points, rows)
    reach = np.zeros(n)  # the distance to each point's farthest target
    np.maximum.at(reach, ties.owner, np.linalg.norm(ties.target - points[ties.owner], axis=1))
    hessian, enough = _inertia(L, points, reach), WORTHWHILE * least_gain * np.abs(value).mean()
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
    if isinstance(L, QuadraticLagrangian):
        return secant
    # Convexity vouches only for the diagonal, and only where L is defined at that speed.
    return np.where(secant > 0, secant, 1.0) * axes


def _shorten(L: BaseLagrangian, points: Array, step: Array, reach: Array) -> Array:
    """Cut steps that overshoot every target, leave L's domain or plunge into empty space."""
    length = np.linalg.norm(step, axis=1)
    step = step * np.where(reach > 0, np.minimum(reach / length, 1), 1)[:, None]
    has_metric = isinstance(L, QuadraticLagrangian)
    v = step / np.linalg.norm(step, axis=1, keepdims=True) if has_metric else 0 * step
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
        return vector[:, :, None] * (vector / (vector * step).sum(axis=1, keepdims=True))[:, None]

    with np.errstate(all="ignore"):
        pushed = np.einsum("nab,nb->na", hessian, step)
        updated = hessian + outer_over(change) - outer_over(pushed)
        ratio = (change * step).sum(axis=1) / (pushed * step).sum(axis=1)
    bolder = hessian / np.where(better & (ratio <= 1 / EXPECTED), BOLDER, 1)[:, None, None]
    return np.where(((ratio > 1 / EXPECTED) & (ratio < EXPECTED))[:, None, None], updated, bolder)
