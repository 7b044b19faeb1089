"""Transport costs between clouds, and clusters of clouds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, Indices
from ot_action._core.workers import keeps_to_n_jobs
from ot_action._inputs.points import listed
from ot_action._inputs.values import as_count, as_tolerance, check_choice
from ot_action.geodesics.pairs import as_endpoints
from ot_action.lagrangians.base import BaseLagrangian, check_lagrangian
from ot_action.paper.penalized import penalized_transport
from ot_action.transports.exact import transport

Method = Literal["exact", "penalized"]


@dataclass(frozen=True, eq=False, repr=False)
class Clustering:
    """Groups of clouds, as returned by `cluster`.

    Attributes
    ----------
    labels : ndarray of int
        Each cloud's group, numbered from 0 in order of first appearance.
    linkage : ndarray
        The whole tree in SciPy's format, ready for ``scipy.cluster.hierarchy.dendrogram``.
    distances : ndarray
        The result of `distance_matrix`.
    """

    labels: Indices
    linkage: Array
    distances: Array

    def __repr__(self) -> str:
        sizes = np.bincount(self.labels).tolist()
        return f"Clustering({len(self.labels)} clouds in groups of sizes {sizes})"


@keeps_to_n_jobs
def distance_matrix(
    L: BaseLagrangian,
    clouds: Sequence[ArrayLike],
    *,
    method: Method = "exact",
    tol: float | None = None,
    n_jobs: int | None = -1,
) -> Array:
    """The transport cost from every cloud to every other.

    Parameters
    ----------
    L : DensityLagrangian, MetricLagrangian or Lagrangian
    clouds : list of array_like, each of shape (n_k, d)
    method : {"exact", "penalized"}
        Use `transport` or `penalized_transport`.
    tol : float, optional
        Passed to that function. By default, its own.
    n_jobs : int or None
        As in `geodesic`.

    Returns
    -------
    ndarray, shape (len(clouds), len(clouds))
        Costs, not their square roots. For the first two kinds of `L` the matrix is symmetric
        with a zero diagonal; for a `Lagrangian` every entry is solved.

    Examples
    --------
    >>> L = ota.DensityLagrangian(ota.Gaussian([0], 1), alpha=0)
    >>> ota.distance_matrix(L, [[0, 1], [2, 3]]).round(3)
    array([[0., 2.],
           [2., 0.]])
    """
    points = _read(L, clouds)
    check_choice(method, "method", Method)
    solve = transport if method == "exact" else penalized_transport
    options: dict[str, Any] = {"n_jobs": n_jobs} | (
        {} if tol is None else {"tol": as_tolerance(tol)}
    )
    costs = np.zeros((len(points), len(points)))
    for g, h in np.ndindex(costs.shape):
        if L._symmetric and g >= h:
            costs[g, h] = costs[h, g]
        else:
            costs[g, h] = solve(L, points[g], points[h], **options).cost
    return costs


@keeps_to_n_jobs
def cluster(
    L: BaseLagrangian,
    clouds: Sequence[ArrayLike],
    n_clusters: int,
    *,
    method: Method = "exact",
    tol: float | None = None,
    n_jobs: int | None = -1,
) -> Clustering:
    """Group clouds by average linkage on their transport costs, as Wang and Tabak do.

    Costs that differ by direction are averaged.

    Parameters
    ----------
    L, clouds, method, tol, n_jobs
        As in `distance_matrix`.
    n_clusters : int
        The number of groups.

    Returns
    -------
    Clustering

    Examples
    --------
    >>> L = ota.DensityLagrangian(ota.Gaussian([0], 4))
    >>> ota.cluster(L, [[-2, -1], [1, 2], [-2, -1.5], [1, 2.5]], 2).labels
    array([0, 1, 0, 1])
    """
    points = _read(L, clouds)
    if as_count(n_clusters, "n_clusters") > len(points):
        raise ValueError(f"n_clusters is {n_clusters}; it cannot exceed the {len(points)} clouds.")
    distances = distance_matrix(L, points, method=method, tol=tol, n_jobs=n_jobs)
    if len(points) == 1:
        return Clustering(np.zeros(1, dtype=np.int64), np.empty((0, 4)), distances)
    between = (distances + distances.T)[np.triu_indices(len(points), 1)] / 2
    if between.min() < 0:
        raise ValueError(
            f"L gives negative costs, down to {between.min():.3g}, which cannot be linked; add a "
            "constant to the Lagrangian."
        )
    linkage = scipy.cluster.hierarchy.linkage(between, "average")
    labels = scipy.cluster.hierarchy.cut_tree(linkage, n_clusters).ravel().astype(np.int64)
    return Clustering(labels, linkage, distances)


def _read(L: BaseLagrangian, clouds: Any) -> list[Any]:
    check_lagrangian(L)
    return as_endpoints(L, listed(clouds, L.dim), shown=False)
