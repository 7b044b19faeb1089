"""Screening in many columns, for soft plans and for general Lagrangians."""

import warnings

import joblib
import numpy as np
import ot
import pytest
from common import RING, horseshoe, ring_cloud
from scipy.special import expit

import ot_action as ota
from ot_action.densities._products import Products
from ot_action.transports._entropic import Softness, regularised_plan
from ot_action.transports._simplex import Full


def overlapping(rng, n):
    cells = rng.standard_t(8, (300 + 2 * n, 12)) * np.geomspace(2, 0.3, 12)
    return cells[:300], cells[300 : 300 + n], cells[-n:] + 0.3


def branching(rng, n):
    def draw(count, low, high):
        along, points = rng.uniform(low, high, count), rng.normal(0, 0.12, (count, 12))
        points[:, 0] += np.minimum(along, 1)
        points[np.arange(count), rng.integers(1, 4, count)] += np.maximum(along - 1, 0)
        return points

    return draw(400, 0, 2), draw(n, 0.3, 1.4), draw(n, 0.9, 2)


def bent(rng, n):
    return horseshoe(400, 20, rng), horseshoe(n, 20, rng, 0, 0.9), horseshoe(n, 20, rng, 3, 3.9)


def least(matrix):
    size = np.ptp(matrix)
    return ot.emd2([], [], (matrix - matrix.min()) / size) * size + matrix.min()


def soft_plan(matrix, a, b, masses, reg=0.0, unbalanced=np.inf):
    plan, _ = regularised_plan(Full(matrix), a, b, masses, Softness(reg, unbalanced), 1e-6)
    dense = np.zeros(matrix.shape)
    dense[plan.i, plan.j] = plan.mass
    return dense


@pytest.mark.slow
@pytest.mark.parametrize(("draw", "alpha"), [(overlapping, 0.5), (branching, 0.5), (bent, 0.6)])
def test_many_columns_give_the_full_matrix_answer(draw, alpha):
    cells, X, Y = draw(np.random.default_rng(0), 60)
    L = ota.DensityLagrangian(ota.KernelDensity(cells), alpha)
    matrix = ota.cost_matrix(L, X, Y)
    best = least(matrix)
    for tol in (1e-3, 1e-6):
        found = ota.transport(L, X, Y, tol=tol)
        assert found.converged
        assert found.cost == pytest.approx(best, rel=tol)
        assert (found.plan * matrix).sum() / best - 1 <= found.gap + tol / 10
        # Round a bend, a tight tol must allow for estimates that took the wrong route.
        assert found.n_geodesics < matrix.size / (2 if draw is bent and tol < 1e-4 else 4)
    expected = soft_plan(matrix, *[ot.unif(60)] * 2, (1, 1), unbalanced=best)
    found = ota.transport(L, X, Y, unbalanced=best)
    assert found.cost == pytest.approx((expected * matrix).sum(), rel=1e-5)
    if draw is bent:
        assert ota.transport(L, X, Y, pairing="euclidean").cost > 1.001 * best


@pytest.mark.minimum
def test_sums_over_the_background_grow_with_the_points_and_not_the_pairs(monkeypatch):
    counts, fill = [], Products.fill

    def counting(self, points, jet):
        counts[-1] += len(points)
        fill(self, points, jet)

    monkeypatch.setattr(Products, "fill", counting)
    for n in (150, 600):
        cells, X, Y = overlapping(np.random.default_rng(0), n)
        L = ota.DensityLagrangian(ota.KernelDensity(cells), 0.5)
        counts.append(0)
        ota.transport(L, X, Y, tol=1e-3, n_jobs=1)
    assert counts[1] < 6 * counts[0]


def test_a_smaller_problem_solves_no_more_pairs():
    X, Y = (ring_cloud(z, 200, np.random.default_rng(0)) for z in (0, 2.4))
    counts = [ota.transport(RING, X[:n], Y[:n]).n_geodesics for n in (25, 50, 100, 200)]
    assert counts == sorted(counts)


@pytest.fixture(scope="module")
def ring_problem():
    rng = np.random.default_rng(1)
    X, Y = ring_cloud(0, 210, rng), ring_cloud(0.5, 240, rng)
    a, b = rng.uniform(size=210) ** 4, rng.uniform(size=240)
    a[5] = b[7] = 0
    return X, Y, 2 * a / a.sum(), 2 * b / b.sum(), ota.cost_matrix(RING, X, Y)


@pytest.mark.parametrize(
    "options",
    [{"reg": 1e-4}, {"reg": 1e-9}, {"unbalanced": 0.1}, {"reg": 2e-4, "unbalanced": 5.0}],
    ids=str,
)
def test_a_soft_plan_is_screened_and_sparse(ring_problem, options):
    X, Y, a, b, matrix = ring_problem
    found = ota.transport(RING, X, Y, a, b, normalize=False, **options)
    expected = soft_plan(matrix, a / 2, b / 2, (2, 2), **options)
    assert (found.converged, found.gap_proved) == (True, False)
    is_wide = options.get("reg", 0) >= 1e-4
    assert found.plan.nnz < found.n_geodesics < matrix.size / (2 if is_wide else 3)
    assert np.abs(found.plan - expected).sum() < 1e-5 * expected.sum()
    assert found.cost == pytest.approx((expected * matrix).sum(), rel=1e-6)


def test_a_plan_too_wide_to_screen_solves_every_pair(ring_problem):
    X, Y, _, _, matrix = ring_problem
    found = ota.transport(RING, X, Y, reg=0.1)
    assert found.gap_proved
    assert np.abs(found.plan - ot.solve(matrix, reg=0.1, tol=1e-12).plan).sum() < 1e-6


@pytest.mark.minimum
@pytest.mark.parametrize("dim", [2, 4])
def test_an_oscillator_with_negative_costs_is_screened(dim):
    X, Y = np.random.default_rng(0).normal(size=(2, 22, dim))
    L = ota.Lagrangian(lambda v, w: (v**2 - 6.25 * w**2).sum(-1) / 2, dim)
    squares = (X**2).sum(axis=1)[:, None] + (Y**2).sum(axis=1)
    matrix = 2.5 * (squares * np.cos(2.5) - 2 * X @ Y.T) / (2 * np.sin(2.5))
    found = ota.transport(L, X, Y)
    assert found.cost == pytest.approx(least(matrix), rel=1e-6)
    assert (found.converged, found.gap_proved) == (True, False)


def test_costs_far_under_every_straight_line_are_not_cut_off():
    """Paths dive into a well that lies to one side of both clouds."""

    def function(v, w):
        return (v**2).sum(axis=-1) / 2 - 20 * np.exp(-2 * ((w - [0, 1.2]) ** 2).sum(axis=-1))

    X, Y = np.random.default_rng(0).normal([[[-0.7, 0]], [[0.7, 0]]], 0.1, (2, 22, 2))
    L = ota.Lagrangian(function, 2)
    best = least(ota.cost_matrix(L, X, Y))
    assert best < -1
    assert ota.transport(L, X, Y).cost == pytest.approx(best, rel=1e-6)


def box(v, w):
    inside = expit(10 * (0.5 - w)) * expit(10 * (0.5 + w))
    return (v**2).sum(axis=-1) / 2 + 10 * inside[..., 0] * inside[..., 1]


@pytest.fixture(scope="module")
def box_problem():
    L, (X, Y) = (
        ota.Lagrangian(box, 2),
        np.random.default_rng(0).uniform([1, -1], [1.2, 1], (2, 30, 2)),
    )
    return L, -X, Y, least(ota.cost_matrix(L, -X, Y))


def test_an_obstacle_is_screened(box_problem):
    L, X, Y, best = box_problem
    found = ota.transport(L, X, Y)
    assert found.cost == pytest.approx(best, rel=1e-6)
    assert not found.gap_proved
    assert found.paths.cost @ found.plan.data == pytest.approx(found.cost)


@pytest.mark.slow
def test_other_processes_estimate_and_solve_alike():
    cells, X, Y = overlapping(np.random.default_rng(0), 100)
    L = ota.DensityLagrangian(ota.KernelDensity(cells), 0.5)
    with joblib.parallel_config(backend="loky"):
        found = ota.transport(L, X, Y, n_jobs=2)
    assert found.cost == pytest.approx(ota.transport(L, X, Y, n_jobs=1).cost, rel=1e-6)


@pytest.mark.minimum
@pytest.mark.parametrize("options", [{"reg": 1e-4}, {"unbalanced": 1.0}], ids=str)
def test_soft_plans_on_islands_that_no_path_joins(options):
    def log_density(w):
        return np.log(np.abs(w[..., 0]) - 0.5) - (w**2).sum(axis=-1) / 8

    L, rng = ota.DensityLagrangian(ota.Density(log_density, 2), 0.2), np.random.default_rng(0)
    X, Y = rng.uniform([1, -1], [3, 1], (2, 64, 2))
    X[:4, 0] *= -1
    Y[:4, 0] *= -1
    matrix = np.full((64, 64), np.inf)
    for side in (slice(4), slice(4, None)):
        matrix[side, side] = ota.cost_matrix(L, X[side], Y[side])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ota.ConvergenceWarning)  # of the pairs with no path
        found = ota.transport(L, X, Y, **options)
    assert not found.gap_proved
    expected = soft_plan(matrix, *[ot.unif(64)] * 2, (1, 1), **options)
    assert np.abs(found.plan - expected).sum() < 1e-4
