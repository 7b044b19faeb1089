"""Densities fitted by scikit-learn or SciPy, recognised without importing either."""

from typing import Any

import numpy as np

from ot_action.densities.base import BaseDensity
from ot_action.densities.kernel import KernelDensity
from ot_action.densities.mixture import Gaussian, GaussianMixture

SCIKIT_LEARN = {
    "sklearn.GaussianMixture",
    "sklearn.BayesianGaussianMixture",
    "sklearn.KernelDensity",
}


def as_density(model: Any) -> BaseDensity:
    """Our own equivalent of `model`."""
    if isinstance(model, BaseDensity):
        return model
    kinds = {f"{kind.__module__.split('.')[0]}.{kind.__name__}" for kind in type(model).__mro__}
    if "scipy.gaussian_kde" in kinds:
        shared = np.broadcast_to(model.covariance, (model.n, model.d, model.d))
        return GaussianMixture(model.dataset.T, shared, model.weights)
    if "scipy.multivariate_normal_frozen" in kinds:
        return Gaussian(model.mean, model.cov)
    if not kinds & SCIKIT_LEARN:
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
