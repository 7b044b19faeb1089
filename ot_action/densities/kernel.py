"""A density estimated from samples."""

import numpy as np
from numpy.typing import ArrayLike

from ot_action._checks import as_number, as_points, as_weights, columns_of
from ot_action.densities._bandwidth import default_bandwidth
from ot_action.densities.mixture import GaussianMixture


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
        the size of the holes between them. Rows that repeat with jitter count as one place,
        and a track that mostly stands still gets the bandwidth of its moving part.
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
            bandwidth = default_bandwidth(samples, masses)
        self._bandwidth = as_number(bandwidth, "bandwidth")
        self._set_up(samples, self._bandwidth**2 * np.eye(samples.shape[1])[None], masses)

    @property
    def bandwidth(self) -> float:
        """The kernel's standard deviation."""
        return self._bandwidth

    def __repr__(self) -> str:
        size = f"{len(self.means)} points, dim={self.dim}"
        return f"KernelDensity({size}, bandwidth={self.bandwidth:.4g})"
