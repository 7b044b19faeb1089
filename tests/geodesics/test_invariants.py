import numpy as np
import pytest
from common import FLAT, GEODESICS, RING, central_gradient
from numpy.testing import assert_allclose, assert_array_equal

import ot_action as ota

SPEC = GEODESICS["densities"]["archipelago"]
MEANS, SIGMA = np.array(SPEC["means"]), SPEC["sigma"]
L = ota.DensityLagrangian(ota.GaussianMixture(MEANS, SIGMA**2))
X, Y = L.density.sample(30, 0), L.density.sample(30, 1)


@pytest.fixture(scope="module")
def costs():
    return ota.geodesic(L, X, Y).cost


def test_the_root_of_the_cost_is_a_metric():
    matrix = ota.cost_matrix(L, X, X)
    assert_allclose(matrix, matrix.T, rtol=1e-6)
    assert_allclose(matrix, ota.cost_matrix(L, X), rtol=1e-6)
    assert_array_equal(matrix > 0, ~np.eye(30, dtype=bool))
    assert_array_equal(matrix.diagonal(), 0)
    root = np.sqrt(matrix)
    assert (root[:, None] <= (root[:, :, None] + root) * (1 + 1e-6)).all()


def test_a_point_joined_to_itself_stays_put():
    result = ota.geodesic(L, X[0], X[0])
    assert (result.cost, result.converged) == (0, True)
    assert_array_equal([result.grad_x, result.grad_y], 0)
    assert_allclose(result.path([0, 0.3, 1]), X[[0, 0, 0]])


@pytest.mark.parametrize("gap", [1e-4, 1e-8, 1e-13])
def test_close_points_cost_the_local_metric(gap):
    x = RING.density.sample(20, 0)
    y = x + gap
    assert_allclose(ota.geodesic(RING, x, y).cost, RING(y - x, (x + y) / 2), rtol=2e-6)


@pytest.mark.parametrize("bare", [False, True])
@pytest.mark.parametrize(("scale", "shift"), [(1, 3), (1e-6, 0), (1e6, 0), (1, 1e7), (1e3, 1e7)])
def test_rigid_motions_units_and_offsets(costs, scale, shift, bare):
    turn = np.linalg.qr(np.random.default_rng(3).normal(size=(2, 2)))[0]
    means, x, y = (scale * points @ turn + shift for points in (MEANS, X, Y))
    rho = ota.GaussianMixture(means, (scale * SIGMA) ** 2)
    moved = ota.DensityLagrangian(ota.Density(rho.log_density, 2) if bare else rho)
    assert_allclose(ota.geodesic(moved, x, y).cost, scale**4 * costs, rtol=1e-6)


def test_a_batch_equals_its_pairs_in_any_order(costs):
    singles = [ota.geodesic(L, x, y).cost for x, y in zip(X, Y, strict=True)]
    assert_allclose(singles, costs, rtol=1e-12)
    order = np.random.default_rng(0).permutation(30)
    assert_allclose(ota.geodesic(L, X[order], Y[order]).cost, costs[order], rtol=1e-12)
    assert_allclose(ota.cost_matrix(L, X, Y).diagonal(), costs, rtol=1e-12)


def test_one_core_and_two_agree():
    fresh = ota.DensityLagrangian(ota.GaussianMixture(MEANS, SIGMA**2))
    on_two = ota.cost_matrix(fresh, X, Y, n_jobs=2)
    assert_allclose(on_two, ota.cost_matrix(L, X, Y, n_jobs=1), rtol=1e-12)


def test_gradients_are_the_costs_own_even_across_a_gap():
    gap = ota.DensityLagrangian(ota.GaussianMixture([[-1, 0], [1, 0]], 0.2**2))
    for geometry, x, y in ((L, X[:8], Y[:8]), (gap, np.array([[-1.1, 0.2]]), np.array([[1, 0.3]]))):

        def cost(at, geometry=geometry, y=y):
            return ota.geodesic(geometry, at, y, tol=1e-12).cost

        miss = ota.geodesic(geometry, x, y).grad_x - (expected := central_gradient(cost, x, 2e-4))
        assert (np.linalg.norm(miss, axis=1) < 1e-4 * np.linalg.norm(expected, axis=1)).all()


def test_shapes():
    one, many, t = ota.geodesic(FLAT, X[0], Y[0]), ota.geodesic(FLAT, X[0], Y), [0, 0.5, 1]
    assert isinstance(one.cost, float)
    assert (one.grad_x.shape, one.path(t).shape, one.path(0.5).shape) == ((2,), (3, 2), (2,))
    assert (many.cost.shape, many.path(t).shape) == ((30,), (30, 3, 2))
    assert_allclose(many.path(0.5), (X[0] + Y) / 2)
    assert ota.geodesic(FLAT, X[:1], Y[:1]).path(t).shape == (1, 3, 2)


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
@pytest.mark.parametrize("variances", [0.1, [0.1, 0.2]])
def test_a_repeated_call_gives_the_same_bits_wherever_its_arrays_land(dim, variances):
    """Compiled loops choose a vector or a scalar body by address, and the two may round apart."""
    rng, results, clutter = np.random.default_rng(0), set(), []
    means = np.outer([-1, 1], np.eye(dim)[0])
    L = ota.DensityLagrangian(ota.GaussianMixture(means, variances))
    x, y = rng.normal(means[:, None], 0.1, (2, 5, dim))
    for size in rng.integers(1, 300, 40):
        clutter.append(np.empty(size))
        found = ota.geodesic(L, x, y, tol=1e-4)
        results.add(np.column_stack([found.cost, found.grad_x, found.path(0.3)]).tobytes())
    assert len(results) == 1
