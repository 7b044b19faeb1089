"""The penalty that tells a cloud of endpoints from a sample: Section 3 and the appendix."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, farthest_first
from ot_action._inputs.points import as_points
from ot_action._inputs.values import as_count, as_number, check_choice

__all__ = ["Penalty"]

Statistics = Literal["frozen", "recomputed"]

_CUTOFF = 1e-4  # singular values under this share of the largest are dropped
_STEP = 1e-6  # of the differences that give second derivatives, in radii of the sample
_NULL = 1e-10  # singular values under this share of the largest are rounding
_MATCHED = 1e-9  # correlations this small have no direction
_LEAST_GAP = 1e-30  # between squared singular values, which may tie


def radius(points: Array) -> float:
    """Root mean square distance from the centroid; exactly 0 if the points coincide."""
    return float(np.sqrt((points - points[0]).var(axis=0).sum()))


class Features:
    """Monomials of degree 1 and 2, then Gaussian bumps and their slopes. `sample` has unit size."""

    narrowest = 1e-4  # bump, in radii of the sample; near-duplicates would give it no width
    blur = 0.1  # in the same unit, where no bump gives a scale
    max_exponent = 100  # keeps clear of subnormal numbers, which are slow

    def __init__(self, sample: Array, n_kernels: int) -> None:
        self.first, self.second = np.triu_indices(sample.shape[1])
        middle = int(np.argmin(((sample - sample.mean(axis=0)) ** 2).sum(axis=1)))
        self.centres = sample[farthest_first(sample, n_kernels, middle)]
        self.widths = np.ones(len(self.centres))
        if len(self.centres) > 1:
            ranks = range(2, min(len(self.centres), 3) + 1)
            gaps = scipy.spatial.KDTree(self.centres).query(self.centres, ranks)[0]
            self.widths = np.maximum(gaps.mean(axis=1), self.narrowest)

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

    def blurred(self, sample: Array) -> Array:
        """Each point and its 2d neighbours along the axes, on which no feature can hide."""
        reach = np.full(len(sample), self.blur)
        if len(self.centres):
            reach = self.widths[scipy.spatial.KDTree(self.centres).query(sample)[1]] / 2
        eye = np.eye(sample.shape[1])
        pushes = np.vstack([0 * eye[0], eye, -eye])
        return (sample + reach[:, None] * pushes[:, None]).reshape(-1, len(eye))

    def _bumps(self, y: Array) -> tuple[Array, Array]:
        u = (y[:, :, None] - self.centres.T) / self.widths
        return u, np.exp(-np.minimum((u**2).sum(axis=1) / 2, self.max_exponent))


class _Fit(NamedTuple):
    """The penalty at one cloud. Its gradient at point i is ``pull[i]`` times the Jacobian there."""

    correlations: Array  # f^T Q
    whitening: Array  # Q is the centred features times this
    pull: Array


class _Model(NamedTuple):
    """The penalty near one cloud. Its Hessian is ``factor factor^T`` plus a block per point."""

    gradient: Array
    factor: Array
    blocks: Array
    change: Callable[[Array], Array]  # of the correlations, scaled so that `factor` is its slope


class Penalty:
    r"""Wang and Tabak's penalty :math:`R = \|f^\top Q\|^2` against a fixed sample.

    Pool m points with the n of the sample, and let f be 1/m on the former and -1/n on the
    latter. The features of the pool are centred, scaled by their Frobenius norm and made
    orthonormal by a truncated SVD, which gives Q. The penalty vanishes when each feature has the
    same mean on the points as on the sample.

    Parameters
    ----------
    sample : array_like, shape (n, d)
    n_kernels : int
        The features are the monomials of degree 1 and 2, which are the paper's, and this many
        Gaussian bumps with their slopes. The bumps sit on well separated points of the sample.
    statistics : {"frozen", "recomputed"}
        Take the means, the scale and the SVD once, from `reference`, or from the pool at each call.
    reference : array_like, shape (k, d), optional
        The points that fix the frozen statistics, and the rank of the recomputed ones. By
        default, a slightly blurred copy of the sample.

    Examples
    --------
    Quadratic features cannot tell clouds with the same mean and covariance apart.

    >>> from ot_action.paper.penalty import Penalty
    >>> penalty = Penalty([[-1], [1]])
    >>> print(penalty([[-(2**0.5)], [0], [0], [2**0.5]]) < 1e-20, penalty([[0], [2]]) > 0.1)
    True True
    """

    def __init__(
        self,
        sample: ArrayLike,
        n_kernels: int = 0,
        *,
        statistics: Statistics = "frozen",
        reference: ArrayLike | None = None,
    ) -> None:
        check_choice(statistics, "statistics", Statistics)
        self._frozen = statistics == "frozen"
        points, self._columns, _ = as_points(sample, "sample")
        fixed = points
        if reference is not None:
            fixed = as_points(reference, "reference", points.shape[1], self._columns).values
            if radius(fixed) == 0:
                raise ValueError("reference has no spread; pass at least two distinct points.")
        # Monomials of raw coordinates would lose the spread of a small, distant cloud.
        self._centre, self._radius = points.mean(axis=0), radius(points) or radius(fixed) or 1.0
        points = (points - self._centre) / self._radius
        self._features = Features(points, as_count(n_kernels, "n_kernels", least=0))
        self._sample = self._features(points)
        self._means = self._sample.mean(axis=0)
        fixed = self._features.blurred(points) if reference is None else self._standard(fixed)
        _, S, Vt, norm = _decompose(self._features(fixed))
        self._rank = int((_CUTOFF * S[0] < S).sum())
        self._whitening = Vt[: self._rank].T / (S[: self._rank] * norm)
        self._reference_size = len(fixed)

    def __repr__(self) -> str:
        statistics = "frozen" if self._frozen else "recomputed"
        return f"Penalty({len(self._sample)} points, rank {self._rank}, {statistics})"

    def __call__(self, points: ArrayLike) -> float:
        """The penalty of `points`, of shape ``(m, d)``."""
        return float((self._fit(self._standard(points)).correlations ** 2).sum())

    def gradient(self, points: ArrayLike) -> Array:
        """The exact gradient in each of the `points`, ``(m, d)``, under either statistics."""
        y = self._standard(points, shown=True)
        return _contract(self._features.jacobian(y), self._fit(y).pull) / self._radius

    def weight(self, points: ArrayLike, momenta: ArrayLike, sigma: float) -> float:
        r"""The appendix's :math:`\lambda = \|p\| / (2 \sigma_* \|\nabla \sqrt{R}\|)`.

        Parameters
        ----------
        points : array_like, shape (m, d)
            Where to take the gradient. At R = 0 it has no direction, and the rule is applied to
            the mismatch that a small step along `momenta` would open.
        momenta : array_like, shape (m, d)
            The gradient p of the action in `points`.
        sigma : float
            The value :math:`\sigma_*` of :math:`\sqrt{R}` at which the two forces are to balance.
        """
        y = self._standard(points)
        p = as_points(momenta, "momenta", y.shape[1], self._columns).values
        sigma = as_number(sigma, "sigma")
        if p.shape != y.shape:
            raise ValueError(f"momenta has {len(p)} rows; pass one for each of {len(y)} points.")
        if not p.any():
            return 0.0
        largest, fit = np.abs(p).max(), self._fit(y)
        if np.linalg.norm(fit.correlations) < _MATCHED:
            y = y - _STEP * p / largest
            fit = self._fit(y)
        slope = np.linalg.norm(_contract(self._features.jacobian(y), fit.pull)) / self._radius
        if slope == 0:  # the features cannot see this push
            return 0.0
        force = largest * np.linalg.norm(p / largest)
        return float(force * np.linalg.norm(fit.correlations) / (sigma * slope))

    def _standard(self, points: ArrayLike, *, shown: bool = False) -> Array:
        rows = as_points(points, "points", len(self._centre), self._columns, shown=shown).values
        return (rows - self._centre) / self._radius

    def _rows(self, m: int) -> int:
        """The number of points on which Q is orthonormal; R is inversely proportional to it."""
        return self._reference_size if self._frozen else m + len(self._sample)

    def _fit(self, y: Array) -> _Fit:
        G, m, n = self._features(y), len(y), len(self._sample)
        if self._frozen:  # f sums to zero, so the means drop out
            correlations = (G.mean(axis=0) - self._means) @ self._whitening
            return _Fit(correlations, self._whitening, 2 / m * self._whitening @ correlations)
        U, S, Vt, norm = _decompose(np.vstack([G, self._sample]))
        k = min(self._rank, int((_NULL * S[0] < S).sum()))
        f = np.repeat([1 / m, -1 / n], [m, n])
        c, whitening = f @ U, Vt[:k].T / (S[:k] * norm)
        # R is the squared projection of f on the k leading singular vectors. These turn towards
        # the complement of U, and towards the dropped vectors at a rate set by the spectral gap.
        pull = np.outer((f - U @ c)[:m], whitening @ c[:k])
        turn = np.outer(c[k:], c[:k]) / np.maximum(S[:k] ** 2 - S[k:, None] ** 2, _LEAST_GAP) / norm
        pull += U[:m, k:] @ (turn * S[:k]) @ Vt[:k] + U[:m, :k] @ (turn.T * S[k:]) @ Vt[k:]
        return _Fit(c[:k], whitening, 2 * pull)

    def _model(self, points: Array) -> _Model:
        y = self._standard(points)
        fit, jacobian = self._fit(y), self._features.jacobian(y)
        gradient = _contract(jacobian, fit.pull)
        ahead = [self._features.jacobian(y + push) for push in _STEP * np.eye(y.shape[1])]
        blocks = np.stack([_contract(moved, fit.pull) - gradient for moved in ahead], axis=1)
        factor = (jacobian.reshape(y.size, -1) @ fit.whitening).reshape(*y.shape, -1)
        size, means = self._radius, self._features(y).mean(axis=0)

        def change(moved: Array) -> Array:
            features = self._features(self._standard(moved))
            return 2**0.5 * (features.mean(axis=0) - means) @ fit.whitening

        factor *= 2**0.5 / (len(y) * size)
        return _Model(gradient / size, factor, blocks / (_STEP * size**2), change)


def _decompose(G: Array) -> tuple[Array, Array, Array, float]:
    """The SVD of the centred features over their Frobenius norm, and that norm."""
    centred = G - G.mean(axis=0)
    norm = float(np.linalg.norm(centred)) or 1.0
    U, S, Vt = np.linalg.svd(centred / norm, full_matrices=False)
    return U, S, Vt, norm


def _contract(jacobian: Array, pull: Array) -> Array:
    return (jacobian @ pull[..., None])[..., 0]
