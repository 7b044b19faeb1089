"""A density estimated from samples."""

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ot_action._arrays import Array
from ot_action._checks import as_number, as_points, as_weights, columns_of
from ot_action.densities.mixture import GaussianMixture

PROBES = 5000  # samples whose neighbours are searched: plenty for one quantile
COVERED = 0.9  # share of the samples that must reach their neighbours; the rest may be strays
REACH = 3  # bandwidths, within which a kernel still counts


class KernelDensity(GaussianMixture):
    """A Gaussian kernel density estimate.

    Parameters
    ----------
    points : array_like or data frame, shape (n, d)
        The samples. Later data frames are aligned with this one's column names.
    bandwidth : float, optional
        The kernel's standard deviation, in the units of `points`. The default suits paths:
        it is a fixed part of the distance within which nine points in ten find their
        ``sqrt(n)`` nearest neighbours, so it follows the width of the data's filaments and not
        the size of the holes between them.
    weights : array_like, shape (n,), optional
        Non-negative, and normalised for you. Equal by default.

    Examples
    --------
    >>> rho = ota.KernelDensity([[-1.0], [1.0]], bandwidth=1)
    >>> print(f"{np.exp(rho.log_density([0.0])):.4f}")
    0.2420
    """

    _smoothing = "widen the bandwidth"

    def __init__(
        self, points: ArrayLike, bandwidth: float | None = None, weights: ArrayLike | None = None
    ) -> None:
        self._columns = columns_of(points)
        samples = as_points(points, "points")
        masses = as_weights(weights, "weights", len(samples))
        if bandwidth is None:
            bandwidth = _path_bandwidth(samples, masses)
        self._bandwidth = as_number(bandwidth, "bandwidth")
        self._set_up(samples, self._bandwidth**2 * np.eye(samples.shape[1])[None], masses)

    @property
    def bandwidth(self) -> float:
        """The kernel's standard deviation."""
        return self._bandwidth

    def __repr__(self) -> str:
        size = f"{len(self.means)} points, dim={self.dim}"
        return f"KernelDensity({size}, bandwidth={self.bandwidth:.4g})"


def _path_bandwidth(points: Array, weights: Array) -> float:
    # Repeated rows are one place with more weight; sorting them also removes the rows' order.
    places, which = np.unique(points[weights > 0], axis=0, return_inverse=True)
    masses = np.bincount(which.ravel(), weights[weights > 0])
    if len(places) < 2:
        raise ValueError("points has one distinct point, which gives no scale; pass a bandwidth.")
    stride = math.ceil(len(places) / PROBES)
    rank = min(round(math.sqrt(len(places))), len(places) - 1)
    reach = scipy.spatial.KDTree(places).query(places[::stride], [rank + 1])[0][:, 0]
    return (
        float(np.quantile(reach, COVERED, weights=masses[::stride], method="inverted_cdf")) / REACH
    )
