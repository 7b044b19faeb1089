import tracemalloc
from functools import partial
from types import SimpleNamespace

import numpy as np
import ot
import pytest
from common import FLAT, RING, always_screen, ring_cloud
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

import ot_action as ota
from ot_action.geodesics.solver import Solver
from ot_action.transports import _simplex
from ot_action.transports._simplex import dense_plan
from ot_action.transports.screening import ColumnGeneration, Known, PairCosts, regress


def branching(rng, n):
    along, side = rng.uniform(0, 2, 4 * n), rng.choice([-1, 1], 4 * n)
    points = np.column_stack([along, side * np.maximum(along - 1, 0)])
    points += rng.normal(0, 0.08, points.shape)
    return ota.DensityLagrangian(ota.KernelDensity(points)), points[along < 0.8][:n], points[-n:]


def on_a_line(rng, n):
    L = ota.DensityLagrangian(ota.GaussianMixture([[-1], [1]], 0.2))
    return L, L.density.sample(n, rng), rng.normal(size=(n, 1)) / 2


def in_four_dimensions(rng, n):
    L = ota.DensityLagrangian(ota.GaussianMixture(rng.normal(size=(6, 4)), 1.0), 0.5)
    return L, rng.normal(size=(n, 4)), 0.5 + rng.normal(size=(n, 4))


def among_samples(rng, n):
    """Heavy tails leave voids between the samples, so pairs have several routes."""
    X, Y = rng.standard_t(6, (2, n, 5))
    Y[:, 0] += 2
    return ota.DensityLagrangian(ota.KernelDensity(np.vstack([X, Y]), 0.7), 0.5), X, Y


def off_the_plane(rng, n):
    X, Y = (np.hstack([ring_cloud(z, n, rng), rng.normal(0, 0.15, (n, 2))]) for z in (0, 1.2))
    return ota.DensityLagrangian(ota.Ring(0.15, dim=4), 0.6), X, Y


BEYOND_THE_PLANE = {
    "four dimensions": in_four_dimensions,
    "five dimensions": among_samples,
    "off the plane": off_the_plane,
}
PROBLEMS = {
    "apart": lambda rng, n: (RING, ring_cloud(0, n, rng), ring_cloud(2.4, n, rng)),
    "two routes": lambda rng, n: (RING, ring_cloud(0, n, rng), ring_cloud(np.pi, n, rng)),
    "overlapping": lambda rng, n: (RING, ring_cloud(0, n, rng), ring_cloud(0.2, n, rng)),
    "close": lambda rng, n: (RING, ring_cloud(0, n, rng), ring_cloud(0.6, n, rng)),
    "duplicates": lambda rng, n: (RING, ring_cloud(0, n, rng).round(1), ring_cloud(1, n, rng)),
    "clumps": lambda rng, n: (
        RING,
        ring_cloud(0, n, rng).round(1) + 1e-4 * rng.normal(size=(n, 2)),
        ring_cloud(1, n, rng),
    ),
    "branching": branching,
    "line": on_a_line,
    **BEYOND_THE_PLANE,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_few_geodesics_give_the_full_matrix_answer(name):
    rng = np.random.default_rng(5)
    L, X, Y = PROBLEMS[name](rng, 90 if name in BEYOND_THE_PLANE else 170)
    matrix = ota.cost_matrix(L, X, Y)
    for counts in (np.ones((2, len(X))), rng.uniform(0.2, 1, (2, len(X)))):
        found, (a, b) = ota.transport(L, X, Y, *counts), counts / counts.sum(axis=1)[:, None]
        assert found.cost == pytest.approx(ot.emd2(a, b, matrix), rel=1e-6)
        assert found.cost == pytest.approx((found.plan * matrix).sum(), rel=1e-9)
        assert_allclose([found.plan.sum(axis=1), found.plan.sum(axis=0)], [a, b])
        assert found.converged
        assert not found.gap_proved
        assert found.n_geodesics < matrix.size / 3


@pytest.mark.slow
def test_a_pair_that_the_graph_overstates_by_a_third_is_found():
    X, Y = np.random.default_rng(0).normal(size=1470)[630:].reshape(2, 105, 4)
    Y[:, 0] += 6
    L = ota.DensityLagrangian(ota.KernelDensity(np.vstack([X, Y])[::3], 0.8), 0.7)
    expected = ot.emd2([], [], ota.cost_matrix(L, X, Y))
    assert ota.transport(L, X, Y).cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.minimum
def test_a_metric_in_three_dimensions_is_screened_by_loose_solves(monkeypatch):
    def half_space(w):
        return np.eye(3) / w[..., 2, None, None] ** 2

    always_screen(monkeypatch)
    X, Y = np.random.default_rng(0).normal([[[0, 0, 4]], [[1, 0, 5]]], 0.5, (2, 25, 3))
    distance = np.arccosh(1 + ot.dist(X, Y) / (2 * np.outer(X[:, 2], Y[:, 2])))
    found = ota.transport(ota.MetricLagrangian(half_space, 3), X, Y)
    assert not found.gap_proved
    assert found.cost == pytest.approx(ot.emd2([], [], distance**2), rel=1e-6)


def test_estimates_among_samples_are_made_in_bounded_memory():
    X, Y = np.split(np.random.default_rng(0).normal(size=(6060, 8)), [60])
    L = ota.DensityLagrangian(ota.KernelDensity(X[:30], 0.5), 0.5)
    solver = Solver(L, X, Y, 1e-6, -1)
    tracemalloc.start()
    try:
        PairCosts(solver, np.arange(len(X)), np.arange(len(Y)))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 200e6  # all the straight lines' nodes at once take over twice that


def test_the_number_of_geodesics_grows_about_linearly():
    counts = [
        ota.transport(*PROBLEMS["apart"](np.random.default_rng(0), n)).n_geodesics
        for n in (200, 800)
    ]
    assert counts[1] < 8 * counts[0]


@pytest.mark.minimum
def test_problems_beyond_the_default_pivot_limit(monkeypatch):
    """POT's own limit binds from some 3,500 points a side, and a lower one much sooner."""
    X, Y = (ring_cloud(z, 150, np.random.default_rng(seed)) for seed, z in enumerate((0, 2.4)))
    matrix, mass = ot.dist(X, Y) / 2, ot.unif(150)
    best = matrix[linear_sum_assignment(matrix)].mean()
    monkeypatch.setattr(ot, "emd", partial(ot.emd, numItermax=100))
    with pytest.warns(UserWarning, match="numItermax"):
        ot.emd(mass, mass, matrix)
    assert dense_plan(matrix, mass, mass).total == pytest.approx(best, rel=1e-12)
    assert ota.transport(FLAT, X, Y).cost == pytest.approx(best, rel=1e-6)


def test_a_plan_that_only_rounding_could_improve_is_not_solved_over_and_over(monkeypatch):
    always_screen(monkeypatch)
    solves, solve = [], _simplex.simplex
    monkeypatch.setattr(_simplex, "simplex", lambda *given: solves.append(1) or solve(*given))
    monkeypatch.setattr(ColumnGeneration, "plan_share", -1)  # so that no saving is small enough
    X, Y = np.random.default_rng(0).normal(size=(2, 60, 2))
    assert ota.transport(FLAT, X, Y).cost == pytest.approx(ot.emd2([], [], ot.dist(X, Y)) / 2)
    assert 0 < len(solves) < ColumnGeneration.rounds


def test_a_hop_shorter_than_any_that_is_known_is_not_overestimated():
    true = np.random.default_rng(0).normal(size=(30, 40)) / 10  # log lengths
    true[0, 0] = -1
    costs = SimpleNamespace(  # of a roadmap that sees no hop at all, and one guess that is right
        cheap=np.ones(true.shape, np.float32),
        features=lambda block: (np.array([0 * true, true]), np.inf),
        by_blocks=lambda work: [work(slice(0, 30))],
    )
    known = Known(true.size)
    known.add(np.arange(1, true.size), np.exp(2 * true.ravel()[1:]) / 2)
    regress(costs, known)
    assert costs.cheap[0, 0] == pytest.approx(np.exp(-1), rel=0.02)
