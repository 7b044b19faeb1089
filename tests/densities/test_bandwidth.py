"""The default bandwidth sees through jitter, and leaves clean data to the plain rule."""

import re
import warnings

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import ot_action as ota

pytestmark = pytest.mark.minimum


def plain_rule(points):
    """As the manual states it, by brute force."""
    places, counts = np.unique(points, axis=0, return_counts=True)
    reach = np.sort(cdist(places, places))[:, round(len(places) ** 0.5)]
    return np.quantile(reach.repeat(counts), 0.9, method="inverted_cdf") / 3


def guessed(points):
    """Its default bandwidth. If that is far over the plain rule's, a warning must say so."""
    with warnings.catch_warnings(record=True, action="always") as seen:
        found = ota.KernelDensity(points).bandwidth
    if len(points) < 5000 and found > 3 * plain_rule(points):
        assert re.search(f"guess.*bandwidth={found:.3g}", str(seen[0].message))
    return found


def jittered(points, size):
    return points + size * np.random.default_rng(1).normal(size=points.shape)


def arch(n, dim=2):
    t = np.linspace(0, 1, n)
    return np.column_stack([100 * t, 20 * np.sin(np.pi * t), 5 * t**2])[:, :dim]


def with_stays(route, stays, fixes):
    stops = route[np.linspace(0, len(route) - 1, stays).astype(int)]
    return np.vstack([route, np.repeat(stops, fixes // stays, axis=0)])


@pytest.mark.parametrize("jitter", [1e-6, 0.01, 0.2])
@pytest.mark.parametrize(("stays", "fixes"), [(2, 1900), (2, 20_000), (8, 3000)])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_track_gets_the_bandwidth_of_its_moving_fixes(dim, stays, fixes, jitter):
    route = arch(100, dim)
    found = guessed(jittered(with_stays(route, stays, fixes), jitter))
    assert 0.8 < found / plain_rule(route) < 1.6


@pytest.mark.parametrize(
    ("route", "stays"),
    [(arch(100), 1), (np.random.default_rng(0).normal(0.3, 1, (100, 2)).cumsum(axis=0), 2)],
)
def test_so_does_one_with_a_single_stay_or_a_crooked_route(route, stays):
    found = guessed(jittered(with_stays(route, stays, 2000), 0.01))
    assert 0.8 < found / plain_rule(route) < 1.6


def test_the_path_follows_the_track_in_any_units_and_order():
    fixes = jittered(with_stays(arch(100), 2, 1900), 0.01)
    with pytest.warns(UserWarning, match="bandwidth.*guess"):
        rho = ota.KernelDensity(fixes)
    found = ota.geodesic(ota.DensityLagrangian(rho, "auto"), [0, 0], [100, 0])
    assert found.path(0.5, by="arclength") == pytest.approx([50, 20], abs=1)
    assert guessed(1e-5 * fixes[::-1] + 7) == pytest.approx(1e-5 * rho.bandwidth)


@pytest.mark.parametrize("jitter", [1e-6, 0.01, 0.04])
@pytest.mark.parametrize(("mean", "dim"), [(0.7, 1), (3, 1), (0.2, 2), (0.7, 2), (0.7, 3)])
def test_jitter_does_not_change_the_bandwidth_of_counts(mean, dim, jitter):
    counts = np.random.default_rng(0).poisson(mean, (1500, dim))
    found = guessed(jittered(counts, jitter))
    assert found == pytest.approx(plain_rule(counts), rel=0.15)


@pytest.mark.parametrize(("rows", "copies", "dim"), [(40, 100, 2), (200, 3, 2), (100, 30, 8)])
def test_noisy_copies_of_rows_count_as_those_rows(rows, copies, dim):
    points = np.random.default_rng(0).normal(size=(rows, dim))
    found = guessed(jittered(points.repeat(copies, axis=0), 1e-3))
    assert found == pytest.approx(plain_rule(points), rel=0.1)


def clean_samples():
    rng = np.random.default_rng(0)
    yield ota.Ring(0.05).sample(501, rng)
    for dim in (1, 2, 6):
        noise = rng.normal(size=(601, dim))
        yield from (noise, noise[:5], np.exp(noise), rng.standard_t(3, noise.shape))
        yield np.vstack([noise, rng.uniform(-100, 100, (6, dim))])
        yield np.vstack([noise, rng.uniform(-100, 100, (55, dim))])
        for clusters, apart in ((2, 1e4), (3, 100)):
            yield noise + apart * rng.normal(size=(clusters, dim))[np.arange(601) % clusters]


@pytest.mark.parametrize("points", list(clean_samples()))
def test_clean_samples_keep_the_plain_rule(points):
    assert ota.KernelDensity(points).bandwidth == pytest.approx(plain_rule(points), rel=1e-12)


def doubtful_samples():
    rng = np.random.default_rng(0)
    for dim, clusters, apart in ((2, 8, 50), (2, 20, 500), (6, 12, 20)):
        centres = apart * rng.normal(size=(clusters, dim))
        yield rng.normal(size=(601, dim)) + centres[np.arange(601) % clusters]
    for values in (2, 5):  # yes-or-no answers, and a scale
        yield rng.integers(values, size=(2001, 2)) + 0.025 * rng.normal(size=(2001, 2))


@pytest.mark.parametrize("points", list(doubtful_samples()))
def test_several_tight_clumps_keep_the_plain_rule_with_a_warning(points):
    with pytest.warns(UserWarning, match="bandwidth.*guess"):
        assert ota.KernelDensity(points).bandwidth == pytest.approx(plain_rule(points), rel=1e-12)


def test_one_more_cluster_never_widens_the_bandwidth_in_silence():
    rng, widths = np.random.default_rng(0), []
    for count in range(26, 34):
        angle = np.arange(count) * 2 * np.pi / count
        centres = rng.normal(10 * np.column_stack([np.cos(angle), np.sin(angle)]), 0.15)
        with pytest.warns(UserWarning, match="bandwidth.*guess"):
            widths.append(ota.KernelDensity(jittered(centres.repeat(30, 0), 0.06)).bandwidth)
    assert max(widths) > 10 * min(widths)
