import pickle

import numpy as np
import pytest
from common import central_gradient
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import ot_action as ota

pytestmark = pytest.mark.minimum


def random_mixture(dim, form, k=20):
    rng = np.random.default_rng(dim)
    roots = rng.normal(size=(k, dim, dim))
    full = roots @ roots.swapaxes(1, 2) / dim + 0.1 * np.eye(dim)
    sizes = rng.uniform(0.2, 1, (k, dim))
    given, matrices = {
        "scalar": (0.3, np.tile(0.3 * np.eye(dim), (k, 1, 1))),
        "variances": (sizes[:, 0], sizes[:, :1, None] * np.eye(dim)),
        "diagonals": (sizes, sizes[:, :, None] * np.eye(dim)),
        "tied": (full[[0] * k], full[[0] * k]),
        "full": (full, full),
    }[form]
    means, weights = rng.normal(size=(k, dim)), rng.integers(0, 5, k)
    return ota.GaussianMixture(means, given, weights), means, matrices, weights / weights.sum()


FORMS = ["scalar", "variances", "diagonals", "tied", "full"]
SMOOTH = [random_mixture(dim, form)[0] for dim in (1, 2, 4) for form in FORMS]
SMOOTH += [ota.Ring(0.3), ota.Ring(0.3, 2, dim=3), ota.Ring(0.3, arc=(0.5, 3))]


@pytest.mark.parametrize("dim", [1, 2, 4])
@pytest.mark.parametrize("form", FORMS)
def test_mixture_matches_scipy(dim, form):
    rho, means, matrices, weights = random_mixture(dim, form)
    w = np.random.default_rng(0).normal(size=(50, dim)) * np.geomspace(0.5, 30, 50)[:, None]
    terms = [
        stats.multivariate_normal(*each).logpdf(w) for each in zip(means, matrices, strict=True)
    ]
    expected = special.logsumexp(terms, b=weights[:, None], axis=0)
    assert_allclose(rho.log_density(w), expected, rtol=1e-12, atol=1e-11)


@pytest.mark.parametrize("rho", SMOOTH, ids=repr)
def test_derivatives_match_differences(rho):
    w = np.vstack([np.random.default_rng(1).normal(size=(30, rho.dim)) * 2, np.zeros(rho.dim)])
    assert_allclose(rho.grad_log_density(w), central_gradient(rho.log_density, w), atol=1e-6)
    hessian = rho._jet(w - rho._origin, 2)[2]
    assert_allclose(hessian, central_gradient(rho.grad_log_density, w), atol=1e-5)


@pytest.mark.parametrize("rho", SMOOTH[3::3], ids=repr)
def test_samples_obey_steins_identity(rho):
    w = rho.sample(40_000, 0)
    moment = (w - w.mean(axis=0)).T @ rho.grad_log_density(w) / len(w)
    assert_allclose(moment, -np.eye(rho.dim), atol=0.1)


@pytest.mark.parametrize("arc", [None, (0.5, 3.0)])
@pytest.mark.parametrize("sigma", [0.05, 0.4])
def test_ring_is_a_blurred_circle(sigma, arc):
    low, high = arc or (0, 2 * np.pi)
    for w in np.array([[0, 0], [0.05, 0.1], [-0.3, 1.4], [1.6, -0.1]]):

        def blur(z, w=w):
            return stats.norm.pdf(w, 1.5 * np.array([np.cos(z), np.sin(z)]), sigma).prod()

        total = integrate.quad(blur, low, high, epsabs=0, epsrel=1e-11, limit=200)[0]
        found = ota.Ring(sigma, 1.5, arc=arc).log_density(w)
        assert found == pytest.approx(np.log(total / (high - low)), abs=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
def test_fast_kernel_sum_keeps_its_error_bound_in_tails_and_gaps(dim):
    rng = np.random.default_rng(2)
    points = np.vstack([rng.normal(size=(3000, dim)), 7 + rng.normal(size=(50, dim)) / 4])
    weights = np.exp(rng.normal(0, 4, len(points)))
    w = rng.uniform(-6, 10, (600, dim))
    exponents = -((w[:, None] - points) ** 2).sum(axis=2) / (2 * 0.2**2) + np.log(weights)
    expected = special.logsumexp(exponents, axis=1) - np.log(weights.sum())
    pull = special.softmax(exponents, axis=1) @ points - w
    rho = ota.KernelDensity(points, 0.2, weights)
    found = rho.log_density(w) + dim * np.log(2 * np.pi * 0.2**2) / 2
    assert_allclose(found, expected, rtol=1e-14, atol=1e-12)
    assert_allclose(rho.grad_log_density(w), pull / 0.2**2, atol=1e-8)
    assert_allclose(pickle.loads(pickle.dumps(rho)).log_density(w), rho.log_density(w), rtol=0)


@pytest.mark.parametrize("cov", [2.0, [2.0, 3.0], [[2.0, 1.0], [1.0, 3.0]]])
def test_gaussian_takes_every_form_of_covariance(cov):
    w = np.random.default_rng(0).normal(size=(3, 4, 2))
    expected = stats.multivariate_normal([1, 2], cov).logpdf(w)
    assert_allclose(ota.Gaussian([1, 2], cov).log_density(w), expected)


def test_default_bandwidth_keeps_the_hole_and_joins_the_ring():
    points = ota.Ring(0.05).sample(400, 0)
    rho, angle = ota.KernelDensity(points), np.linspace(0, 2 * np.pi, 200)
    along = rho.log_density(np.column_stack([np.cos(angle), np.sin(angle)]))
    assert np.ptp(along) < 2
    assert rho.log_density([0, 0]) < along.min() - 20
    assert ota.KernelDensity(1e6 * points[::-1] + 5).bandwidth == pytest.approx(1e6 * rho.bandwidth)
    assert ota.KernelDensity(np.tile(points, (30, 1))).bandwidth == pytest.approx(rho.bandwidth)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ota.KernelDensity([[0, 0], [1, 1]], 0), "bandwidth is 0; it must be positive"),
        (lambda: ota.KernelDensity([[0, 0], [1, np.nan]]), "points has NaN in row 1"),
        (lambda: ota.KernelDensity([[0, 0], [0, 0]]), "pass a bandwidth"),
        (lambda: ota.KernelDensity(np.empty((0, 2))), "points is empty"),
        (lambda: ota.KernelDensity([[0, 0], [1, 1]], 1, [1, -1]), "weights is negative in row 1"),
        (lambda: ota.Gaussian([0, 0], [[1, 2], [2, 1]]), "cov is not symmetric positive"),
        (lambda: ota.Gaussian([0, 0], [[1, 0.5], [0, 1]]), "cov is not symmetric positive"),
        (lambda: ota.Gaussian([0, 0], [1, 1, 1]), "cov has shape"),
        (lambda: ota.GaussianMixture([[0, 0], [1, 1]], [1, 0]), "in component 1"),
        (lambda: ota.Ring(-1), "sigma is -1"),
        (lambda: ota.Ring(0.1, arc=(2, 1)), "Z_min < Z_max"),
        (lambda: ota.Ring(0.1).log_density([1, 2, 3]), "w has shape"),
    ],
)
def test_bad_input_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()
