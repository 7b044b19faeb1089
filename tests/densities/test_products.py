import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import ot_action as ota
from ot_action.densities.base import SINGLE_ERROR

pytestmark = pytest.mark.minimum


def scattered(dim, rng):
    """A crowd, a far cluster and a lone outlier, with weights over thirty orders."""
    samples = 3 * rng.normal(size=(900, dim)) / dim**0.25
    samples[600:, 0] += 1e4
    samples[0, 1] -= 1e7
    weights = 10 ** -(30 * rng.uniform(size=900) ** 8)
    places = samples[::9] + rng.normal(size=(100, dim)) * rng.uniform(0, 12, (100, 1)) / dim**0.5
    return ota.KernelDensity(samples, 1.0, weights), places


def by_terms(rho, places):
    offsets = rho._centres - places[:, None]
    logs = np.log(rho._masses) - (offsets**2).sum(axis=2) / 2 - rho.dim * np.log(2 * np.pi) / 2
    shares = softmax(logs, axis=1)
    slope = np.einsum("nk,nka->na", shares, offsets)
    offsets -= slope[:, None]
    spread = np.einsum("nk,nka,nkb->nab", shares, offsets, offsets, optimize=True)
    return logsumexp(logs, axis=1), slope, spread - np.eye(rho.dim)


@pytest.mark.parametrize("dim", [3, 8, 30])
def test_products_give_the_sum_of_all_terms(dim):
    rho, places = scattered(dim, np.random.default_rng(dim))
    assert rho._sum._products
    places = (places - rho._origin).repeat(2, axis=0)  # as a path repeats its joints
    expected = by_terms(rho, places)
    for found, true in zip(rho._jet(places, 2), expected, strict=True):
        assert_allclose(found, true, rtol=0, atol=2e-11)
    assert_allclose(rho._log(places), expected[0], rtol=0, atol=2e-11)
    assert_allclose(rho._jet(places, 1)[1], expected[1], rtol=0, atol=2e-11)

    single = pickle.loads(pickle.dumps(rho._in_single()))
    assert 1e-9 < np.abs(single._log(places) - expected[0]).max() < SINGLE_ERROR


def test_a_point_beyond_single_precision_is_still_refused_for_its_true_density():
    rho = ota.KernelDensity(np.random.default_rng(0).normal(size=(100, 4)), 1.0)
    assert rho.log_density([1e60, 0, 0, 0]) == pytest.approx(-5e119)
    with pytest.raises(ValueError, match="beyond float64"):
        ota.geodesic(ota.DensityLagrangian(rho), [1e60, 0, 0, 0], [0, 0, 0, 0])
