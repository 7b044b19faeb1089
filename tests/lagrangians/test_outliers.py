"""Outliers are named, the worst first, whether or not the background was fitted to them."""

import re

import numpy as np
import pytest

import ot_action as ota

pytestmark = pytest.mark.minimum

CALLS = [ota.geodesic, ota.cost_matrix, ota.transport]


def normal(n, dim):
    return np.random.default_rng(0).normal(size=(n, dim))


def fitted(points, **options):
    return ota.DensityLagrangian(ota.KernelDensity(points), "auto", **options)


def message_of(call, *arguments):
    with pytest.warns(ota.OutlierWarning) as caught:
        call(*arguments)
    assert len(caught) == 1
    return str(caught[0].message)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(("dim", "far"), [(1, 6), (2, 12), (5, 12), (10, 16)])
@pytest.mark.parametrize("rows", [[3], [1, 3, 4]])
def test_outliers_in_the_background_are_named_and_the_floor_cures_them(call, dim, far, rows):
    points = normal(200, dim)
    points[rows] = points[rows] / 10 + far * np.eye(dim)[0]
    X, Y = points[:5], points[5:10]
    message = message_of(call, fitted(points), X, Y)
    assert sorted(map(int, re.findall(r"ow (\d+) of [xX]", message))) == rows
    floor = float(message.split("floor=")[1].rstrip(")."))
    call(fitted(points, floor=floor), X, Y)  # any warning is an error
    call(fitted(points), X[[0, 2]], Y[:2])


@pytest.mark.parametrize("dim", [1, 2, 5])
@pytest.mark.parametrize(
    ("row", "named"), [(3, "from row 3 .* of the first;"), (7, "to row 2 .* of the second;")]
)
def test_one_too_far_for_float64_is_named_in_the_refusal(dim, row, named):
    points = normal(200, dim)
    points[row, 0] = -999  # a common mark for a missing value
    X, Y = points[:5], points[5:10]
    with pytest.raises(ValueError, match=f"{named} drop such rows"):
        ota.transport(fitted(points), X, Y)


@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize("call", CALLS)
def test_the_worst_of_all_arguments_comes_first(call, inside):
    X, Y = [[0, 0], [7.5, 0]], [[0, 10], [1, 0]]
    L = fitted(np.vstack([normal(500, 2), X, Y]) if inside else normal(500, 2))
    assert re.match("Row 0 of y .*row 1 of x", message_of(call, L, X, Y), re.IGNORECASE)


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_the_tails_of_a_clean_cloud_raise_no_alarm(dim):
    points = normal(3000, dim)
    outermost = points[np.argsort(-np.linalg.norm(points, axis=1))[:6]]
    assert ota.geodesic(fitted(points), outermost, points[:6]).converged.all()


def test_nor_does_a_small_cluster():
    points = normal(1000, 2)
    points[:30, 0] += 14
    assert ota.geodesic(fitted(points), points[:3], points[-3:]).converged.all()
