"""A density estimated from samples."""

import copy
import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ot_action._arrays import Array, Mask
from ot_action._inputs.options import as_number
from ot_action._inputs.points import as_masses, as_points, check_fill_values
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
        Either is a guess, and gets a warning that gives the alternative.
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
        samples = as_points(points, "points")
        masses, _ = samples.masses(weights, "weights")
        width = None if bandwidth is None else as_number(bandwidth, "bandwidth")
        check_fill_values(samples.values, masses, "points", width)
        self._bandwidth = width or as_number(default_bandwidth(samples.values, masses), "bandwidth")
        self._columns, kernel = samples.columns, np.eye(samples.values.shape[1])[None]
        self._set_up(samples.values, self._bandwidth**2 * kernel, masses)

    @property
    def bandwidth(self) -> float:
        """The kernel's standard deviation."""
        return self._bandwidth

    def __repr__(self) -> str:
        size = f"{len(self.means)} points, dim={self.dim}"
        power = self._log_total / math.log(10)
        factor = f"10^{power:.0f}" if abs(power) > 3 else f"{10**power:.3g}"
        total = f", times {factor}" if power else ""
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
        return self._of(self.means[kept], self.weights[kept], self.bandwidth)

    def _of(self, points: Array, weights: Array, bandwidth: float) -> "KernelDensity":
        """An estimate with the same columns and total, from checked samples."""
        other, (masses, _) = copy.copy(self), as_masses(weights, "weights", len(points))
        other._bandwidth = bandwidth
        other._set_up(points, bandwidth**2 * np.eye(self.dim)[None], masses)
        return other
