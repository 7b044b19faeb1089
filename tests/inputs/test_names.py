"""Values that come with an index are matched to the points by it."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from common import FLAT
from numpy.testing import assert_allclose

import ot_action as ota

pytestmark = pytest.mark.minimum

RNG = np.random.default_rng(0)
CELLS = pd.DataFrame(
    {
        "x": RNG.normal(size=18),
        "y": RNG.normal(size=18),
        "day": np.arange(18) % 3,
        "mass": RNG.uniform(1, 3, 18),
        "kind": RNG.choice(["a", "b"], 18),
    },
    [f"cell{k}" for k in range(18)],
)
XY, OTHER = CELLS[["x", "y"]], RNG.normal(size=(5, 2))


def course(table=CELLS, points=XY):
    return ota.time_course(points, table["day"], FLAT, growth=table["mass"], weights=table["mass"])


USES = {
    "kernel": lambda t: ota.KernelDensity(XY, 1, t["mass"]).log_density(OTHER),
    "mixture": lambda t: ota.GaussianMixture(XY, t["mass"], t["mass"]).log_density(OTHER),
    "fit": lambda t: ota.fit_geometry(XY, t["day"], weights=t["mass"]).density.weights,
    "a": lambda t: ota.transport(FLAT, XY, OTHER, t["mass"]).plan.toarray(),
    "b": lambda t: ota.transport(FLAT, OTHER, XY, b=t["mass"]).plan.toarray(),
    "course": lambda t: np.column_stack(course(t).at(0.5)),
    "arrow": lambda t: np.column_stack(course(t, pa.Table.from_pandas(XY)).at(0.5)),
    "push": lambda t: course().push(t[["mass", "x"]], 0, 2),
    "pull": lambda t: course().pull(t["mass"][t["day"] == 2], 0, 2),
    "labels": lambda t: course().transitions(t["kind"], 0, 2).values,
    "bare points": lambda t: course(points=XY.to_numpy()).push(t["mass"], 0, 2),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_the_same_names_in_another_order_change_nothing(use):
    assert_allclose(use(CELLS.sample(frac=1, random_state=0)), use(CELLS))


def test_a_saved_course_keeps_the_names(tmp_path):
    course().save(tmp_path / "course.npz")
    found = ota.load(tmp_path / "course.npz").push(CELLS["mass"][::-1], 0, 2)
    assert_allclose(found, course().push(CELLS["mass"].to_numpy(), 0, 2))


def test_an_interval_keeps_the_columns():
    first = course().transports[0, 1]
    with pytest.warns(UserWarning, match="order"):
        assert_allclose(first.map(CELLS[["y", "x"]]), first.map(XY.to_numpy()))


def test_a_covariance_is_matched_to_the_mean():
    swapped = CELLS[["y", "x"]]
    for cov, bare in ((swapped.cov(), XY.cov().to_numpy()), (swapped.var(), XY.var().to_numpy())):
        assert_allclose(
            ota.Gaussian(XY.mean(), cov).covariances, ota.Gaussian([0, 0], bare).covariances
        )


def weights_of(points, weights):
    frame = pd.DataFrame(OTHER[:3], points)
    return 6 * ota.KernelDensity(frame, 1, pd.Series([1, 2, 3], weights)).weights


@pytest.mark.parametrize(
    ("points", "weights", "expected"),
    [
        ([7, 3, 5], [3, 5, 7], [3, 1, 2]),
        (list("abc"), None, [1, 2, 3]),
        ([2, 5, 1], None, [1, 2, 3]),
        (list("abc"), list("xyz"), [1, 2, 3]),
        (list("aab"), list("aab"), [1, 2, 3]),
    ],
)
def test_position_decides_where_no_name_contradicts_it(points, weights, expected):
    assert_allclose(weights_of(points, weights), expected)


@pytest.mark.parametrize(
    ("points", "weights"),
    [([2, 0, 1], None), (None, [2, 0, 1]), (list("abc"), list("bcd")), (list("aab"), list("aba"))],
)
def test_names_that_leave_the_order_in_doubt_are_refused(points, weights):
    with pytest.raises(ValueError, match=r"weights has .* its index.*to_numpy"):
        weights_of(points, weights)


def test_a_fault_is_reported_in_the_users_own_row():
    with pytest.raises(ValueError, match="mass has NaN in row 17"):
        course().push(CELLS["mass"].mask(CELLS.index == "cell0")[::-1], 0, 2)
    with pytest.raises(ValueError, match="labels is missing in row 17"):
        course().transitions(CELLS["kind"].mask(CELLS.index == "cell0")[::-1], 0, 2)
