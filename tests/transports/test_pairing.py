import numpy as np
import ot
import pytest
from common import RING, horseshoe, ring_cloud
from numpy.testing import assert_allclose

import ot_action as ota

pytestmark = pytest.mark.minimum

PAIRINGS = "action", "graph"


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


@pytest.mark.parametrize(("dim", "n"), [(1, 9), (2, 9), (2, 90), (6, 40)])
def test_round_a_bend_the_graph_pairs_as_well_as_the_action(dim, n):
    rng = np.random.default_rng(dim)
    parts = (n, 0, 0.9), (n + 1, 2.6, 3.5), (300, 0, 3.5)
    X, Y, samples = (horseshoe(k, 6, rng, low, high)[:, :dim] for k, low, high in parts)
    L, b = ota.DensityLagrangian(ota.KernelDensity(samples), floor="auto"), rng.random(n + 1)
    best, found = (ota.transport(L, X, Y, b=b, pairing=way, tol=1e-3) for way in PAIRINGS)
    assert found.converged
    assert found.n_geodesics == found.plan.nnz
    assert_allclose(found.plan.sum(axis=0), b / b.sum())
    assert found.cost == pytest.approx(best.cost, rel=5e-3)
    assert found.cost == pytest.approx(found.plan.data @ found.paths.cost)


def test_the_graph_keeps_the_order_along_a_ring_for_new_points_too():
    angles = np.linspace(0, 0.9, 7)
    X, Y = (np.column_stack([np.cos(z), np.sin(z)]) for z in (angles, angles + 2))
    found = ota.transport(RING, X, Y, pairing="graph")
    assert found.matching.tolist() == list(range(7))
    assert np.linalg.norm(found.map(1.01 * X) - Y, axis=1).max() < 0.16  # the next one at worst


@pytest.mark.parametrize("dim", [2, 3, 10])
def test_on_the_graph_a_cloud_is_paired_with_itself(dim):
    samples = horseshoe(200, dim, np.random.default_rng(0))
    L = ota.DensityLagrangian(ota.KernelDensity(samples))
    found = ota.transport(L, samples[:30], samples[29::-1], pairing="graph", tol=1e-3)
    assert found.matching.tolist() == list(range(29, -1, -1))
    assert found.cost == 0


@pytest.mark.parametrize("options", [{"reg": 0.1}, {"unbalanced": 5.0}], ids=str)
def test_the_graphs_options_are_in_the_units_of_the_action(options):
    X, Y = clouds(8, 9)
    best, found = (ota.transport(RING, X, Y, pairing=way, **options) for way in PAIRINGS)
    assert found.plan.sum() == pytest.approx(best.plan.sum(), rel=0.03)
    assert found.cost == pytest.approx(best.cost, rel=0.03)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_a_constant_metric_is_paired_on_its_graph_as_after_a_change_of_units(unit):
    X, Y = np.random.default_rng(0).normal(size=(2, 12, 2))
    L = ota.MetricLagrangian(lambda w: np.tile(unit * np.diag([1, 100]), (*w.shape[:-1], 1, 1)), 2)
    truth = unit * ot.emd2([], [], ot.dist(X * [1, 10], Y * [1, 10]))
    assert ota.transport(L, X, Y, pairing="graph").cost == pytest.approx(truth, rel=0.02)


@pytest.mark.parametrize(
    "L",
    [
        ota.Lagrangian(lambda v, w: (v**2).sum(-1), 2),
        ota.DensityLagrangian(ota.Density(lambda w: -(w**2).sum(-1), 4)),
    ],
    ids=["general", "blind"],
)
def test_the_graph_is_refused_where_it_would_not_know_the_costs(L):
    points = np.eye(L.dim)[:2]
    with pytest.raises(ValueError, match="pairing='graph' needs"):
        ota.transport(L, points, points, pairing="graph")
    with pytest.raises(ValueError, match="pairing='graph' needs"):
        ota.time_course(points, [0, 1], L, pairing="graph")
