"""A missed tolerance is put down to its one cause, with a remedy that fits the Lagrangian."""

import re

import numpy as np
import pytest
from common import RING

import ot_action as ota
from ot_action.geodesics.refining import Refined, Status


def on_domain(kind, inside):
    """Flat space, which is undefined outside a domain, as each kind of Lagrangian."""

    def one(w):
        return np.where(inside(w), 1, np.nan)

    return {
        "density": ota.DensityLagrangian(ota.Density(lambda w: np.log(one(w)), 2)),
        "metric": ota.MetricLagrangian(lambda w: one(w)[..., None, None] * np.eye(2), 2),
        "function": ota.Lagrangian(lambda v, w: one(w) * (v**2).sum(-1), 2),
    }[kind]


def lines_of(call, *arguments, **options):
    with pytest.warns(ota.ConvergenceWarning) as caught:
        call(*arguments, **options)
    assert len(caught) == 1
    return str(caught[0].message).splitlines()


def kinds_named(line):
    return set(re.findall("density|metric|function", line.lower()))


@pytest.mark.parametrize("kind", ["density", "metric", "function"])
@pytest.mark.parametrize(
    ("inside", "cause"),
    [
        (lambda w: np.abs(w[..., 0]) > 0.3, "no path was found inside the domain"),
        (lambda w: (w**2).sum(-1) > 0.25, "leans on the edge of the domain"),
    ],
)
def test_the_domain_is_blamed_in_the_words_of_the_lagrangian(kind, inside, cause):
    (line,) = lines_of(ota.geodesic, on_domain(kind, inside), [[1, 0], [1, 0.2]], [-1, 0.1])
    assert line.startswith("2 geodesic")
    assert cause in line
    assert kinds_named(line) == {kind}


def test_too_low_an_order_is_blamed_on_max_order_alone():
    (line,) = lines_of(ota.geodesic, RING, [1, 0], [-1.3, 0.2], max_order=16)
    assert line.endswith("To mend it, raise max_order.")


def test_max_order_is_not_advised_where_it_cannot_be_passed():
    ripples = ota.MetricLagrangian(lambda w: 2 + np.sin(1e7 * w[..., None]), 1)
    (line,) = lines_of(ota.transport, ripples, [0], [1])
    assert "max_order" not in line
    assert kinds_named(line) == {"metric"}


def test_a_tolerance_beyond_rounding_is_blamed_on_tol_alone():
    (line,) = lines_of(ota.geodesic, RING, [1, 0], [0, 1], tol=1e-16)
    assert "rounding" in line
    assert line.endswith("To mend it, loosen tol.")


def test_each_cause_in_a_batch_gets_its_own_count_and_worst_pair():
    L = on_domain("metric", lambda w: (np.abs(w[..., 0] - 2) > 0.3) & ((w**2).sum(-1) > 0.25))
    lines = lines_of(ota.cost_matrix, L, [[1, 0]], [[1, 1], [3, 0], [-1, 0], [3, 1]])
    assert len(lines) == 2
    assert any(re.match("2 geodesic.* no path was found.* to row [13],", line) for line in lines)
    assert any(re.match("1 geodesic.* leans on the edge.* to row 2,", line) for line in lines)


def test_overflow_under_a_metric_does_not_speak_of_alpha():
    with pytest.raises(ValueError, match=r"beyond float64; rescale the metric or the points\.$"):
        ota.geodesic(ota.MetricLagrangian(lambda w: 1e300 * np.eye(2), 2), [0, 0], [1e10, 0])


@pytest.mark.slow
def test_a_dearer_way_round_is_not_passed_off_as_converged():
    """Some best paths lean on a hard disc. For them the lane costs more, but would converge."""

    def log_density(w):
        lane = 3 * np.exp(-((w[..., 1] - 1.1) ** 2) / 0.03)
        return np.where((w**2).sum(-1) > 0.25, lane, np.nan)

    L = ota.DensityLagrangian(ota.Density(log_density, 2))
    x, y = np.random.default_rng(0).normal([[[-1, 0]], [[1, 0]]], 0.1, (2, 12, 2))
    by_the_lane = ota.geodesic(L, x, y, initial=[[-1, 1.1], [1, 1.1]])
    with pytest.warns(ota.ConvergenceWarning, match="leans on the edge"):
        found = ota.geodesic(L, x, y)
    assert (found.cost < 0.99 * by_the_lane.cost).sum() >= 2


@pytest.mark.slow
def test_a_converged_route_does_not_hide_a_cheaper_one_that_failed():
    """The short way round the ring runs through ripples that no mesh resolves."""

    def log_density(w):
        ripples = 0.3 * np.sin(1e6 * w[..., 0]) * (1 + np.tanh(40 * (w[..., 1] - 0.8)))
        return RING.density.log_density(w) + ripples

    L, y = ota.DensityLagrangian(ota.Density(log_density, 2)), [-1, 0.04]
    assert ota.geodesic(L, [1, 0], y, initial=[[0.7, -0.7], [-0.7, -0.7]]).converged
    with pytest.warns(ota.ConvergenceWarning):
        assert not ota.geodesic(L, [1, 0], y).converged


@pytest.mark.parametrize(("error", "status"), [(0.02, Status.CUSP), (0.2, Status.CONVERGED)])
def test_a_failed_rival_counts_if_it_is_cheaper_by_more_than_its_error(error, status):
    paths = ota.geodesic(RING, [1, 0], [[0, 1], [0, 1]])._paths
    scores = [0, 0], [1.0, 0.9], [0.0, error], [1.0, 0.9], [Status.CONVERGED, Status.CUSP]
    best = Refined(paths, *map(np.array, scores)).best(1e-6)
    assert (best.value[0], best.status[0]) == (1.0, status)
