"""A density estimated from samples."""

import copy
import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ot_action._arrays import Mask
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
        total = f", times 10^{self._log_total / math.log(10):.0f}" if self._log_total else ""
        return f"KernelDensity({size}, bandwidth={self.bandwidth:.4g}{total})"

    @property
    def _log_peak(self) -> float:
        """Of a kernel that had all the weight."""
        return self._log_total - self.dim * math.log(self.bandwidth * math.sqrt(math.tau))

    def _with_total(self, log_total: float) -> Self:
        """A multiple of this density, whose integral has the given logarithm."""
        if log_total == self._log_total:
            return self
        multiple = copy.copy(self)
        multiple._log_total = log_total
        multiple._set_up(self.means, self._covariances, self.weights)
        return multiple

    def _among(self, kept: Mask) -> "KernelDensity":
        """The same estimate from some of its samples."""
        part = KernelDensity(self.means[kept], self.bandwidth, self.weights[kept])
        part._columns = self._columns
        return part._with_total(self._log_total)
