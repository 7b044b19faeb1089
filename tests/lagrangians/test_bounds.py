"""The ceiling, and the settings that may be "auto"."""

import numpy as np
import pytest
from common import central_gradient, horseshoe
from scipy import integrate, special, stats

import ot_action as ota


@pytest.mark.parametrize("dim", [1, 2, 5])
@pytest.mark.parametrize("floor", [0, 1e-3])
def test_a_ceiling_follows_its_formula_with_its_derivatives(dim, floor):
    rng = np.random.default_rng(dim)
    rho, (v, w) = ota.KernelDensity(rng.normal(size=(30, dim)), 0.7), rng.normal(size=(2, 20, dim))
    ceiling = float(np.exp(np.median(rho.log_density(w))))
    L = ota.DensityLagrangian(rho, 0.8, floor=floor, ceiling=ceiling)
    capped = 1 / (1 / (np.exp(rho.log_density(w)) + floor) + 1 / ceiling)
    assert np.allclose(L(v, w), (v**2).sum(axis=1) / 2 / capped**0.8, rtol=1e-10)
    assert np.allclose(L.gradient(v, w)[1], central_gradient(lambda p: L(v, p), w), atol=1e-6)
    curvature = central_gradient(lambda p: L._log_jet(p, 2)[1], w)
    assert np.allclose(L._log_jet(w, 2)[2], curvature, atol=1e-6)


@pytest.mark.parametrize("dim", [1, 2, 4, 12])
def test_a_radial_path_under_a_ceiling_costs_its_integral(dim):
    rho, axis = ota.Gaussian(np.zeros(dim), 1), np.eye(dim)[0]
    ceiling = np.exp(rho.log_density(1.5 * axis))
    slowness = lambda r: np.sqrt(np.exp(-rho.log_density(r * axis)) + 1 / ceiling)  # noqa: E731
    found = ota.geodesic(ota.DensityLagrangian(rho, ceiling=ceiling), -axis, 3 * axis)
    assert found.cost == pytest.approx(integrate.quad(slowness, -1, 3)[0] ** 2 / 2, rel=1e-6)


def test_a_ceiling_stops_the_pull_of_a_crowd_but_not_the_push_of_a_hole():
    def middle(rho, x, y, **options):
        return ota.geodesic(ota.DensityLagrangian(rho, **options), x, y).path(0.5)

    blob = ota.Gaussian([0, 0], 1), [-1, 1], [1, 1]
    assert 0 < 1 - middle(*blob, ceiling="auto")[1] < (1 - middle(*blob)[1]) / 4
    assert np.linalg.norm(middle(ota.Ring(0.1), [1, 0], [-0.8, 0.6], ceiling="auto")) > 0.8


def test_a_very_low_ceiling_gives_straight_lines_and_no_talk_of_outliers():
    points = np.random.default_rng(0).normal(size=(200, 2))
    L = ota.DensityLagrangian(ota.KernelDensity(points), ceiling=1e-20)
    assert ota.geodesic(L, [0, 0], [1, 1]).cost == pytest.approx(1e20)
    assert ota.transport(L, points[:10], points[10:20]).converged


def test_the_automatic_ceiling_is_the_density_that_most_of_a_gaussian_exceeds():
    # In the plane, the density under a Gaussian is uniform between zero and its peak.
    L = ota.DensityLagrangian(ota.Gaussian([3, 4], 2), ceiling="auto")
    assert L.ceiling == pytest.approx(0.05 / (4 * np.pi), rel=0.3)


def test_automatic_settings_leave_each_sample_out_of_its_own_sum():
    points = np.random.default_rng(0).normal(size=(250, 20))
    L = ota.DensityLagrangian(ota.KernelDensity(points, 1.0), "auto", ceiling="auto")
    terms = stats.norm.logpdf(points[:, None] - points).sum(axis=2) - np.log(len(points))
    np.fill_diagonal(terms, -np.inf)
    levels = special.logsumexp(terms, axis=1)
    assert L.alpha == pytest.approx(1 / levels.std(), rel=1e-6)
    assert np.log(L.ceiling) == pytest.approx(np.quantile(levels, 0.05, method="inverted_cdf"))


@pytest.mark.parametrize("dim", [30, 50])
def test_the_automatic_alpha_goes_round_a_hole_in_many_noisy_columns(dim):
    rng = np.random.default_rng(0)
    L = ota.DensityLagrangian(ota.KernelDensity(horseshoe(1500, dim, rng)), "auto")
    X, Y = horseshoe(5, dim, rng, 0, 0.9), horseshoe(5, dim, rng, 3.6, 4.5)
    middle = ota.geodesic(L, X, Y, tol=1e-3).path(0.5, "arclength")[:, :2]
    assert np.linalg.norm(middle - 10 * np.array([np.cos(2.25), np.sin(2.25)]), axis=1).max() < 4


def test_the_automatic_floor_does_not_let_paths_jump_between_the_turns_of_a_spiral():
    rng = np.random.default_rng(0)
    angle = np.sqrt(rng.uniform(3**2, 22**2, 3000))
    spiral = angle[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    rho = ota.KernelDensity(spiral + 0.2 * rng.normal(size=spiral.shape), 0.5)
    ends = [5 * np.pi * -1, 0], [7 * np.pi * -1, 0.1]
    floored = ota.geodesic(ota.DensityLagrangian(rho, floor="auto"), *ends, tol=1e-3)
    assert floored.path(0.5, "arclength")[0] > 15  # on the far side


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ceiling": 0}, "ceiling is 0"),
        ({"ceiling": -1}, "ceiling is -1"),
        ({"ceiling": "high"}, "ceiling is 'high'"),
        ({"floor": "low"}, "floor is 'low'"),
    ],
)
def test_a_bad_bound_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ota.DensityLagrangian(ota.Ring(0.1), **options)


@pytest.mark.parametrize("name", ["floor", "ceiling"])
def test_auto_is_refused_where_it_has_no_meaning(name):
    with pytest.raises(ValueError, match=f"{name}='auto' needs samples"):
        ota.DensityLagrangian(ota.Density(lambda w: -(w**2).sum(-1), 2), **{name: "auto"})
    with pytest.raises(ValueError, match="beyond float64"):
        ota.DensityLagrangian(ota.Gaussian(np.zeros(50), 1e20), **{name: "auto"})
