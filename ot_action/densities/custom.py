"""Densities from elsewhere: the user's own function, or a model fitted by scikit-learn or SciPy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array
from ot_action._core.user_functions import UserFunction, differences
from ot_action._inputs.values import as_count
from ot_action.densities.base import BaseDensity, LogJet, Skeleton, guide_skeleton, zero_jet
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.mixture import Gaussian, GaussianMixture


class Density(BaseDensity):
    """A density given by a function, normalised or not.

    Parameters
    ----------
    log_density : callable
        Maps points ``(..., d)`` to log densities ``(...)``. A function written for one point
        is recognised and called point by point, which is slow. Outside its domain it may
        return NaN or ``-inf``, or raise `ValueError`.
    dim : int
        The dimension d.
    gradient : callable, optional
        The gradient of `log_density`, ``(..., d)``. By default, central differences.
    guide : array_like, shape (n, d), optional
        Points that good routes pass near, such as samples. The route search runs through them.
    """

    _smoothing = "make log_density smoother"

    def __init__(
        self,
        log_density: Callable[[Array], ArrayLike],
        dim: int,
        *,
        gradient: Callable[[Array], ArrayLike] | None = None,
        guide: ArrayLike | None = None,
    ) -> None:
        self.dim = as_count(dim, "dim")
        self._origin = np.zeros(self.dim)
        self._function = UserFunction(log_density, "log_density", ())
        self._gradient = None if gradient is None else UserFunction(gradient, "gradient", (dim,))
        self._guide = guide_skeleton(guide, self.dim)

    def __repr__(self) -> str:
        return f"Density(dim={self.dim})"

    def _skeleton(self) -> Skeleton | None:
        return self._guide

    def _jet(self, points: Array, order: int, scale: Array | None = None) -> LogJet:
        _, slope, curvature = zero_jet(points, 0)
        if order == 0:
            return self._function(points), slope, curvature
        if self._gradient is None:
            value, slope, *higher = differences(self._function, order, [points], [scale])
            return value, slope, higher[0] if higher else curvature
        if order == 1:
            return self._function(points), self._gradient(points), curvature
        slope, curvature = differences(self._gradient, 1, [points], [scale])
        return self._function(points), slope, (curvature + curvature.swapaxes(1, 2)) / 2


def as_density(model: Any) -> BaseDensity:
    """Our own equivalent of `model`, which is recognised without importing its library."""
    if isinstance(model, BaseDensity):
        return model
    kinds = {f"{kind.__module__.split('.')[0]}.{kind.__name__}" for kind in type(model).__mro__}
    if "scipy.gaussian_kde" in kinds:
        shared = np.broadcast_to(model.covariance, (model.n, model.d, model.d))
        return GaussianMixture(model.dataset.T, shared, model.weights)
    if "scipy.multivariate_normal_frozen" in kinds:
        return Gaussian(model.mean, model.cov)
    known = "GaussianMixture", "BayesianGaussianMixture", "KernelDensity"
    if not any(f"sklearn.{name}" in kinds for name in known):
        raise TypeError(
            f"density is a {type(model).__name__}, which is not a density; pass one of this "
            "package's, such as KernelDensity(points) or Density(log_density, dim), a fitted "
            "scikit-learn GaussianMixture, BayesianGaussianMixture or KernelDensity, or SciPy's "
            "gaussian_kde or frozen multivariate_normal."
        )
    if not hasattr(model, "n_features_in_"):
        raise ValueError(f"density is a {type(model).__name__} that is not fitted; call its fit.")
    density = _from_kernel(model) if "sklearn.KernelDensity" in kinds else _from_mixture(model)
    if hasattr(model, "feature_names_in_"):
        density._columns = tuple(model.feature_names_in_)
    return density


def _from_mixture(model: Any) -> GaussianMixture:
    covariances, (k, dim) = model.covariances_, model.means_.shape
    if model.covariance_type in ("full", "tied"):
        # The model scores by these factors. In float32 its covariances are not even symmetric.
        roots = np.linalg.inv(np.asarray(model.precisions_cholesky_, dtype=float))
        covariances = np.broadcast_to(roots.swapaxes(-1, -2) @ roots, (k, dim, dim))
    return GaussianMixture(model.means_, covariances, model.weights_)


def _from_kernel(model: Any) -> KernelDensity:
    if model.kernel != "gaussian" or model.metric not in ("euclidean", "l2"):
        raise ValueError(
            f"density has kernel {model.kernel!r} and metric {model.metric!r}; paths need a "
            "smooth, positive density, so fit it with kernel='gaussian' and metric='euclidean'."
        )
    return KernelDensity(np.asarray(model.tree_.data), model.bandwidth_, model.tree_.sample_weight)
