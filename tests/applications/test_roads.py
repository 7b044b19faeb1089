"""The narrow ridge, on roads whose course is known, and on blobs that must not get one."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import ot_action as ota

SHARES = np.linspace(0, 1, 400)


def zigzag(shares):
    return np.column_stack([6 * shares, np.abs(6 * shares % 2 - 1)])


def fixes(n=500, seed=0):
    """Four times as many at one end of the road as at the other."""
    rng = np.random.default_rng(seed)
    return zigzag(np.log1p(3 * rng.random(n)) / np.log(4)) + rng.normal(0, 0.01, (n, 2))


def miss(L, ends):
    path = ota.geodesic(L, *ends, tol=1e-3).path(np.linspace(0, 1, 4000), "arclength")
    return KDTree(path).query(zigzag(SHARES))[0].mean()


@pytest.mark.minimum
def test_paths_take_the_corners_of_a_thin_road_at_about_the_usual_cost():
    samples = fixes()
    L, plain = (
        ota.fit_geometry(samples),
        ota.DensityLagrangian(ota.KernelDensity(samples), floor="auto"),
    )
    assert L.reason.endswith("thin roads.\nChosen: narrow ridge.")
    ends = zigzag(SHARES)[[0, -1]]
    assert miss(L, ends) < min(0.01, miss(plain, ends) / 3)
    ours, usual = (
        ota.geodesic(way, samples[:20], samples[20:40], tol=1e-3).cost for way in (L, plain)
    )
    assert np.abs(np.log([np.median(ours / usual), ours.sum() / usual.sum()])).max() < np.log(3)


def test_a_few_wild_fixes_do_not_hide_the_road_from_the_graph():
    wild = np.random.default_rng(0).uniform(-200, 200, (3, 2))
    assert miss(ota.fit_geometry(np.vstack([fixes(), wild])), zigzag(SHARES)[[0, -1]]) < 0.01


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_a_narrow_ridge_is_the_same_in_other_units_and_another_order(unit):
    samples, ends = fixes(300), zigzag(SHARES)[[50, 300]]
    plain = ota.geodesic(ota.fit_geometry(samples), *ends, tol=1e-4)
    scaled = ota.geodesic(ota.fit_geometry(unit * samples[::-1]), *unit * ends, tol=1e-4)
    assert np.allclose(
        scaled.path(0.5, "arclength") / unit, plain.path(0.5, "arclength"), atol=0.01
    )


def test_rows_that_repeat_with_jitter_are_no_thin_road():
    rng = np.random.default_rng(0)
    places = ota.Ring(0.1).sample(300, rng).repeat(3, axis=0)
    with pytest.warns(UserWarning, match="is a guess"):
        L = ota.fit_geometry(places.repeat(10, axis=0) + rng.normal(0, 1e-4, (9000, 2)))
    assert L.alpha == 1


def test_samples_with_times_keep_the_default_bandwidth():
    samples = fixes(200)
    L = ota.fit_geometry(samples, samples[:, 0] > 3)
    assert L.density.bandwidth == pytest.approx(ota.KernelDensity(samples).bandwidth)


def test_paths_go_round_the_bay_of_a_bent_blob():
    rng = np.random.default_rng(0)
    along, across = rng.uniform(-1.5, 1.5, 1500), rng.normal(0, 0.6, 1500)
    L = ota.fit_geometry(np.column_stack([along, across + along**2]))
    assert L.reason.endswith("a bay.\nChosen: narrow ridge.")
    middle = ota.geodesic(L, [-1.2, 1.44], [1.2, 1.44], tol=1e-3).path(0.5, "arclength")
    assert abs(middle[1]) < 0.6


@pytest.mark.parametrize("shape", ["square", "two blobs"])
def test_neither_noise_nor_a_saddle_is_a_bay(shape):
    rng = np.random.default_rng(0)
    blobs = rng.normal(size=(1000, 2)) + np.outer(np.arange(1000) % 2, [4, 0])
    assert ota.fit_geometry(rng.random((1000, 2)) if shape == "square" else blobs).ceiling
