import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from sklearn.neighbors import KernelDensity

import ot_action as ota

pytestmark = pytest.mark.minimum

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(200, 2)) @ [[1, 0.5], [0, 1]] + [3, -1]
WEIGHTS, PROBES = RNG.uniform(1, 3, 200), POINTS[:20] + 0.1


def log_density(model, w=PROBES):
    return ota.DensityLagrangian(model).density.log_density(w)


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize("components", [2, 3])
def test_scikit_learn_mixture(kind, components):
    model = GaussianMixture(components, covariance_type=kind, random_state=0).fit(POINTS)
    assert_allclose(log_density(model), model.score_samples(PROBES), rtol=1e-10)


@pytest.mark.parametrize("bandwidth", [0.4, "scott"])
@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_scikit_learn_kernel_density(bandwidth, weights):
    model = KernelDensity(bandwidth=bandwidth).fit(POINTS, sample_weight=weights)
    assert_allclose(log_density(model), model.score_samples(PROBES), rtol=1e-10)


def test_scipy():
    kde = stats.gaussian_kde(POINTS.T, weights=WEIGHTS)
    assert_allclose(log_density(kde), kde.logpdf(PROBES.T), rtol=1e-10)
    normal = stats.multivariate_normal([3, -1], [[2, 1], [1, 3]])
    assert_allclose(log_density(normal), normal.logpdf(PROBES), rtol=1e-10)


def test_a_model_fitted_on_a_data_frame_keeps_its_columns():
    model = GaussianMixture(2, random_state=0).fit(pd.DataFrame(POINTS, columns=["u", "v"]))
    table = pd.DataFrame(PROBES, columns=["u", "v"])
    assert_allclose(log_density(model, table[["v", "u"]]), model.score_samples(table))


def test_unusable_models_are_refused():
    with pytest.raises(ValueError, match="not fitted"):
        log_density(GaussianMixture())
    with pytest.raises(ValueError, match="kernel 'tophat'"):
        log_density(KernelDensity(kernel="tophat").fit(POINTS))
    with pytest.raises(TypeError, match=r"KernelDensity\(points\)"):
        log_density(POINTS)


def clusters(dtype):
    rng = np.random.default_rng(0)
    centres = 5 * rng.normal(size=(3, 10))
    return (rng.normal(size=(600, 10)) + centres[rng.integers(3, size=600)]).astype(dtype)


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_a_mixture_fitted_in_single_precision(kind):
    points = clusters("float32")
    model = GaussianMixture(3, covariance_type=kind, random_state=0).fit(points)
    assert_allclose(log_density(model, points), model.score_samples(points), rtol=1e-4)


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_bayesian_mixture_is_that_of_its_fitted_parameters(kind, dtype):
    points = clusters(dtype)
    model = BayesianGaussianMixture(n_components=3, covariance_type=kind, random_state=0)
    model.fit(points)
    spreads = [model.covariances_] * 3 if kind == "tied" else model.covariances_
    parts = map(stats.multivariate_normal, model.means_, spreads)
    expected = np.log(model.weights_ @ [part.pdf(points) for part in parts])
    assert_allclose(log_density(model, points), expected, rtol=1e-4)
