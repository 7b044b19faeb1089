"""A smooth change of coordinates changes no cost, however much it favours some directions."""

import math

import numpy as np
import ot
import pytest
from common import always_screen, central_gradient
from numpy.testing import assert_allclose
from scipy.special import expit

import ot_action as ota
from benchmarks.geometries import FAMILIES, problem, wave


def lagrangian(case):
    return ota.MetricLagrangian(case.metric, case.x.shape[1])


def true_costs(case, x, y):
    return case.space.cost(case.chart.forward(x), case.chart.forward(y))


def cheap_along(angle, condition):
    def metric(w):
        u = np.stack([np.cos(angle(w)), np.sin(angle(w))], -1)
        return np.eye(2) - (1 - 1 / condition) * u[..., :, None] * u[..., None, :]

    return ota.MetricLagrangian(metric, 2)


def fork(width, condition):
    """Cheap along both diagonals, and along the thin strip where they meet."""
    return cheap_along(lambda w: np.pi / 4 * np.tanh(w[..., 1] / width), condition)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("seed", "family"), list(enumerate(FAMILIES)), ids=str)
def test_costs_survive_a_change_of_coordinates(seed, family, dim):
    case = problem(*family, dim, 100 if (seed + dim) % 3 == 0 else 10_000, 6, seed)
    found = ota.geodesic(lagrangian(case), case.x, case.y)
    assert_allclose(case.errors(found), 0, atol=1e-6)


@pytest.mark.parametrize("condition", [100, 1000, 10_000])
def test_a_cone_is_rounded_the_short_way_in_a_batch_and_alone(condition):
    L = cheap_along(lambda w: np.arctan2(w[..., 1], w[..., 0]) + np.pi / 2, condition)
    turn = np.radians([-179, -170, -160, 160, 175, 178])
    targets = np.column_stack([np.cos(turn), np.sin(turn)])
    exact = 4 * np.sin(turn / 2 / math.sqrt(condition)) ** 2
    assert_allclose(ota.geodesic(L, [1, 0], targets).cost, exact, rtol=1e-6)
    assert ota.geodesic(L, [1, 0], targets[1]).cost == pytest.approx(exact[1], rel=1e-6)


@pytest.mark.slow
def test_a_route_may_start_backwards_to_reach_a_cheap_strip():
    L, x, y = fork(0.1, 1000), [-1, 0.5], [11, 10]
    by_the_strip = ota.geodesic(L, x, y, initial=[[-1.5, 0], [1, 0]]).cost
    assert by_the_strip < 0.46 < ota.geodesic(L, x, y, initial=[[5, 5.25]]).cost
    assert ota.geodesic(L, x, y).cost == pytest.approx(by_the_strip, rel=1e-6)


def test_a_strip_too_thin_for_the_search_is_reported():
    with pytest.warns(ota.ConvergenceWarning, match="could not rule out a cheaper route"):
        assert not ota.geodesic(fork(0.003, 10_000), [-1, 2], [8.9, 10.2]).converged


def test_a_flat_wave_with_a_squeezed_axis():
    def metric(w):
        J = np.zeros((*w.shape, 2))
        J[..., 0, 0], J[..., 1, 0], J[..., 1, 1] = 0.1, -3 * np.cos(3 * w[..., 0]), 1
        return J.mT @ J

    # Of these forty, the pairs that a graph's route alone gets wrong.
    ends = np.random.default_rng(0).uniform(-2, 2, (2, 40, 2))[:, [7, 11, 32]]
    x, y = np.stack([ends[..., 0] / 10, ends[..., 1] - np.sin(3 * ends[..., 0])], -1)
    found = ota.geodesic(ota.MetricLagrangian(metric, 2), *ends)
    assert_allclose(found.cost, ((x - y) ** 2).sum(1), rtol=1e-6)


def test_units_may_differ_by_eleven_orders():
    case, units = problem("cone", "itself", 2, 1000, 6, 1), np.array([1e-6, 1e5])
    L = ota.MetricLagrangian(lambda w: case.metric(w * units) * np.outer(units, units), 2)
    assert_allclose(ota.geodesic(L, case.x / units, case.y / units).cost, case.cost, rtol=1e-6)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("forward", "slope"), [(np.exp, np.exp), (expit, lambda w: expit(w) * expit(-w))]
)
def test_the_edge_of_the_space_may_lie_at_infinity(forward, slope, dim):
    """Flat space in logarithms and in logits, where far steps cost nothing."""
    x, y = np.random.default_rng(dim).uniform(-4, 4, (2, 12, dim))
    L = ota.MetricLagrangian(lambda w: slope(w)[..., None] ** 2 * np.eye(dim), dim)
    true = ((forward(x) - forward(y)) ** 2).sum(axis=1)
    assert_allclose(ota.geodesic(L, x, y).cost, true, rtol=1e-6)


def test_a_way_by_infinity_that_is_truly_shorter_is_not_overlooked():
    """A valley leads straight from x to y, and also away from each, to ground that is free."""

    def metric(w):
        height = np.exp(-(w**2).sum(axis=-1) / 2) * (1 - 0.6 * np.exp(-(w[..., 1] ** 2) / 0.1))
        return height[..., None, None] * np.eye(2)

    chart = wave(np.random.default_rng(0), 2, 20)
    L = ota.MetricLagrangian(
        lambda w: chart.jacobian(w).mT @ metric(chart.forward(w)) @ chart.jacobian(w), 2
    )
    outwards = 2 * math.sqrt(0.4 * math.pi) * math.erfc(1)
    found = ota.geodesic(L, *chart.inverse(np.array([[-2.0, 0], [2, 0]])), tol=1e-3)
    assert found.cost == pytest.approx(outwards**2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "dim"), [(12, 2), (84, 3)])
def test_a_condition_number_that_grows_without_bound_does_not_set_the_whitening(seed, dim):
    case = problem("plane", "funnel", dim, 10_000, 20, seed)
    assert_allclose(ota.geodesic(lagrangian(case), case.x, case.y).cost, case.cost, rtol=1e-6)


def test_five_dimensions_need_no_graph():
    case = problem("plane", "wave", 5, 1000, 6, 0)
    assert_allclose(ota.geodesic(lagrangian(case), case.x, case.y).cost, case.cost, rtol=1e-6)


def test_paths_and_gradients_come_back_in_the_users_coordinates():
    case = problem("cone", "shear", 2, 10_000, 6, 1)
    found = ota.geodesic(lagrangian(case), case.x, case.y)
    assert_allclose(found.path([0, 1]), np.stack([case.x, case.y], axis=1), atol=1e-12)
    assert_allclose(true_costs(case, case.x, found.path(0.3)), 0.09 * case.cost, rtol=1e-4)
    in_x = central_gradient(lambda x: true_costs(case, x, case.y), case.x, 1e-7)
    in_y = central_gradient(lambda y: true_costs(case, case.x, y), case.y, 1e-7)
    assert_allclose([found.grad_x, found.grad_y], [in_x, in_y], atol=1e-4 * np.abs(in_x).max())


@pytest.mark.minimum
def test_guide_gradient_and_max_order_pass_through_the_chart():
    case = problem("cone", "shear", 2, 10_000, 6, 1)
    guided = ota.MetricLagrangian(
        case.metric,
        2,
        gradient=lambda w: central_gradient(case.metric, w),
        guide=np.vstack([case.x, case.y]),
    )
    found = ota.geodesic(guided, case.x, case.y, max_order=32, tol=1e-4)
    assert_allclose(found.cost, case.cost, rtol=1e-4)
    assert found.order.max() <= 32


def test_a_path_that_leans_on_a_hole_is_not_passed_off_as_converged():
    case = problem("plane", "wave", 2, 1000, 1, 0)

    def metric(w):
        outside = np.linalg.norm(case.chart.forward(w), axis=-1) > 0.4
        return np.where(outside[..., None, None], case.metric(w), np.nan)

    x, y = case.chart.inverse(np.array([[[-1, 0.1], [-1, 1]], [[1, 0], [1, 1]]]))
    with pytest.warns(ota.ConvergenceWarning, match="^1 geodesic"):
        found = ota.geodesic(ota.MetricLagrangian(metric, 2), x, y)
    assert found.converged.tolist() == [False, True]
    assert found.cost[1] == pytest.approx(4)


@pytest.mark.slow
@pytest.mark.parametrize("condition", [9, 1000])
def test_screened_transport_across_a_cone(condition, monkeypatch):
    always_screen(monkeypatch)
    case = problem("cone", "itself", 2, condition, 40, 1)
    X, Y = np.abs(case.x), -np.abs(case.y)
    found = ota.transport(lagrangian(case), X, Y)
    assert not found.gap_proved
    assert found.cost == pytest.approx(ot.emd2([], [], true_costs(case, X[:, None], Y)), rel=1e-6)


def test_an_endpoint_deep_in_a_tail():
    rho, (x, y) = (
        ota.Gaussian([0, 0, 0], 1),
        np.random.default_rng(0).normal([6, 0, 0], 0.7, (2, 3, 3)),
    )
    L = ota.MetricLagrangian(
        lambda w: np.eye(3) * np.exp(-2 * rho.log_density(w))[..., None, None], 3
    )
    true = 2 * ota.geodesic(ota.DensityLagrangian(rho, 2), x, y).cost
    assert_allclose(ota.geodesic(L, x, y).cost, true, rtol=1e-6)


@pytest.mark.slow
def test_a_maze_of_near_ties_is_solved_or_reported():
    """A path may hop between the arms of a beaded spiral at any bead."""
    t = np.linspace(0, 1, 400)[:, None]
    beads = (0.3 + 1.7 * t) * np.hstack([np.cos(6 * np.pi * t), np.sin(6 * np.pi * t)])
    rho, x, y = ota.KernelDensity(beads[::2], 0.07), beads[70:100:10], beads[370::10]
    chart = wave(np.random.default_rng(0), 2, 50)

    def metric(w):
        J = chart.jacobian(w)
        return J.mT @ J * np.exp(-rho.log_density(chart.forward(w)))[..., None, None] / 2

    with pytest.warns(ota.ConvergenceWarning, match="could not rule out"):
        found = ota.geodesic(ota.MetricLagrangian(metric, 2), chart.inverse(x), chart.inverse(y))
    true = ota.geodesic(ota.DensityLagrangian(rho), x, y).cost
    assert_allclose(found.cost[found.converged], true[found.converged], rtol=1e-6)
    assert_allclose(found.cost, true, rtol=0.05)
