"""Student's kernel, against SciPy's distribution and its own formula."""

import numpy as np
import pytest
from common import central_gradient
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import ot_action as ota

pytestmark = pytest.mark.minimum


def student(dim, bandwidth=0.7, n=40):
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(n, dim))
    return ota.KernelDensity(samples, bandwidth, rng.uniform(0, 1, n), kernel="student")


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 7])
def test_it_is_a_mixture_of_students_distributions(dim):
    rho = student(dim)
    freedom = 8 - dim
    kernel = stats.multivariate_t(np.zeros(dim), 8 * 0.7**2 / freedom * np.eye(dim), freedom)
    places = np.geomspace(0.1, 1e60, 20)[:, None] * np.random.default_rng(1).normal(size=(20, dim))
    expected = [logsumexp(kernel.logpdf(w - rho.means), b=rho.weights) for w in places]
    assert np.allclose(rho.log_density(places), expected, rtol=1e-10)


def test_in_many_columns_it_has_the_gaussians_peak_and_no_samples():
    rho = student(20)
    places = np.random.default_rng(1).normal(size=(5, 20))
    kernels = (1 + cdist(places, rho.means, "sqeuclidean") / (8 * 0.7**2)) ** -4
    peak = stats.norm(0, 0.7).pdf(0) ** 20
    assert np.allclose(rho.log_density(places), np.log(peak * kernels @ rho.weights))
    with pytest.raises(ValueError, match="cannot be sampled"):
        rho.sample(1)


@pytest.mark.parametrize("dim", [1, 2, 3, 5, 12])
def test_its_derivatives_agree_with_differences(dim):
    rho = student(dim)
    places = np.random.default_rng(1).normal(0, 2, (6, dim))
    _, slope, curvature = rho._jet(places - rho._origin, 2)
    assert np.allclose(slope, central_gradient(rho.log_density, places), atol=1e-7)
    assert np.allclose(curvature, central_gradient(rho.grad_log_density, places), atol=1e-7)


@pytest.mark.parametrize(("dim", "bandwidth"), [(2, 0.02), (3, 0.02), (5, 0.3), (30, 0.5)])
def test_single_precision_keeps_to_the_error_that_it_states(dim, bandwidth):
    rho = student(dim, bandwidth, 1000)
    noise = np.random.default_rng(1).normal(0, bandwidth / dim**0.5, (1000, dim))
    places = np.vstack([rho._centres + noise, 3 * rho._centres])
    single = rho._in_single()
    assert 0 < np.abs(single._log(places) - rho._log(places)).max() < single._rounding


def test_its_samples_follow_the_distribution():
    draws = ota.KernelDensity([[3.0]], 2, kernel="student").sample(5000, 0)[:, 0]
    assert stats.kstest(draws, stats.t(7, 3, 2 * (8 / 7) ** 0.5).cdf).pvalue > 0.01


def test_the_gaussian_is_the_default_and_another_name_is_refused():
    assert ota.KernelDensity([0, 1]).kernel == "gaussian"
    with pytest.raises(ValueError, match="kernel is 'cauchy'; pass 'gaussian' or 'student'"):
        ota.KernelDensity([0, 1], kernel="cauchy")
