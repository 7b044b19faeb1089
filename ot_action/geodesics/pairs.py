"""`geodesic` and `cost_matrix`: check the input, then call the solver."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array
from ot_action._core.progress import shows_progress
from ot_action._core.workers import keeps_to_n_jobs
from ot_action._inputs.points import Points, as_clouds, as_locations
from ot_action._inputs.values import MAX_MEMORY, Columns, check_memory
from ot_action.geodesics.result import Geodesic
from ot_action.geodesics.solver import MAX_ORDER, Solver
from ot_action.lagrangians.base import BaseLagrangian, check_lagrangian, tolerance_for
from ot_action.lagrangians.outliers import check_endpoints, warn_of_stray_endpoints

PATH_BYTES = 1200.0  # for each coordinate of a stored path, and its clock: some sixteen pieces


@shows_progress
@keeps_to_n_jobs
def geodesic(
    L: BaseLagrangian,
    x: ArrayLike,
    y: ArrayLike,
    *,
    tol: float | None = None,
    initial: ArrayLike | None = None,
    max_order: int = MAX_ORDER,
    n_jobs: int | None = -1,
    max_memory: float = MAX_MEMORY,
) -> Geodesic:
    r"""The path of least action from `x` to `y`.

    .. math:: c(x, y) = \min_{w(0) = x,\ w(1) = y} \int_0^1 L(\dot w, w)\, dt

    A graph search proposes routes, Newton's method refines those that nearly tie, and the
    cheapest wins.

    Parameters
    ----------
    L : DensityLagrangian, MetricLagrangian or Lagrangian
    x, y : array_like, shape (d,) or (n, d)
        One pair, or n pairs row by row. A single point is paired with every row of the other.
    tol : float, optional
        Relative error allowed in the cost: by default 1e-6, or 1e-3 under a geometry from
        `fit_geometry`. If the terms of a `Lagrangian` cancel to under a thousandth of their size,
        the error is relative to that thousandth.
    initial : array_like, shape (k, d) or (n, k, d), optional
        Points along a route to refine, in place of the search.
    max_order : int
        The most polynomial degree to spend on one path, summed over its pieces.
    n_jobs : int or None
        Workers, as in joblib: -1 is all cores; None is one, or what ``parallel_config`` says.
    max_memory : float
        Refuse a request that would need more bytes than this.

    Returns
    -------
    Geodesic

    Warns
    -----
    ConvergenceWarning
        If a pair misses `tol`; it names the cause. The other pairs are unaffected. A cost too
        large for float64 is infinite, one too small is zero, and neither has converged. If
        that is so of every pair, the call raises `ValueError`.
    OutlierWarning
        If an endpoint is far outside a `KernelDensity`.

    Examples
    --------
    Half way through a quarter turn, the path is still on the ring.

    >>> L = ota.DensityLagrangian(ota.Ring(0.1))
    >>> result = ota.geodesic(L, [1, 0], [0, 1])
    >>> print(f"{result.cost:.3f}", result.converged, result.path(0.5).round(2))
    1.890 True [0.69 0.69]
    """
    starts, ends = as_endpoints(L, {"x": x, "y": y})
    X, Y, columns = starts.values - L._origin, ends.values - L._origin, starts.columns
    n = max(len(X), len(Y))
    if len(X) != len(Y) and min(len(X), len(Y)) > 1:
        raise ValueError(
            f"x has {len(X)} rows and y has {len(Y)}; pass one row of y for each row of x, or "
            "use cost_matrix for all pairs."
        )
    check_memory(n * path_bytes(L), max_memory, f"geodesic for {n} pairs")
    warn_of_stray_endpoints(L, x=X, y=Y)
    X, Y = np.broadcast_to(X, (n, L.dim)), np.broadcast_to(Y, (n, L.dim))
    rows, route = np.arange(n), None if initial is None else _as_routes(L, initial, n, columns)
    solver = Solver(L, X, Y, tolerance_for(L, tol), n_jobs, max_order, route)
    result = replace(solver.geodesics(rows, rows), _columns=columns)
    solver.report()
    if n > 1 or max(np.ndim(x), np.ndim(y)) > 1:
        return result
    scalars = {
        name: getattr(result, name).item() for name in ("cost", "error", "converged", "order")
    }
    return replace(result, grad_x=result.grad_x[0], grad_y=result.grad_y[0], **scalars)


@shows_progress
@keeps_to_n_jobs
def cost_matrix(
    L: BaseLagrangian,
    X: ArrayLike,
    Y: ArrayLike | None = None,
    *,
    tol: float | None = None,
    n_jobs: int | None = -1,
    max_memory: float = MAX_MEMORY,
) -> Array:
    """The least action from every row of `X` to every row of `Y`.

    Parameters
    ----------
    L : DensityLagrangian, MetricLagrangian or Lagrangian
    X : array_like, shape (n, d)
    Y : array_like, shape (m, d), optional
        `X` by default.
    tol, n_jobs, max_memory
        As in `geodesic`.

    Returns
    -------
    ndarray, shape (n, m)
        Costs. For the first two kinds of `L`, their square roots are distances.

    Warns
    -----
    ConvergenceWarning, OutlierWarning
        As in `geodesic`.

    Examples
    --------
    With ``alpha=0``, the cost is half the squared distance.

    >>> L = ota.DensityLagrangian(ota.Ring(0.1), alpha=0)
    >>> ota.cost_matrix(L, [[0, 0], [1, 0]], [[1, 0], [0, 2]]).round(3)
    array([[0.5, 2. ],
           [0. , 2.5]])
    """
    clouds = as_endpoints(L, {"X": X} if Y is None else {"X": X, "Y": Y}, shown=False)
    source, target = clouds[0].values - L._origin, clouds[-1].values - L._origin
    n, m = len(source), len(target)
    check_memory(8.0 * n * m, max_memory, f"a {n} by {m} cost matrix")
    warn_of_stray_endpoints(L, X=source, **({} if Y is None else {"Y": target}))
    solver = Solver(L, source, target, tolerance_for(L, tol), n_jobs)
    matrix = solver.matrix(symmetric=Y is None and L._symmetric)
    solver.report()
    return matrix


def as_endpoints(L: BaseLagrangian, tables: dict[str, Any], *, shown: bool = True) -> list[Points]:
    """Arguments by name, read as by `as_clouds`, whose points paths of `L` can reach."""
    check_lagrangian(L)
    clouds = as_clouds(tables, L.dim, L._columns, shown=shown)
    for name, cloud in zip(tables, clouds, strict=True):
        check_endpoints(L, cloud.values - L._origin, name)
    return clouds


def path_bytes(L: BaseLagrangian) -> float:
    """Memory to allow for one stored path."""
    return PATH_BYTES * (L.dim + 1)


def _as_routes(L: BaseLagrangian, initial: Any, n: int, columns: Columns) -> Array:
    routes = as_locations(initial, "initial", L.dim, columns)
    if routes.ndim != 2 and routes.shape[:-2] != (n,):
        raise ValueError(
            f"initial has shape {routes.shape}; pass points along one route, (k, {L.dim}), or "
            f"along one for each pair, ({n}, k, {L.dim})."
        )
    return np.broadcast_to(routes - L._origin, (n, *routes.shape[-2:]))
