"""Gaussians and their mixtures."""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from ot_action._arrays import Array, Mask, frozen
from ot_action._checks import as_count, as_floats, as_points, as_weights, columns_of
from ot_action._compiled import compiled_sums
from ot_action._containers import row_labels
from ot_action.densities._blocks import NEGLIGIBLE
from ot_action.densities._kernel_sum import KernelSum
from ot_action.densities._products import SINGLE
from ot_action.densities.base import CompiledDensity, LogJet, Seed, Skeleton

MAX_TRACED = 500  # components; more than this outline their support by their means alone
AXIS_STEPS = np.linspace(-3, 3, 25)  # in standard deviations, to where a component has faded
ASYMMETRY = 1e-6  # of a correlation, which single precision may leave
SINGULAR = 1e-14  # an eigenvalue of the correlations under this is rounding


class GaussianMixture(CompiledDensity):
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
        self._columns = columns_of(means)
        centres = as_points(means, "means")
        matrices = as_covariances(covariances, "covariances", *centres.shape)
        self._set_up(centres, matrices, as_weights(weights, "weights", len(centres)))

    def _set_up(self, means: Array, covariances: Array, weights: Array) -> None:
        """`covariances` has one matrix for each component, or one for all."""
        self.means, self.weights, self.dim = frozen(means), frozen(weights), means.shape[1]
        present = weights > 0
        shared = bool((covariances == covariances[0]).all())
        self._covariances = frozen(covariances[:1] if shared else covariances)
        self._origin = weights @ means
        self._centres = means[present] - self._origin
        self._roots = np.linalg.cholesky(covariances[:1] if shared else covariances[present])
        self._whiten = np.linalg.inv(self._roots)
        self._precisions = self._whiten.swapaxes(1, 2) @ self._whiten
        volumes = np.log(np.diagonal(self._roots, axis1=1, axis2=2)).sum(axis=1)
        self._log_heights = np.log(weights[present]) - volumes - self.dim * math.log(math.tau) / 2
        self._log_heights += self._log_total
        self._isotropic = bool((self._roots == self._roots[:, :1, :1] * np.eye(self.dim)).all())
        self._sum = None
        if shared and self._isotropic:
            self._sum = KernelSum(self._centres * self._whiten[0, 0, 0], self._log_heights)
        elif shared:
            self._sum = KernelSum(self._centres @ self._whiten[0].T, self._log_heights)
        self._terms = self._sum.terms if self._sum else len(self._centres)

    @property
    def covariances(self) -> Array:
        """One matrix for each component, ``(k, d, d)``."""
        return np.broadcast_to(self._covariances, (len(self.means), self.dim, self.dim))

    def __repr__(self) -> str:
        return f"GaussianMixture({len(self.means)} components, dim={self.dim})"

    def sample(self, n: int, rng: Seed = None) -> Array:
        """Draw `n` points, ``(n, d)``; `rng` is a NumPy generator or a seed."""
        rng = np.random.default_rng(rng)
        weights = self.weights[self.weights > 0]
        picks = rng.choice(len(weights), as_count(n, "n", least=0), p=weights)
        roots = self._roots if len(self._roots) == 1 else self._roots[picks]
        noise = roots @ rng.standard_normal((n, self.dim, 1))
        return self._origin + (self._centres[picks] + noise[..., 0])

    def _fill(self, points: Array, jet: LogJet) -> None:
        _, slope, curvature = jet
        if self._sum is None:
            _mix(self._centres, self._precisions, self._log_heights, points, *jet)
        elif self._isotropic:
            factor = self._whiten[0, 0, 0]
            self._sum.fill(points * factor, jet)
            slope *= factor
            curvature *= factor**2
        else:
            whiten = self._whiten[0]
            self._sum.fill(np.einsum("ab,nb->na", whiten, points, order="C"), jet)
            slope[:] = np.einsum("na,ab->nb", slope, whiten)
            curvature[:] = whiten.T @ curvature @ whiten

    def _in_single(self) -> "GaussianMixture":
        if self._sum is None or (single := self._sum.in_precision(SINGLE)) is self._sum:
            return self
        twin = copy.copy(self)
        twin._sum = single
        return twin

    def _skeleton(self) -> Skeleton:
        deviations = np.linalg.svd(self._roots, compute_uv=False)
        points = self._centres
        if not self._isotropic and len(points) <= MAX_TRACED:  # trace each component's long axes
            variances, axes = np.linalg.eigh(self._roots @ self._roots.swapaxes(1, 2))
            arms = (axes * np.sqrt(variances)[:, None])[..., -2:].swapaxes(1, 2)
            points = (points[:, None] + AXIS_STEPS[:, None, None, None] * arms).reshape(
                -1, self.dim
            )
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
        spread, dim = as_floats(cov, "cov"), len(centre)
        if spread.shape not in [(), (dim,), (dim, dim)]:
            raise ValueError(
                f"cov has shape {spread.shape}, but mean has dimension {dim}; pass a variance, "
                f"a diagonal ({dim},) or a matrix ({dim}, {dim})."
            )
        self._columns = row_labels(mean)
        self._set_up(centre[None], as_covariances(spread[None], "cov", 1, dim), np.ones(1))

    def __repr__(self) -> str:
        return f"Gaussian(dim={self.dim})"


def as_covariances(value: ArrayLike, name: str, k: int, dim: int) -> Array:
    """Checked matrices: k of them, or one if `value` is a single variance."""
    given = as_floats(value, name)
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
            exponent[k] = math.exp(exponent[k] - top) if exponent[k] > top - NEGLIGIBLE else 0.0
            total += exponent[k]
        value[i] = top + math.log(total)
        if len(slope) == 0:
            continue
        for a in range(dim):
            mean = 0.0
            for k in range(size):
                mean += exponent[k] * pull[k, a]
            slope[i, a] = mean / total
            for b in range(a + 1 if len(curvature) else 0):
                second = 0.0
                for k in range(size):
                    second += exponent[k] * (pull[k, a] * pull[k, b] - precisions[k, a, b])
                curvature[i, a, b] = curvature[i, b, a] = second / total - slope[i, a] * slope[i, b]
