import numpy as np
import ot
import pytest
from common import RING, ring_cloud
from numpy.testing import assert_allclose

import ot_action as ota

pytestmark = pytest.mark.minimum


def clouds(n, m):
    rng = np.random.default_rng(n)
    return ring_cloud(0, n, rng), ring_cloud(2.4, m, rng)


@pytest.mark.parametrize(("n", "m"), [(7, 9), (150, 200)])
def test_the_plan_is_euclidean_and_the_paths_are_not(n, m):
    (X, Y), a = clouds(n, m), np.arange(n) / (n * (n - 1) / 2)
    found = ota.transport(RING, X, Y, a, pairing="euclidean", tol=1e-3)
    assert_allclose(found.plan.toarray(), ot.emd(a, ot.unif(m), ot.dist(X, Y)), atol=1e-12)
    plan = found.plan.tocoo()
    assert found.n_geodesics == plan.nnz
    assert_allclose(found.paths.cost, ota.geodesic(RING, X[plan.row], Y[plan.col]).cost, 1e-3)
    assert found.cost == pytest.approx(plan.data @ found.paths.cost)
    assert_allclose(np.linalg.norm(found.interpolate(0.5)[0], axis=1), 1, atol=0.1)


@pytest.mark.parametrize("options", [{"reg": 0.05}, {"reg": 0.05, "unbalanced": 4.0}], ids=str)
def test_its_options_are_in_units_of_squared_distance(options):
    X, Y = clouds(8, 9)
    expected = ot.solve(ot.dist(X, Y), **options, tol=1e-13, max_iter=100_000).plan
    found = ota.transport(RING, X, Y, pairing="euclidean", **options)
    assert_allclose(found.plan.toarray(), expected, rtol=1e-4, atol=1e-10)


def test_round_a_bend_it_pairs_otherwise_than_the_action():
    # Along the ring the points keep their order; across the hole they swap it.
    X, Y = (np.column_stack([np.cos(z), np.sin(z)]) for z in ([0, 0.3], [2.5, 2.8]))
    best, straight = (ota.transport(RING, X, Y, pairing=way) for way in ("action", "euclidean"))
    assert (best.matching.tolist(), straight.matching.tolist()) == ([0, 1], [1, 0])
    assert straight.cost > best.cost
    assert_allclose(straight.map(1.01 * X), Y[::-1])


def test_paths_that_would_not_fit_are_not_kept():
    X, Y = clouds(30, 30)
    found = ota.transport(RING, X, Y, pairing="euclidean", reg=1.0, max_memory=1e7)
    wide = ota.transport(RING, *clouds(60, 60), pairing="euclidean", reg=1.0, max_memory=1e7)
    assert found.cost == pytest.approx((found.plan * ota.cost_matrix(RING, X, Y)).sum())
    assert len(found.paths.cost) == 900
    with pytest.raises(ValueError, match="3600 paths"):
        wide.interpolate(0.5)


@pytest.mark.parametrize("pairing", ["Euclidean", None, ["action"]])
def test_another_pairing_is_refused(pairing):
    with pytest.raises(ValueError, match="pass 'action' or 'euclidean'"):
        ota.transport(RING, *clouds(2, 2), pairing=pairing)
