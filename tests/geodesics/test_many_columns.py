import numpy as np
import pytest
from common import RING, horseshoe, ring_cloud
from numpy.testing import assert_allclose

import ot_action as ota


def test_hyperbolic_space_in_twenty_dimensions():
    def slope(w):
        return 2 * np.eye(20)[-1] / w[..., -1:]

    L = ota.DensityLagrangian(ota.Density(lambda w: 2 * np.log(w[..., -1]), 20, gradient=slope))
    x, y = np.random.default_rng(0).uniform(0.2, 2, (2, 30, 20))
    distance = np.arccosh(1 + ((x - y) ** 2).sum(axis=1) / (2 * x[:, -1] * y[:, -1]))
    found = ota.geodesic(L, x, y)
    assert found.converged.all()
    assert (np.abs(found.cost / (distance**2 / 2) - 1) <= found.error).all()


def test_a_ring_in_fifty_dimensions_costs_what_it_does_in_its_plane():
    rng, L = np.random.default_rng(0), ota.DensityLagrangian(ota.Ring(0.1, dim=50))
    x, y = ring_cloud(0, 10, rng), ring_cloud(2.4, 10, rng)
    found = ota.geodesic(L, *(np.pad(ends, [(0, 0), (0, 48)]) for ends in (x, y)))
    assert_allclose(found.cost, ota.geodesic(RING, x, y).cost * (2 * np.pi * 0.01) ** 24, 2e-6)


@pytest.mark.parametrize(("alpha", "floor"), [(0.3, 0), (1, 0), (1, 1e-11)])
def test_conjugate_gradients_find_what_the_banded_system_does(alpha, floor, monkeypatch):
    rng = np.random.default_rng(1)
    L = ota.DensityLagrangian(ota.KernelDensity(horseshoe(300, 10, rng)), alpha, floor=floor)
    x, y = horseshoe(12, 10, rng, 0, 1), horseshoe(12, 10, rng, 1, 2.5)
    found = ota.geodesic(L, x, y)
    monkeypatch.setattr("ot_action.geodesics.refining.MAX_BANDED_DIM", 10)
    exact = ota.geodesic(L, x, y, tol=1e-9)
    assert (np.abs(found.cost / exact.cost - 1) <= found.error).all()
    assert_allclose(found.grad_x, exact.grad_x, atol=2e-3 * np.abs(exact.grad_x).max())


def test_a_symmetric_start_is_pushed_off_its_saddle():
    L, x = ota.DensityLagrangian(ota.Ring(0.3, dim=30)), np.eye(30)[0]
    found = ota.geodesic(L, -x, x, initial=[0 * x])
    assert found.cost == pytest.approx(ota.geodesic(L, -x, x, initial=[np.eye(30)[1]]).cost, 2e-6)


@pytest.mark.parametrize(("dim", "unit"), [(5, 1), (40, 1), (40, 1e5)])
def test_a_loose_tolerance_is_met_and_its_error_is_honest(dim, unit):
    rng = np.random.default_rng(dim)
    cells = unit * rng.standard_t(8, (700, dim)) * np.geomspace(3, 0.5, dim)
    L = ota.DensityLagrangian(ota.KernelDensity(cells), "auto")
    x, y = cells[:100], cells[:100] + (cells[100:200] - cells[:100]) / 2
    loose, tight = ota.geodesic(L, x, y, tol=1e-3), ota.geodesic(L, x, y, tol=1e-7)
    assert loose.converged.all()
    assert (np.abs(loose.cost / tight.cost - 1) <= loose.error).all()
    assert loose.order.mean() < tight.order.mean()


def test_the_way_round_a_bend_is_found_though_no_sample_lies_near_it():
    rng = np.random.default_rng(0)
    L = ota.DensityLagrangian(ota.KernelDensity(horseshoe(1500, 40, rng)), 0.35)
    x, y = horseshoe(30, 40, rng, 0, 0.9), horseshoe(30, 40, rng, 3.6, 4.5)
    angle = np.linspace(0.9, 3.6, 8)
    arc = np.pad(9 * np.column_stack([np.cos(angle), np.sin(angle)]), [(0, 0), (0, 38)])
    starts = arc, (x + y)[:, None] / 2
    round_it, across = (ota.geodesic(L, x, y, tol=1e-4, initial=start).cost for start in starts)
    assert (round_it < 0.99 * across).any()
    assert (across < 0.99 * round_it).any()
    # One at a time, so that no pair can learn from another.
    found = [ota.geodesic(L, *ends, tol=1e-4).cost for ends in zip(x, y, strict=True)]
    assert_allclose(found, np.minimum(round_it, across), rtol=2e-4)
