"""Gaussians and their mixtures."""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, Indices, Mask, fair_order, frozen
from ot_action._core.compilation import compiled_sums
from ot_action._inputs.points import as_points, as_table, check_fill_values
from ot_action._inputs.values import as_count, as_floats, as_text, row_labels, row_names
from ot_action.densities._cells import NEGLIGIBLE
from ot_action.densities._products import SINGLE, KernelSum
from ot_action.densities._student import StudentSum
from ot_action.densities.base import BaseDensity, LogJet, Seed, Skeleton

MAX_TRACED = 500  # components; more than this outline their support by their means alone
AXIS_STEPS = np.linspace(-3, 3, 25)  # in standard deviations, to where a component has faded
ASYMMETRY = 1e-6  # of a correlation, which single precision may leave
SINGULAR = 1e-14  # an eigenvalue of the correlations under this is rounding


class GaussianMixture(BaseDensity):
    """A mixture of k Gaussians.

    Parameters
    ----------
    means : array_like, shape (k, d)
    covariances : array_like
        One variance for all components, or one variance ``(k,)``, one diagonal ``(k, d)`` or
        one matrix ``(k, d, d)`` for each.
    weights : array_like, shape (k,), optional
        Non-negative, and normalised for you. Equal by default.

    Attributes
    ----------
    means : ndarray, shape (k, d)
    weights : ndarray, shape (k,)
    dim : int
    """

    _log_total = 0.0  # of its integral, which is 1 unless float64 could not then hold its values

    def __init__(
        self, means: ArrayLike, covariances: ArrayLike, weights: ArrayLike | None = None
    ) -> None:
        centres = as_points(means, "means")
        spread = as_table(covariances, "covariances", centres.names, as_text(centres.columns))
        matrices = as_covariances(spread, "covariances", *centres.values.shape)
        self._columns, (masses, _) = centres.columns, centres.masses(weights, "weights")
        check_fill_values(centres.values, masses, "means", math.sqrt(matrices.max()))
        self._set_up(centres.values, matrices, masses)

    def _set_up(self, means: Array, covariances: Array, weights: Array) -> None:
        """`covariances` has one matrix for each component, or one for all."""
        self.means, self.weights, self.dim = frozen(means), frozen(weights), means.shape[1]
        shared = bool((covariances == covariances[0]).all())
        self._covariances = frozen(covariances[:1] if shared else covariances)
        # All that is private has the components in an order of their own, which the user's cannot
        # change. It decides which of them a subsample keeps, and so which routes are seen.
        rows = fair_order(np.column_stack([means, weights])[weights > 0])
        self._rows = rows = np.flatnonzero(weights)[rows]
        self._masses = weights[rows]
        self._origin = self._masses @ means[rows]
        self._centres = means[rows] - self._origin
        self._roots = np.linalg.cholesky(covariances[:1] if shared else covariances[rows])
        self._whiten = np.linalg.inv(self._roots)
        self._precisions = self._whiten.swapaxes(1, 2) @ self._whiten
        volumes = np.log(np.diagonal(self._roots, axis1=1, axis2=2)).sum(axis=1)
        self._log_heights = np.log(self._masses) - volumes - self.dim * math.log(math.tau) / 2
        self._log_heights += self._log_total
        self._isotropic = bool((self._roots == self._roots[:, :1, :1] * np.eye(self.dim)).all())
        whitened = self._centres @ self._whiten[0].T
        self._sum = self._sum_over(whitened) if shared else None
        self._terms = self._sum.terms if self._sum else len(self._centres)

    def _sum_over(self, whitened: Array) -> KernelSum | StudentSum:
        return KernelSum(whitened, self._log_heights)

    @property
    def covariances(self) -> Array:
        """One matrix for each component, ``(k, d, d)``."""
        return np.broadcast_to(self._covariances, (len(self.means), self.dim, self.dim))

    def __repr__(self) -> str:
        return f"GaussianMixture({len(self.means)} components, dim={self.dim})"

    def sample(self, n: int, rng: Seed = None) -> Array:
        """Draw `n` points, ``(n, d)``; `rng` is a NumPy generator or a seed."""
        return self._draw(as_count(n, "n", least=0), rng, self._rows.argsort())

    def _draws(self, n: int) -> Array:
        return self._draw(n, 0, np.arange(len(self._rows)))

    def _draw(self, n: int, rng: Seed, components: Indices) -> Array:
        rng = np.random.default_rng(rng)
        picks = rng.choice(components, n, p=self._masses[components])
        roots = self._roots if len(self._roots) == 1 else self._roots[picks]
        noise = roots @ self._noise(n, rng)[..., None]
        return self._origin + (self._centres[picks] + noise[..., 0])

    def _noise(self, n: int, rng: np.random.Generator) -> Array:
        """Draws from one whitened component."""
        return rng.standard_normal((n, self.dim))

    def _fill(self, points: Array, jet: LogJet) -> None:
        (_, slope, curvature), whiten = jet, self._whiten[0]
        if self._sum is None:
            _mix(self._centres, self._precisions, self._log_heights, points, *jet)
        elif self._isotropic:
            self._sum.fill(points * whiten[0, 0], jet)
            slope *= whiten[0, 0]
            curvature *= whiten[0, 0] ** 2
        else:
            self._sum.fill(np.einsum("ab,nb->na", whiten, points, order="C"), jet)
            slope[:] = np.einsum("na,ab->nb", slope, whiten)
            curvature[:] = whiten.T @ curvature @ whiten

    def _in_single(self) -> "GaussianMixture":
        if self._sum is None or (single := self._sum.in_precision(SINGLE)) is self._sum:
            return self
        twin = copy.copy(self)
        twin._sum = single
        twin._rounding = single.single_error
        return twin

    def _skeleton(self) -> Skeleton:
        deviations = np.linalg.svd(self._roots, compute_uv=False)
        points = self._centres
        if not self._isotropic and len(points) <= MAX_TRACED:  # trace each component's long axes
            variances, axes = np.linalg.eigh(self._roots @ self._roots.swapaxes(1, 2))
            arms = (axes * np.sqrt(variances)[:, None])[..., -2:].swapaxes(1, 2)
            points = points[:, None] + AXIS_STEPS[:, None, None, None] * arms
            points = points.reshape(-1, self.dim)
        return Skeleton(points, deviations.min(), deviations.max(), self._isotropic)


class Gaussian(GaussianMixture):
    """One Gaussian.

    Parameters
    ----------
    mean : array_like, shape (d,)
    cov : array_like
        A variance, a diagonal ``(d,)`` or a matrix ``(d, d)``.
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike) -> None:
        centre = np.atleast_1d(as_floats(mean, "mean"))
        if centre.ndim != 1 or centre.size == 0:
            raise ValueError(f"mean has shape {centre.shape}; pass one point, shape (d,).")
        names, dim = row_names(mean), len(centre)
        spread = as_table(cov, "cov", names, names)
        if spread.shape not in [(), (dim,), (dim, dim)]:
            raise ValueError(
                f"cov has shape {spread.shape}, but mean has dimension {dim}; pass a variance, "
                f"a diagonal ({dim},) or a matrix ({dim}, {dim})."
            )
        self._columns = row_labels(mean)
        self._set_up(centre[None], as_covariances(spread[None], "cov", 1, dim), np.ones(1))

    def __repr__(self) -> str:
        return f"Gaussian(dim={self.dim})"


def as_covariances(given: Array, name: str, k: int, dim: int) -> Array:
    """Checked matrices: k of them, or one if `given` is a single variance."""
    if given.shape not in [(), (k,), (k, dim), (k, dim, dim)]:
        raise ValueError(
            f"{name} has shape {given.shape}; for {k} components in dimension {dim} pass a "
            f"number, or shape ({k},), ({k}, {dim}) or ({k}, {dim}, {dim})."
        )
    matrices = given
    if given.ndim < 3:
        matrices = given.reshape(k if given.ndim else 1, -1, 1) * np.eye(dim)
    if not (valid := is_positive_definite(matrices)).all():
        which = f" in component {np.argmin(valid)}" if len(valid) > 1 else ""
        raise ValueError(
            f"{name} is not symmetric positive definite{which}; variances must be positive, so "
            "add a small multiple of the identity to a singular matrix."
        )
    return (matrices + matrices.swapaxes(1, 2)) / 2


def is_positive_definite(matrices: Array) -> Mask:
    """Which of ``(n, d, d)`` matrices are symmetric positive definite, whatever their units."""
    with np.errstate(all="ignore"):
        size = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
        scaled = matrices / size[:, :, None] / size[:, None, :]
        symmetric = np.abs(scaled - scaled.swapaxes(1, 2)).max(axis=(1, 2)) < ASYMMETRY
    lowest = np.linalg.eigvalsh(np.where(symmetric[:, None, None], scaled, 0))[:, 0]
    return symmetric & (lowest > SINGULAR)


@compiled_sums
def _mix(
    means: Array,
    precisions: Array,
    log_heights: Array,
    points: Array,
    value: Array,
    slope: Array,
    curvature: Array,
) -> None:
    """Write the `LogJet` of a mixture whose components differ in covariance."""
    size, dim = means.shape
    pull, exponent = np.empty((size, dim)), np.empty(size)
    for i in range(len(points)):
        top = -np.inf
        for k in range(size):
            exponent[k] = log_heights[k]
            for a in range(dim):
                force = 0.0
                for b in range(dim):
                    force += precisions[k, a, b] * (means[k, b] - points[i, b])
                pull[k, a] = force
                exponent[k] -= force * (means[k, a] - points[i, a]) / 2
            top = max(top, exponent[k])
        total = 0.0
        for k in range(size):
            exponent[k] = np.exp(exponent[k] - top) if exponent[k] > top - NEGLIGIBLE else 0.0
            total += exponent[k]
        value[i] = top + np.log(total)
        for a in range(dim if len(slope) else 0):
            mean = 0.0
            for k in range(size):
                mean += exponent[k] * pull[k, a]
            slope[i, a] = mean / total
            for b in range(a + 1 if len(curvature) else 0):
                second = 0.0
                for k in range(size):
                    second += exponent[k] * (pull[k, a] * pull[k, b] - precisions[k, a, b])
                curvature[i, a, b] = curvature[i, b, a] = second / total - slope[i, a] * slope[i, b]
