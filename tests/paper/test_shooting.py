import numpy as np
import pytest
from scipy.integrate import quad, solve_bvp

import ot_action as ota
from ot_action.paper import shooting
from ot_action.paper.shooting import single_shooting

pytestmark = pytest.mark.minimum

GAUSSIAN = ota.DensityLagrangian(ota.Gaussian([0, 0], 1))
X, Y = np.array([-1.5, 1.0]), np.array([1.5, 1.0])
T = np.linspace(0, 1, 21)


def test_the_papers_settings_match_collocation():
    def rates(t, state):
        w, v = state[:2], state[2:]
        return np.vstack([v, (v * v).sum(axis=0) * w / 2 - (w * v).sum(axis=0) * v])

    line = np.hstack([X + np.outer(T, Y - X), np.tile(Y - X, (len(T), 1))]).T
    truth = solve_bvp(rates, lambda a, b: np.append(a[:2] - X, b[:2] - Y), T, line, tol=1e-6)
    shot = single_shooting(GAUSSIAN, X, Y)
    assert truth.success
    assert shot.converged
    assert shot.mismatch == pytest.approx(((shot.path(1) - Y) ** 2).sum() / 2)
    assert shot.mismatch <= 1e-8
    assert shot.path(T) == pytest.approx(truth.sol(T)[:2].T, abs=3e-4)
    assert shot.velocity == pytest.approx(truth.y[2:, 0], abs=1e-3)


def test_the_half_plane_gives_a_circular_arc():
    L = ota.DensityLagrangian(ota.Density(lambda w: np.log(w[..., 1]), 2), alpha=2)
    shot = single_shooting(L, [-0.6, 0.8], [0.6, 0.8], tol=1e-14)
    assert shot.cost == pytest.approx(np.arccosh(1 + 1.2**2 / (2 * 0.8**2)) ** 2 / 2, rel=1e-5)
    assert np.linalg.norm(shot.path(T), axis=1) == pytest.approx(1, abs=1e-5)


def test_a_floor_counts_as_density():
    L = ota.DensityLagrangian(GAUSSIAN.density, alpha=1.5, floor=0.05)
    length, _ = quad(lambda s: (np.exp(-(s**2) / 2) / (2 * np.pi) + 0.05) ** -0.75, -1, 2)
    shot = single_shooting(L, [-1, 0], [2, 0], tol=1e-14)
    assert shot.cost == pytest.approx(length**2 / 2, rel=1e-6)


@pytest.mark.parametrize("y", [X, Y])
def test_the_first_shot_hits_in_flat_space(y):
    shot = single_shooting(ota.DensityLagrangian(GAUSSIAN.density, alpha=0), X, y, max_iter=1)
    assert shot.cost == pytest.approx(((y - X) ** 2).sum() / 2)
    assert shot.path(T) == pytest.approx(X + np.outer(T, y - X))


def test_a_start_at_rest_still_finds_the_target():
    shot = single_shooting(GAUSSIAN, [0, 0], [1, 0], initial=[0, 0], tol=1e-14)
    length, _ = quad(lambda s: np.exp(s**2 / 4), 0, 1)
    assert shot.cost == pytest.approx(np.pi * length**2, rel=1e-6)


def test_a_miss_on_the_ring_warns():
    ring = ota.DensityLagrangian(ota.Ring(0.1))
    with pytest.warns(ota.ConvergenceWarning, match="max_iter=10"):
        shot = single_shooting(ring, [1, 0], [np.cos(2.4), np.sin(2.4)], max_iter=10)
    assert not shot.converged
    assert shot.mismatch > 1e-3


def test_a_tolerance_below_rounding_stalls(monkeypatch):
    """Float64 may land on the target exactly, by luck. Nine decimals cannot land on a third."""

    def rounded(*shot, integrate=shooting._integrate):
        flight = integrate(*shot)
        return flight and (lambda t: flight(t).round(9))

    monkeypatch.setattr(shooting, "_integrate", rounded)
    with pytest.warns(ota.ConvergenceWarning, match="stalled"):
        shot = single_shooting(GAUSSIAN, [0, 0.3], [1 / 3, 0], tol=1e-300, max_iter=500)
    assert not shot.converged
    assert shot.mismatch == pytest.approx((1e-9 / 3) ** 2 / 2, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"L": ota.MetricLagrangian(lambda w: np.eye(2), 2)}, TypeError, "L is a MetricLagrangian"),
        ({"x": [0, np.inf]}, ValueError, "x has infinity"),
        ({"y": [X, Y]}, ValueError, "y has 2 points"),
        ({"initial": [1, 2, 3]}, ValueError, "initial has points of dimension 3"),
        ({"initial": [X, Y]}, ValueError, "initial has 2 rows"),
        ({"initial": [1e200, 0], "max_iter": 2}, ValueError, "slower initial"),
        ({"tol": -1}, ValueError, "tol is -1"),
        ({"max_iter": 1.5}, TypeError, "max_iter must be an integer"),
    ],
)
def test_bad_input_is_refused_by_name(change, error, message):
    with pytest.raises(error, match=message):
        single_shooting(**({"L": GAUSSIAN, "x": X, "y": Y} | change))
