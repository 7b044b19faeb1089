import math
import pickle

import numpy as np
import pytest
from common import RING, central_gradient, ring_cloud
from numpy.testing import assert_allclose

import ot_action as ota

V, W = np.random.default_rng(0).normal(size=(2, 20, 2))
RHO = ota.Ring(0.4)


def metric(w):
    return np.eye(2) + w[..., :, None] * w[..., None, :]


def metric_gradient(w):
    one = np.einsum("ac,...b->...abc", np.eye(2), w)
    return one + one.swapaxes(-2, -3)


def quartic(v, w):
    return (v**2).sum(-1) ** 2 + (v**2).sum(-1) + (v * np.sin(w)).sum(-1)


def quartic_gradient(v, w):
    return (4 * (v**2).sum(-1, keepdims=True) + 2) * v + np.sin(w), v * np.cos(w)


def weighted(v, w, floor=0.0):
    return (v**2).sum(-1) / 2 * (np.exp(RHO.log_density(w)) + floor) ** -1.5


def squared_speed(v, w):
    return np.einsum("na,nab,nb->n", v, metric(w), v)


CASES = [
    (ota.DensityLagrangian(RHO, 1.5), weighted),
    (ota.DensityLagrangian(RHO, 1.5, floor=0.05), lambda v, w: weighted(v, w, 0.05)),
    (ota.DensityLagrangian(ota.Density(RHO.log_density, 2), 1.5), weighted),
    (
        ota.DensityLagrangian(ota.Density(RHO.log_density, 2, gradient=RHO.grad_log_density), 1.5),
        weighted,
    ),
    (ota.MetricLagrangian(metric, 2), squared_speed),
    (ota.MetricLagrangian(metric, 2, gradient=metric_gradient), squared_speed),
    (ota.Lagrangian(quartic, 2), quartic),
    (ota.Lagrangian(quartic, 2, gradient=quartic_gradient), quartic),
]


@pytest.mark.parametrize(("L", "formula"), CASES)
def test_value_and_derivatives_follow_the_formula(L, formula):
    assert_allclose(L(V, W), formula(V, W), rtol=1e-12)
    in_v, in_w = L.gradient(V, W)
    assert_allclose(in_v, central_gradient(lambda v: formula(v, W), V), rtol=1e-5, atol=1e-7)
    assert_allclose(in_w, central_gradient(lambda w: formula(V, w), W), rtol=1e-5, atol=1e-7)

    def jet(v, w):
        return L._jet(v, w, np.ones((len(v), 1)))

    for found, expected in (
        (jet(V, W).vv, central_gradient(lambda v: jet(v, W).v, V, 1e-4)),
        (jet(V, W).vw, central_gradient(lambda w: jet(V, w).v, W, 1e-4)),
        (jet(V, W).ww, central_gradient(lambda w: jet(V, w).w, W, 1e-4)),
    ):
        # Mixed differences are one-sided, so their error goes with the largest entry.
        assert_allclose(found, expected, rtol=1e-4, atol=1e-4 * max(np.abs(expected).max(), 1))


@pytest.mark.parametrize(
    "for_one_point",
    [
        lambda w: 2 * np.log(w[1]),  # on a batch of two this has the right shape, and is wrong
        lambda w: 2 * math.log(w[1]),
        lambda w: 2 * np.log(w[..., 1]) + 0 * np.linalg.norm(w),
        lambda w: 2 * np.log(w[..., 1] * np.linalg.norm(w) / np.linalg.norm(w, axis=-1)),
        lambda w: 2 * np.log(w[:, 1]),  # and one written for batches only
    ],
)
def test_functions_that_cannot_broadcast_are_still_right(for_one_point):
    w = np.array([[0.0, 1.0], [3.0, 2.0]])
    assert_allclose(ota.Density(for_one_point, 2).log_density(w), 2 * np.log(w[:, 1]))


def test_a_metric_written_for_one_point():
    L = ota.MetricLagrangian(lambda w: np.eye(2) / w[1] ** 2, 2)
    assert ota.geodesic(L, [0, 1], [0, 3]).cost == pytest.approx(np.log(3) ** 2, rel=1e-6)


def test_wrong_shapes_are_refused_by_name():
    with pytest.raises(TypeError, match=r"metric returned shape .* must return shape"):
        ota.geodesic(ota.MetricLagrangian(lambda w: w, 2), [0, 1], [0, 3])
    with pytest.raises(TypeError, match="log_density must be a function"):
        ota.Density(3.0, 2)


def test_lambdas_survive_pickling():
    L = pickle.loads(pickle.dumps(ota.Lagrangian(lambda v, w: 2 * quartic(v, w), 2)))
    assert_allclose(L(V, W), 2 * quartic(V, W))


@pytest.mark.parametrize("dim", [2, 8, 32])
def test_automatic_alpha_falls_with_dimension(dim):
    L = ota.DensityLagrangian(ota.Gaussian(np.zeros(dim), 7.0), "auto")
    assert L.alpha == pytest.approx(np.sqrt(2 / dim), rel=0.1)


def test_an_outlier_warns_and_the_suggested_floor_cures_it():
    rng = np.random.default_rng(0)
    rho = ota.KernelDensity(ota.Ring(0.1).sample(500, rng))
    X, Y = ring_cloud(0, 20, rng, 0.05), ring_cloud(1, 20, rng, 0.05)
    clean = ota.transport(ota.DensityLagrangian(rho), X, Y).cost
    X[7] = [2.2, 0]
    with pytest.warns(ota.OutlierWarning, match="Row 7 of x"):
        ota.geodesic(ota.DensityLagrangian(rho), X, Y)
    with pytest.warns(ota.OutlierWarning, match="Row 7 of X") as caught:
        assert ota.transport(ota.DensityLagrangian(rho), X, Y).cost > 1e6 * clean
    assert caught[0].filename == __file__
    floor = float(str(caught[0].message).split("floor=")[1].rstrip(")."))
    assert ota.transport(ota.DensityLagrangian(rho, floor=floor), X, Y).cost < 30 * clean


def test_a_floor_bridges_zero_density():
    hole = ota.Density(lambda w: np.full(w.shape[:-1], -np.inf), 2)
    L = ota.DensityLagrangian(hole, floor=0.25)
    assert ota.geodesic(L, [0, 0], [3, 4]).cost == pytest.approx(25 / 2 / 0.25)


def test_a_lagrangian_cannot_be_changed_under_its_cached_graph():
    with pytest.raises(AttributeError):
        RING.alpha = 2


def test_a_masked_result_is_outside_the_domain():
    rho = ota.Density(lambda w: np.ma.log(w[..., 0]), 1)
    assert_allclose(rho.log_density([[np.e], [-1.0]]), [1, np.nan])
