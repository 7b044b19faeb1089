"""Each fast or approximate loop, beside the slower way to the same answer."""

from functools import partial

import numpy as np
import pytest
from common import RING, ring_cloud
from numpy.testing import assert_allclose
from scipy.sparse import csgraph, csr_array

import ot_action as ota
from ot_action._core.workers import Workers, run
from ot_action.densities.base import SINGLE_ERROR
from ot_action.geodesics._paths import polylines
from ot_action.geodesics.refining import functional_for
from ot_action.geodesics.refining._banded import CrossSystem
from ot_action.geodesics.routing._roadmap import Roadmap, _dijkstra
from ot_action.geodesics.routing._via_points import find_routes
from ot_action.geodesics.solver import Solver


def test_threads_that_share_a_graph_leave_the_tables_of_one_thread():
    points = RING.density.sample(400, 0)
    shared, alone = (Roadmap(RING, np.zeros(2), 1.0) for _ in range(2))
    parts = [points[:300], points[::-1][:300], points[:300], points]
    run((partial(shared.connect, part) for part in parts), Workers(4))
    alone.connect(points)
    assert alone.trees.tables[0].any()
    assert (shared.trees.tables[0] == alone.trees.tables[0]).all()
    assert (shared.trees.tables[1] == alone.trees.tables[1]).all()


@pytest.mark.parametrize("degree", [3, 6, 8])
@pytest.mark.parametrize("floor", [0, 0.01])
def test_the_plane_takes_the_step_of_the_general_case(monkeypatch, degree, floor):
    rng, L = np.random.default_rng(0), ota.DensityLagrangian(ota.Ring(0.4), floor=floor)
    x, y = ring_cloud(0, 60, rng), np.vstack([ring_cloud(angle, 30, rng) for angle in (0.7, 3)])
    lines = polylines(x, y, np.arange(61), (x + y) / 2 + rng.normal(0, 0.03, x.shape))
    paths = lines.remesh(lines.speeds(), np.tile([0, 1, 2, 3, 4, 2], 20), degree)
    special = functional_for(L).newton(paths, 1e-6, 1)
    monkeypatch.setattr("ot_action.geodesics.refining.PlanarSystem", CrossSystem)
    general = functional_for(L).newton(paths, 1e-6, 1)
    assert 10 < (special.damping > 0).sum() < 50  # across the hole, the system is indefinite
    assert (special.damping == general.damping).all()
    assert_allclose(special.step, general.step, rtol=1e-7, atol=1e-11)
    assert_allclose(paths.total(special.gain), paths.total(general.gain), rtol=1e-7)


@pytest.mark.parametrize("dim", [3, 6, 11])
@pytest.mark.parametrize("spread", [1, 3, 1000])
def test_single_precision_keeps_to_its_stated_error(dim, spread):
    rng = np.random.default_rng(dim)
    means = spread * rng.normal(size=(200, dim))
    covariances = np.tile(np.eye(dim) + 0.3, (200, 1, 1))
    rho = ota.GaussianMixture(means, covariances, rng.uniform(size=200))
    w = means + rng.normal(size=(200, dim)) * rng.uniform(0, 4, (200, 1))
    floor = np.exp(np.median(rho.log_density(w)))
    for L in (ota.DensityLagrangian(rho, 0.8), ota.DensityLagrangian(rho, 0.8, floor=floor)):
        level, slope, _ = L._in_single()._log_slowness(w - L._origin, 1)
        cost = L(np.eye(dim)[0], w)
        assert_allclose(level, np.log(2 * cost) / 2, atol=SINGLE_ERROR / 2)
        assert_allclose(slope, L.gradient(np.eye(dim)[0], w)[1] / (2 * cost[:, None]), atol=1e-4)


@pytest.fixture(scope="module")
def voids():
    """A kernel density in five dimensions, and pairs of its samples."""
    points = np.random.default_rng(0).standard_t(6, (400, 5))
    L = ota.DensityLagrangian(ota.KernelDensity(points, 0.6), 0.5)
    return Solver(L, points[:200] - L._origin, points[200:] - L._origin, 1e-6, -1)


def test_no_route_of_the_graph_beats_the_one_chosen(voids):
    L, rows = voids.L, np.arange(200)
    ends = voids.router._ends(rows, rows)
    routes = find_routes(voids.router.roadmap, ends, is_trusted=False, ranks_straight=False)
    lines = routes.lines(voids.X, voids.Y)
    starts = L._origin + lines.sample(lines.speeds(), np.linspace(0, 1, 12))
    every = ota.geodesic(L, starts[:, 0], starts[:, -1], initial=starts[:, 1:-1]).cost
    leaders = np.searchsorted(routes.pair, rows)
    best = np.minimum.reduceat(every, leaders)
    assert (every[leaders] > 1.01 * best).any()  # the graph's own favourite can lose
    assert (voids.costs(rows, rows) <= best * (1 + 2e-6)).all()


def test_relaxed_routes_give_the_length_to_parts_in_a_thousand(voids):
    rows = np.arange(200)
    ratio = voids.low_fidelity(rows, rows) / np.sqrt(2 * voids.costs(rows, rows))
    assert np.quantile(ratio, 0.99) < 1.004
    assert ratio.max() < 1.02  # Newton's method can slide off a ledge that holds a polyline
    assert ratio.min() > 0.99


def test_a_relaxed_route_from_a_point_to_itself_has_no_length(voids):
    rows = np.arange(5)
    assert not Solver(voids.L, voids.X, voids.X, 1e-6, -1).low_fidelity(rows, rows).any()


def test_graph_search_agrees_with_scipy():
    lengths, chance = np.random.default_rng(0).random((2, 300, 300))
    edges = csr_array(lengths * (chance < 0.005))
    edges = (edges + edges.T).tocsr()
    distance, previous = np.empty((300, 300)), np.empty((300, 300), np.int32)
    first, heads = edges.indptr.astype(np.uint32), edges.indices.astype(np.uint32)
    _dijkstra(np.arange(300), first, heads, edges.data, distance, previous)
    expected, before = csgraph.dijkstra(edges, return_predecessors=True)
    assert np.isinf(expected).any()
    assert_allclose(distance, expected, rtol=1e-12)
    assert (previous == np.maximum(before, -1)).all()
