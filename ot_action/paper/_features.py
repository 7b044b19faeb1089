"""The functions whose means the penalty compares."""

import numpy as np
import scipy

from ot_action._arrays import Array, farthest_first

NARROWEST = 1e-4  # bump, in radii of the sample; near-duplicates would give it no width
BLUR = 0.1  # in the same unit, where no bump gives a scale
MAX_EXPONENT = 100  # keeps clear of subnormal numbers, which are slow


def radius(points: Array) -> float:
    """Root mean square distance from the centroid; exactly 0 if the points coincide."""
    return float(np.sqrt((points - points[0]).var(axis=0).sum()))


class Features:
    """Monomials of degree 1 and 2, then Gaussian bumps and their slopes. `sample` has unit size."""

    def __init__(self, sample: Array, n_kernels: int) -> None:
        self.first, self.second = np.triu_indices(sample.shape[1])
        middle = int(np.argmin(((sample - sample.mean(axis=0)) ** 2).sum(axis=1)))
        self.centres = sample[farthest_first(sample, n_kernels, middle)]
        self.widths = np.ones(len(self.centres))
        if len(self.centres) > 1:
            ranks = range(2, min(len(self.centres), 3) + 1)
            gaps = scipy.spatial.KDTree(self.centres).query(self.centres, ranks)[0]
            self.widths = np.maximum(gaps.mean(axis=1), NARROWEST)

    def __call__(self, y: Array) -> Array:
        """One row for each point, ``(n, k)``."""
        u, bump = self._bumps(y)
        products = y[:, self.first] * y[:, self.second]
        return np.hstack([y, products, bump, (u * bump[:, None]).reshape(len(y), -1)])

    def jacobian(self, y: Array) -> Array:
        """The derivative of each row in its own point, ``(n, d, k)``."""
        (n, dim), (u, bump) = y.shape, self._bumps(y)
        eye, rate = np.eye(dim), (bump / self.widths)[:, None]
        linear = np.broadcast_to(eye, (n, dim, dim))
        products = eye[:, self.first] * y[:, None, self.second]
        products += eye[:, self.second] * y[:, None, self.first]
        slopes = (eye[:, :, None] - u[:, :, None] * u[:, None]) * rate[:, None]
        return np.concatenate([linear, products, -u * rate, slopes.reshape(n, dim, -1)], axis=2)

    def blur(self, sample: Array) -> Array:
        """Each point and its 2d neighbours along the axes, on which no feature can hide."""
        reach = np.full(len(sample), BLUR)
        if len(self.centres):
            reach = self.widths[scipy.spatial.KDTree(self.centres).query(sample)[1]] / 2
        eye = np.eye(sample.shape[1])
        pushes = np.vstack([0 * eye[0], eye, -eye])
        return (sample + reach[:, None] * pushes[:, None]).reshape(-1, len(eye))

    def _bumps(self, y: Array) -> tuple[Array, Array]:
        u = (y[:, :, None] - self.centres.T) / self.widths
        return u, np.exp(-np.minimum((u**2).sum(axis=1) / 2, MAX_EXPONENT))
