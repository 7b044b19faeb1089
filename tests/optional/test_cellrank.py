"""The book's recipe, with the real CellRank. Run by `make test-cellrank`."""

import re
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ot_action as ota

pytestmark = pytest.mark.cellrank

CHAPTER = Path(__file__).parents[2] / "book" / "time_courses.md"
RNG = np.random.default_rng(0)
STAGE = RNG.permutation(np.repeat([0, 1, 2], [20, 35, 27]))
POINTS = RNG.normal(size=(len(STAGE), 3)) + STAGE[:, None]
DAYS, WORDS = np.array([0, 2, 10])[STAGE], ["egg", "larva", "adult"]
DATES = pd.Timestamp("2024-02-27") + pd.to_timedelta(DAYS, "D")
TIMES = {
    "integers": DAYS,
    "single": np.float32(DAYS + 0.1),
    "decimal": [Decimal(f"{day}.1") for day in DAYS],
    "names": [f"day {day}" for day in DAYS],
    "negative": [f"day {day - 10}" for day in DAYS],
    "units": pd.Categorical(np.take(["6h", "24h", "7d"], STAGE), ["7d", "6h", "24h"]),
    "words": pd.Categorical(np.take(WORDS, STAGE), WORDS, ordered=True),
    "dates": DATES,
    "in a zone": DATES.tz_localize("+09:00"),
    "periods": DATES.to_period("D"),
    "durations": pd.to_timedelta(DAYS, "h"),
    "bins": pd.cut(DAYS, [-1, 1, 5, 20]),
}


def follow_the_recipe(times):
    """The course, and CellRank's matrix of steps."""
    from anndata import AnnData

    (recipe,) = re.findall(r"```python\n(import cellrank.*?)```", CHAPTER.read_text("utf-8"), re.S)
    obs = pd.DataFrame({"day": times}).rename(index=str)
    names = {"ota": ota, "adata": AnnData(POINTS, obs, obsm={"X_pca": POINTS})}
    exec(recipe, names)
    return names["course"], names["chain"].transition_matrix.toarray()


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_the_kernel_moves_each_cell_as_the_course_does(times):
    course, steps = follow_the_recipe(times)
    descendants = course.push(np.eye(20), *course.times[[0, 2]]).T
    assert np.allclose((steps @ steps)[STAGE == 0][:, STAGE == 2], descendants)
    assert np.allclose(steps[STAGE == 2][:, STAGE == 2], np.eye(27))


@pytest.mark.parametrize("option", ["growth", "weights"])
def test_a_cell_with_no_descendants_goes_where_the_map_sends_it(option, monkeypatch):
    values = np.ones(len(STAGE))
    values[childless := np.flatnonzero(STAGE == 0)[[0, 7]]] = 0
    values[np.flatnonzero(STAGE == 1)[3]] = 1e-9
    monkeypatch.setattr(ota, "time_course", partial(ota.time_course, **{option: values}))
    course, steps = follow_the_recipe(DAYS)
    assert np.allclose(steps.sum(axis=1), 1)
    assert np.allclose(steps[childless] @ POINTS, course.transports[0, 2].map(POINTS[childless]))
