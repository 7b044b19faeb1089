"""The gradient of a transport's cost, against differences and a closed form."""

import numpy as np
import pytest
from common import FLAT, RING, ring_cloud

import ot_action as ota

pytestmark = pytest.mark.minimum

RNG = np.random.default_rng(0)
X, Y = ring_cloud(0, 5, RNG), ring_cloud(1.5, 7, RNG)
A, B = RNG.uniform(1, 2, 5), RNG.uniform(1, 2, 7)
SHEARED = ota.MetricLagrangian(lambda w: np.exp(w[..., 0, None, None]) * [[2, 1], [1, 3]], 2)
SPRING = ota.Lagrangian(
    lambda v, w: ((v**2).sum(-1) - (w**2).sum(-1)) / 2 + v[..., 0] * w[..., 1], 2
)


def check(L, X, Y, a=None, b=None, step=1e-5, **options):
    def solve(X, Y):
        return ota.transport(L, X, Y, a, b, tol=1e-10, **options)

    result, rng = solve(X, Y), np.random.default_rng(1)
    for moves in ((1, 0), (0, 1)):
        dx, dy = (k * rng.normal(size=cloud.shape) for k, cloud in zip(moves, (X, Y), strict=True))
        ahead, behind = (solve(X + h * dx, Y + h * dy).cost for h in (step, -step))
        predicted = (result.grad_x * dx).sum() + (result.grad_y * dy).sum()
        assert predicted == pytest.approx((ahead - behind) / (2 * step), rel=1e-4)


@pytest.mark.parametrize("pairing", ["action", "euclidean"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reg": 0.05},
        {"reg": 1e-3},
        {"unbalanced": 2.0},
        {"unbalanced": 2.0, "reg": 0.05},
        {"unbalanced": 2.0, "reg": 0.05, "normalize": False},
    ],
    ids=str,
)
def test_the_gradient_is_that_of_the_cost_for_every_kind_of_plan(pairing, options):
    check(RING, X, Y, A, B, pairing=pairing, **options)


@pytest.mark.parametrize("L", [SHEARED, SPRING], ids=repr)
def test_the_gradient_under_a_function(L):
    check(L, X, Y)


def test_the_gradient_under_a_fitted_geometry_in_five_columns():
    points = np.random.default_rng(0).normal(size=(100, 5)) + 50
    check(ota.fit_geometry(points), points[:3], points[3:7])


def test_the_gradient_of_a_screened_soft_plan():
    rng = np.random.default_rng(0)
    check(FLAT, *rng.normal(size=(2, 150, 2)), reg=3e-3, step=1e-6)


def test_straight_lines_pull_each_point_towards_its_partners_and_a_massless_one_nowhere():
    result = ota.transport(FLAT, X, Y, [0, 1, 1, 1, 1], reg=1e-14)
    plan = result.plan.toarray()
    assert np.allclose(result.grad_x, plan.sum(axis=1)[:, None] * X - plan @ Y, atol=1e-6)
    assert np.allclose(result.grad_y, plan.sum(axis=0)[:, None] * Y - plan.T @ X, atol=1e-6)
    assert not result.grad_x[0].any()
    assert not ota.transport(RING, X, X).grad_x.any()
