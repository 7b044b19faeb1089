import math

import numpy as np
import pytest
from common import GEODESICS, RING, reference_density
from hard_densities import FAMILIES, beyond_support, fast_marching, necklace, speckle
from numpy.testing import assert_allclose

import ot_action as ota

GROUPS = sorted({(case["density"], case["alpha"]) for case in GEODESICS["cases"]})
MIXTURES = [group for group in GROUPS if not group[0].startswith("ring")]


def cases(name, alpha):
    own = [c for c in GEODESICS["cases"] if (c["density"], c["alpha"]) == (name, alpha)]
    return (np.array([case[key] for case in own]) for key in ("x", "y", "cost"))


@pytest.mark.parametrize(("name", "alpha"), GROUPS)
def test_reference_costs_with_an_honest_error(name, alpha):
    x, y, cost = cases(name, alpha)
    L = ota.DensityLagrangian(reference_density(name), alpha)
    result, tight = ota.geodesic(L, x, y), ota.geodesic(L, x, y, tol=1e-10)
    assert result.converged.all()
    assert_allclose(result.cost, cost, rtol=1e-6)
    assert_allclose(tight.cost, cost, rtol=3e-8)  # the reference's own accuracy
    assert_allclose(tight.cost, ota.geodesic(L, y, x, tol=1e-11).cost, rtol=1e-10)
    assert (np.abs(result.cost / tight.cost - 1) <= np.maximum(10 * result.error, 1e-9)).all()


@pytest.mark.parametrize("dim", [5, 10])
@pytest.mark.parametrize(("name", "alpha"), MIXTURES)
def test_reference_costs_rotated_into_higher_dimensions(name, alpha, dim):
    (x, y, cost), spec = cases(name, alpha), GEODESICS["densities"][name]
    plane = np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, 2)))[0].T
    rho = ota.GaussianMixture(spec["means"] @ plane, spec["sigma"] ** 2, spec["weights"])
    growth = (2 * np.pi * spec["sigma"] ** 2) ** (alpha * (dim - 2) / 2)
    found = ota.geodesic(ota.DensityLagrangian(rho, alpha), x @ plane, y @ plane).cost
    assert_allclose(found, growth * cost, rtol=1e-6)


@pytest.mark.parametrize(("name", "alpha"), GROUPS)
def test_reference_costs_from_a_bare_function(name, alpha):
    x, y, cost = cases(name, alpha)
    L = ota.DensityLagrangian(ota.Density(reference_density(name).log_density, 2), alpha)
    assert_allclose(ota.geodesic(L, x, y).cost, cost, rtol=1e-6)
    assert ota.geodesic(L, x[0], y[0]).cost == pytest.approx(cost[0], rel=1e-6)


@pytest.mark.parametrize("alpha", [0.1, 1, 4])
@pytest.mark.parametrize("family", FAMILIES)
def test_no_route_found_by_fast_marching_is_better(family, alpha):
    rng = np.random.default_rng(1)
    rho = family(rng)
    L, x = ota.DensityLagrangian(rho, alpha), rho.sample(1, rng)[0]
    y = np.vstack([rho.sample(8, rng), beyond_support(rho, rho.sample(4, rng), rng)])
    result = ota.geodesic(L, x, y)
    marched, routes = fast_marching(L, x, y, cells=400)
    assert (result.cost <= ota.geodesic(L, x, y, initial=routes).cost * (1 + 1e-6)).all()
    # The grid resolves neither short paths nor the steep tails at high alpha.
    assert np.median(np.abs(result.cost[:8] / marched[:8] - 1)) < 0.05 * max(alpha, 1)
    error = np.abs(result.cost / ota.geodesic(L, x, y, tol=1e-10).cost - 1)
    assert (error <= np.maximum(10 * result.error, 1e-9)).all()


@pytest.mark.parametrize("seed", range(3))
def test_every_near_tie_in_a_row_is_decided(seed):
    L = ota.DensityLagrangian(necklace(np.random.default_rng(seed)))
    along = np.linspace(-0.5, 3.5, 81)
    arches = np.sqrt(np.maximum(0.25 - (along - along.round()) ** 2, 0))
    sides = np.array(list(np.ndindex(2, 2, 2, 2)))[:, np.clip(along.round(), 0, 3).astype(int)]
    routes = np.stack(np.broadcast_arrays(along, (2 * sides - 1) * arches), axis=-1)
    every = ota.geodesic(L, [[-0.5, 0]] * 16, [3.5, 0], initial=routes).cost
    assert np.ptp(every) > 1e-4 * every.min()
    assert ota.geodesic(L, [-0.5, 0], [3.5, 0]).cost == pytest.approx(every.min(), rel=1e-6)


def test_routes_that_run_close_together_are_told_apart(monkeypatch):
    rng = np.random.default_rng(1)
    rho = speckle(rng)
    x, y = rho.sample(500, rng), rho.sample(500, rng)
    y[:250] = beyond_support(rho, y[:250], rng)
    found = ota.geodesic(ota.DensityLagrangian(rho, 0.3), x, y).cost
    monkeypatch.setattr("ot_action.geodesics.routing._waypoints.Placement.spacing", 0.45)
    on_a_finer_graph = ota.geodesic(ota.DensityLagrangian(rho, 0.3), y, x).cost
    assert (found < on_a_finer_graph * (1 + 1e-6)).all()


def test_no_path_cheats_the_quadrature_across_a_gap():
    x, y = np.random.default_rng(0).normal([[[1, 0]], [[-1, 0]]], 0.1, (2, 500, 2))
    found = ota.geodesic(ota.DensityLagrangian(reference_density("gap")), x, y)
    assert_allclose(found.cost, list(cases("gap", 1))[2].mean(), rtol=1e-3)


def test_a_wide_gap_between_off_centre_points():
    L = ota.DensityLagrangian(ota.GaussianMixture([[-6, 0], [6, 0]], 1))
    crossing = ota.geodesic(L, [-6, 0], [6, 0]).cost
    assert ota.geodesic(L, [-6, 0.5], [6, 0.5]).cost == pytest.approx(crossing, rel=1e-4)


@pytest.mark.parametrize(("alpha", "distance"), [(4, 6), (1, 20)])
def test_neighbours_deep_in_a_tail_are_joined_by_a_hairpin(alpha, distance):
    x, y = np.random.default_rng(0).normal([distance, 0], 0.5, (2, 12, 2))
    L = ota.DensityLagrangian(ota.Gaussian([0, 0], 1), alpha)
    found = ota.geodesic(L, x, y).cost
    by_the_centre = (
        np.sqrt(ota.geodesic(L, x, [0, 0]).cost) + np.sqrt(ota.geodesic(L, y, [0, 0]).cost)
    ) ** 2
    assert (found < by_the_centre * (1 + 1e-6)).all()
    assert_allclose(ota.geodesic(L, y, x).cost, found, rtol=1e-6)


@pytest.mark.parametrize("dim", [3, 4])
def test_hairpins_beyond_the_plane_are_those_of_the_plane_through_their_ends(dim):
    x, y = np.random.default_rng(1).normal(6 * np.eye(dim)[0], 0.7, (2, 60, dim))
    flat = np.linalg.qr(np.stack([x, y], axis=2)).R
    plane = ota.DensityLagrangian(ota.Gaussian([0, 0], 1), 2)
    expected = ota.geodesic(plane, flat[..., 0], flat[..., 1]).cost * (2 * np.pi) ** (dim - 2)
    found = ota.geodesic(ota.DensityLagrangian(ota.Gaussian(np.zeros(dim), 1), 2), x, y)
    assert_allclose(found.cost, expected, rtol=1e-6)


def test_guide_points_find_the_ring_in_high_dimension():
    rho, (x, y) = ota.Ring(0.1, dim=6), np.pad([[1, 0], [-1.0998, 0.022]], ((0, 0), (0, 4)))
    L = ota.DensityLagrangian(ota.Density(rho.log_density, 6, guide=rho.sample(400, 0)))
    expected = ota.geodesic(RING, x[:2], y[:2]).cost * (2 * np.pi * 0.01) ** 2
    assert ota.geodesic(L, x, y).cost == pytest.approx(expected, rel=1e-6)


def test_samples_along_a_helix_in_five_dimensions_carry_the_route():
    angle = np.linspace(0, 2 * np.pi, 300)[:, None]
    curve = np.hstack(
        [np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle), angle / 4]
    )
    L = ota.DensityLagrangian(ota.KernelDensity(curve, 0.15))
    along = ota.geodesic(L, curve[0], curve[-1], initial=curve[::5]).cost
    assert ota.geodesic(L, curve[0], curve[-1]).cost == pytest.approx(along, rel=1e-6)


def test_an_initial_path_keeps_its_route():
    angle = np.linspace(0, 2 - 2 * np.pi, 12)
    long_way = np.column_stack([np.cos(angle), np.sin(angle)])
    found = ota.geodesic(RING, long_way[0], long_way[-1], initial=long_way)
    assert found.path(0.5)[1] < -0.7
    assert found.cost > 4 * ota.geodesic(RING, long_way[0], long_way[-1]).cost


@pytest.mark.parametrize("dim", [2, 4])
def test_a_straight_start_over_an_obstacle_is_a_saddle_and_is_left(dim):
    L = ota.Lagrangian(lambda v, w: (v**2).sum(-1) / 2 + 20 * np.exp(-8 * (w**2).sum(-1)), dim)
    x, aside = np.eye(dim)[:2]
    expected = ota.geodesic(L, -x, x, initial=[aside / 2]).cost
    assert ota.geodesic(L, -x, x).cost == pytest.approx(expected, rel=1e-6)
    assert ota.geodesic(L, -x, x, initial=[0 * x]).cost == pytest.approx(expected, rel=1e-6)


def test_a_function_may_raise_outside_its_domain():
    def annulus(w):
        return 4 * math.log((math.hypot(*w) - 0.8) * (1.2 - math.hypot(*w)))

    def batched(w):
        r = np.linalg.norm(w, axis=-1)
        return 4 * np.log((r - 0.8) * (1.2 - r))

    costs = [
        ota.geodesic(ota.DensityLagrangian(ota.Density(f, 2)), [1, 0], [-1, 0.1]).cost
        for f in (annulus, batched)
    ]
    on_the_circle = (np.pi - np.arctan(0.1)) ** 2 / 2 * 0.04**-4
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)
    assert 0.98 * on_the_circle < costs[0] < on_the_circle


def test_the_path_is_right_where_it_is_too_cheap_to_affect_the_cost():
    arc = ota.Ring(0.1, arc=(0, np.pi))
    L, t = ota.DensityLagrangian(arc), np.linspace(0, 1, 200)
    path = ota.geodesic(L, [-1, 0], [1, -1.5]).path(t, "arclength")
    upper = path[path[:, 1] > 0.5]
    assert len(upper) > 50
    assert_allclose(np.linalg.norm(upper, axis=1), 0.975, atol=0.005)
