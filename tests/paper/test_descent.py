import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.optimize import approx_fprime

import ot_action as ota
from ot_action.paper.descent import action_gradient, discrete_action, gradient_descent

GAUSSIAN = ota.DensityLagrangian(ota.Gaussian([0, 0], 1))
X, Y = np.array([-1.5, 1.0]), np.array([1.5, 1.0])


def half_plane(w):
    return np.eye(2) / np.where(w[..., 1] > 0, w[..., 1] ** 2, np.nan)[..., None, None]


def oscillator(v, w):
    return 0.5 * (v**2 - 4 * w**2).sum(axis=-1)


def test_action_of_a_parabola_matches_adaptive_quadrature():
    a = np.array([0.1, 0.2])  # phi_2 is 8 t (t - 1)

    def integrand(t):
        w, v = X + t * (Y - X) + 8 * t * (t - 1) * a, Y - X + (16 * t - 8) * a
        return np.pi * (v @ v) * np.exp(w @ w / 2)

    assert discrete_action(GAUSSIAN, X, Y, [a]) == pytest.approx(quad(integrand, 0, 1)[0], 1e-10)


@pytest.mark.parametrize(
    "L",
    [
        ota.DensityLagrangian(ota.Ring(0.5), alpha=1.7),
        ota.MetricLagrangian(half_plane, 2),
        ota.Lagrangian(oscillator, 2),
    ],
)
def test_gradient_matches_differences_away_from_a_minimum(L):
    state = np.vstack([X, Y, 0.03 * np.random.default_rng(0).standard_normal((5, 2))])

    def action(flat):
        rows = flat.reshape(-1, 2)
        return discrete_action(L, rows[0], rows[1], rows[2:], n_nodes=12)

    exact = np.vstack(action_gradient(L, X, Y, state[2:], n_nodes=12)).ravel()
    assert exact == pytest.approx(approx_fprime(state.ravel(), action), abs=1e-5 * abs(exact).max())


def test_the_papers_settings_find_the_gaussian_geodesic():
    result, best = gradient_descent(GAUSSIAN, X, Y), ota.geodesic(GAUSSIAN, X, Y, tol=1e-9)
    t = np.linspace(0, 1, 21)
    assert result.converged
    assert result.coefficients.shape == (9, 2)
    assert np.abs(result.path(t) - best.path(t)).max() < 1e-3
    # Each end gives way by its momentum over twice the penalty, and the action falls with it.
    assert result.end - Y == pytest.approx(-best.grad_y / 2e5, rel=0.02)
    saving = (best.grad_x @ best.grad_x + best.grad_y @ best.grad_y) / 2e5
    assert best.cost - result.cost == pytest.approx(saving, rel=0.02)


def test_flat_space_shrinks_the_line_by_the_known_factor():
    flat = ota.DensityLagrangian(ota.Gaussian([0, 0], 1), alpha=0)
    result = gradient_descent(flat, X, Y, order=3, penalty=4, initial=np.ones((2, 2)), tol=1e-9)
    assert result.end - result.start == pytest.approx((Y - X) * 4 / 5, abs=1e-7)
    assert result.coefficients == pytest.approx(0, abs=1e-8)
    assert result.path(0.5) == pytest.approx((X + Y) / 2, abs=1e-8)


def test_a_general_lagrangian_matches_its_closed_form():
    result = gradient_descent(ota.Lagrangian(oscillator, 2), X, Y, order=5, penalty=1e3, tol=1e-3)
    x, y = result.start, result.end
    assert result.cost == pytest.approx(((x @ x + y @ y) * np.cos(2) - 2 * x @ y) / np.sin(2), 1e-3)


def test_coincident_points_cost_nothing():
    result = gradient_descent(GAUSSIAN, X, X)
    assert result.converged
    assert result.cost == pytest.approx(0, abs=1e-20)


def test_named_coordinates_are_aligned():
    x, y = pd.Series({"a": -1.5, "b": 0.3}), pd.Series({"b": 1.0, "a": 1.5})
    a = [[0.1, 0.2]]
    assert discrete_action(GAUSSIAN, x, y, a) == discrete_action(GAUSSIAN, [-1.5, 0.3], Y, a)


def test_running_out_of_steps_warns():
    with pytest.warns(ota.ConvergenceWarning, match="max_iter=5"):
        result = gradient_descent(GAUSSIAN, X, Y, max_iter=5)
    assert not result.converged
    assert len(result.residuals) == 6
    assert result.cost < discrete_action(GAUSSIAN, X, Y, np.zeros((9, 2)))


def test_a_step_over_the_stability_limit_warns():
    with pytest.warns(ota.ConvergenceWarning, match="diverged.*smaller step"):
        result = gradient_descent(GAUSSIAN, X, Y, step=1.1e-5)
    assert not result.converged
    assert np.isfinite(result.path([0, 0.5, 1])).all()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"L": ota.Ring(0.1)}, TypeError, "L is a Ring"),
        ({"x": [0, np.nan]}, ValueError, "x has NaN"),
        ({"x": [100, 0]}, ValueError, "overflows at x"),
        ({"y": [0, 1, 2]}, ValueError, "y has points of dimension 3"),
        ({"y": [X, Y]}, ValueError, "y has 2 points"),
        ({"order": 1}, ValueError, "order is 1"),
        ({"order": 2.5}, TypeError, "order must be an integer"),
        ({"n_nodes": 5}, ValueError, "n_nodes is 5"),
        ({"penalty": 0}, ValueError, "penalty is 0"),
        ({"step": -1}, ValueError, "step is -1"),
        ({"tol": 0}, ValueError, "tol is 0"),
        ({"max_iter": 0}, ValueError, "max_iter is 0"),
        ({"initial": np.zeros((3, 2))}, ValueError, "initial has 3 rows"),
        ({"initial": np.zeros(9)}, ValueError, "initial has shape"),
        ({"initial": np.full((9, 2), 50)}, ValueError, "starting path"),
    ],
)
def test_bad_input_is_refused_by_name(change, error, message):
    with pytest.raises(error, match=message):
        gradient_descent(**({"L": GAUSSIAN, "x": X, "y": Y} | change))


def test_bad_coefficients_and_times_are_refused():
    with pytest.raises(ValueError, match="coefficients has shape"):
        action_gradient(GAUSSIAN, X, Y, np.zeros((2, 9)))
    with pytest.raises(ValueError, match="t has values outside"):
        gradient_descent(GAUSSIAN, X, X).path([0, 2])
