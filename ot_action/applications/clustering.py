"""Transport costs between clouds, and clusters of clouds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ot_action._arrays import Array, Indices
from ot_action._checks import as_count
from ot_action.applications._clouds import as_clouds
from ot_action.lagrangians.base import BaseLagrangian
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


def distance_matrix(
    L: BaseLagrangian,
    clouds: Sequence[ArrayLike],
    *,
    method: Method = "exact",
    n_jobs: int | None = -1,
) -> Array:
    """The transport cost from every cloud to every other.

    Parameters
    ----------
    L : DensityLagrangian, MetricLagrangian or Lagrangian
    clouds : list of array_like, each of shape (n_k, d)
    method : {"exact", "penalized"}
        Use `transport` or `penalized_transport`.
    n_jobs : int or None
        As in `geodesic`.

    Returns
    -------
    ndarray, shape (len(clouds), len(clouds))
        Costs, not their square roots. For the first two kinds of `L` the matrix is symmetric
        with a zero diagonal; for a `Lagrangian` every entry is solved.
    """
    points, _ = as_clouds(L, clouds)
    if method not in ("exact", "penalized"):
        raise ValueError(f"method is {method!r}; pass 'exact' or 'penalized'.")
    costs = np.zeros((len(points), len(points)))
    for g, h in np.ndindex(costs.shape):
        if L._quadratic and g >= h:
            costs[g, h] = costs[h, g]
        elif method == "exact":
            costs[g, h] = transport(L, points[g], points[h], n_jobs=n_jobs).cost
        else:
            costs[g, h] = penalized_transport(L, points[g], points[h]).cost
    return costs


def cluster(
    L: BaseLagrangian,
    clouds: Sequence[ArrayLike],
    n_clusters: int,
    *,
    method: Method = "exact",
    n_jobs: int | None = -1,
) -> Clustering:
    """Group clouds by average linkage on their transport costs, as Wang and Tabak do.

    Parameters
    ----------
    L, clouds, method, n_jobs
        As in `distance_matrix`. Costs that differ by direction are averaged.
    n_clusters : int
        The number of groups.

    Returns
    -------
    Clustering
    """
    points, _ = as_clouds(L, clouds)
    if as_count(n_clusters, "n_clusters") > len(points):
        raise ValueError(f"n_clusters is {n_clusters}; it cannot exceed the {len(points)} clouds.")
    distances = distance_matrix(L, points, method=method, n_jobs=n_jobs)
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
