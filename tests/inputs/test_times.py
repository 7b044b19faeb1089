"""Every kind of time gives the true order and spacing, or a refusal that names the doubt."""

import datetime as dt
from decimal import Decimal

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from common import FLAT

import ot_action as ota

pytestmark = pytest.mark.minimum

STAGE = np.array([2, 0, 3, 1, 1, 3, 0, 2])
POINTS = np.column_stack([STAGE, 100 * (np.arange(8) < 4)]).astype(float)
WORDS = ["egg", "larva", "pupa", "adult"]
DATES = ["2024-02-27", "2024-03-01", "2024-03-02", "2024-03-08"]


def rows(names):
    return [names[k] for k in STAGE]


def ordered(names):
    return pd.Categorical(rows(names), names, ordered=True)


def check(times, numbers, folder):
    """So does the saved course, and both know each time by its number and by its name."""
    course = ota.time_course(POINTS, times, FLAT)
    course.save(folder / "course.npz")
    for found in (course, ota.load(folder / "course.npz")):
        assert np.allclose(found.times, numbers)
        for k, names in enumerate(course.couplings):
            for interval in (names, list(found.couplings)[k], tuple(numbers[k : k + 2])):
                assert found.couplings[interval].shape == (2, 2)
                assert (found.at(interval[1])[0][:, 0] == k + 1).all()


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        (["D0", "D2", "D4", "D10"], [0, 2, 4, 10]),
        (["day 0", "Day 2", "d4", "10 days"], [0, 2, 4, 10]),
        (["day-0", "day-2", "day-6", "day-14"], [0, 2, 6, 14]),
        (["day.1", "day.5", "day.10", "day.20"], [1, 5, 10, 20]),
        (["E8.5", "E9.25", "E9.5", "E10.5"], [8.5, 9.25, 9.5, 10.5]),
        ([".5h", "1h", "2h", "1e2h"], [0.5, 1, 2, 100]),
        (["day -7", "day -3", "day 0", "day +2"], [-7, -3, 0, 2]),
        (["D-7", "D-3", "D0", "D5"], [-7, -3, 0, 5]),
        (["D−14", "D−7", "D−3", "D−1"], [-14, -7, -3, -1]),
        (["-3h", "-2h", "0h", "4h"], [-3, -2, 0, 4]),
        (["30 days ago", "7 days ago", "2 days ago", "1 day ago"], [-30, -7, -2, -1]),
        (["7d pre", "3d pre", "0d", "1d"], [-7, -3, 0, 1]),
        (["0h", "6h", "24h", "7d"], [0, 6, 24, 168]),
        (["18hpf", "24hpf", "2dpf", "10dpf"], [18, 24, 48, 240]),
        (["D3", "D10", "W2", "week 4"], [3, 10, 14, 28]),
        (["Day 00-03", "Day 06-09", "Day 12-15", "Day 24-27"], [1.5, 7.5, 13.5, 25.5]),
        (["(-4, -2]", "(-2, 0]", "(0, 10]", "(10, 20]"], [-3, -1, 5, 15]),
        (DATES, [0, 3, 4, 10]),
    ],
    ids=str,
)
def test_the_numbers_in_names_decide_however_they_are_held(names, numbers, tmp_path):
    shuffled = [names[k] for k in (1, 3, 0, 2)]
    for times in (rows(names), pd.Categorical(rows(names), shuffled), ordered(names)):
        check(times, numbers, tmp_path)


def test_so_they_do_after_concat_and_a_trip_through_h5ad(tmp_path):
    names = ["0h", "6h", "24h", "7d"]
    parts = {names[k]: anndata.AnnData(POINTS[k == STAGE]) for k in (1, 3, 0, 2)}
    joined = anndata.concat(parts, label="time", index_unique="-")
    joined.obs["text"] = joined.obs["time"].astype(str)
    joined.write_h5ad(tmp_path / "cells.h5ad")
    cells = anndata.read_h5ad(tmp_path / "cells.h5ad")
    for column in ("time", "text"):
        course = ota.time_course(cells.X, cells.obs[column], FLAT)
        assert np.allclose(course.at(15)[0][:, 0], 1.5)


DAYS, SPAN = np.array([0, 3, 4, 10]), pd.to_timedelta([0, 3, 4, 10], "D")
MOMENTS = pd.to_datetime(DATES)
HELD = {
    "categories of numbers": (pd.Categorical(DAYS[STAGE], [10, 5, 4, 3, 0]), DAYS),
    "dictionary": (pa.array(DAYS[STAGE]).dictionary_encode(), DAYS),
    "single": (np.float32([8.1, 8.3, 8.6, 8.9])[STAGE], [8.1, 8.3, 8.6, 8.9]),
    "single years": (np.float32(2020 + DAYS / 10)[STAGE], 2020 + DAYS / 10),
    "seconds": (1_700_000_000 + np.array([0, 1, 2, 10**7])[STAGE], 1.7e9 + np.r_[0:3, 1e7]),
    "Julian days": (
        2460000.5 + np.array([0, 0.05, 1, 100])[STAGE],
        2460000.5 + np.r_[0, 0.05, 1, 100],
    ),
    "decades": (np.array([1e-9, 1e-6, 1, 1e3])[STAGE], [1e-9, 1e-6, 1, 1e3]),
    "decimal": (pa.array([Decimal(f"{day}.1") for day in DAYS[STAGE]]), DAYS + 0.1),
    "timestamps": (pd.Series(MOMENTS[STAGE]), DAYS),
    "in a zone": (pd.Series(MOMENTS[STAGE]).dt.tz_localize("+09:00"), DAYS),
    "nanoseconds": (MOMENTS[STAGE].to_numpy(), DAYS),
    "months": (
        np.array(["2023-12", "2024-01", "2024-03", "2024-04"], "M8")[STAGE],
        [0, 31, 91, 122],
    ),
    "periods": (pd.Series(MOMENTS[STAGE].to_period("D")), DAYS),
    "dates": ([dt.date.fromisoformat(day) for day in rows(DATES)], DAYS),
    "arrow dates": (pa.array(MOMENTS[STAGE].date), DAYS),
    "polars dates": (pl.Series(rows(DATES)).str.to_date(), DAYS),
    "durations": (pd.Series(SPAN[STAGE] - SPAN[1]), DAYS - 3),
    "hours": ((12 * DAYS[STAGE]).astype("m8[h]"), DAYS / 2),
    "bins": (pd.cut(DAYS[STAGE], [-1, 1, 3, 5, 15]), [0, 2, 4, 10]),
    "bins of dates": (
        pd.cut(MOMENTS[STAGE], MOMENTS[0] + pd.to_timedelta([-1, 1, 3, 5, 15], "D")),
        [0, 2, 4, 10],
    ),
    "ordered words": (ordered(WORDS), range(4)),
    "two scales": (ordered(["E9.5", "E12.5", "P0", "P7"]), range(4)),
    "ordered hyphens": (ordered(["T-1", "T-2", "T-9", "T-10"]), [1, 2, 9, 10]),
    "ordered countdown": (ordered(["T-10", "T-9", "T-2", "T-0"]), [-10, -9, -2, 0]),
    "enum": (pl.Series(rows(WORDS), dtype=pl.Enum(WORDS)), range(4)),
    "ordered dictionary": (pa.array(ordered(WORDS)), range(4)),
    "its chunks": (pa.chunked_array([pa.array(ordered(WORDS))]), range(4)),
    "in pandas": (pd.Series(pd.arrays.ArrowExtensionArray(pa.array(ordered(WORDS)))), range(4)),
}


@pytest.mark.parametrize(("times", "numbers"), HELD.values(), ids=HELD)
def test_other_kinds_of_time(times, numbers, tmp_path):
    check(times, list(numbers), tmp_path)


@pytest.mark.parametrize("t", ["2024-03-05", dt.date(2024, 3, 5), pd.Timestamp("2024-03-05"), 7])
def test_a_date_between_the_observed_ones(t):
    assert np.allclose(ota.time_course(POINTS, MOMENTS[STAGE], FLAT).at(t)[0][:, 0], 2.5)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (STAGE[1:], "one for each of the 8 points"),
        (0 * STAGE, "only the one value"),
        ([*STAGE[1:], np.nan], "missing in row 7"),
        ([*STAGE[1:], np.inf], "infinity"),
        (pd.Categorical([None, *STAGE[1:]]), "missing in row 0"),
        (np.ma.masked_equal(STAGE, 3), "missing in row 2"),
        (MOMENTS[STAGE].where(STAGE < 3), "missing in row 2"),
        (MOMENTS[STAGE].where(STAGE < 3).to_numpy(), "missing in row 2"),
        (["a"] * 4 + [1] * 4, "mixes text and numbers"),
        (rows(WORDS), "order is unknown"),
        (pd.Categorical(rows(WORDS), WORDS), "order is unknown.*ordered=True"),
        (pl.Series(rows(WORDS), dtype=pl.Categorical), "order is unknown"),
        (rows(["E9.5", "E12.5", "P0", "P7"]), "order is unknown"),
        (rows(["30m", "1h", "2h", "3h"]), "order is unknown"),
        (rows(["<1h", "2h", "3h", "4h"]), "order is unknown"),
        (rows(["2023-11", "2023-12", "2024-01", "2024-02"]), "order is unknown"),
        (rows(["01/02/2024", "02/02/2024", "01/03/2024", "02/03/2024"]), "order is unknown"),
        (rows(["11-20", "12-15", "01-20", "02-25"]), "order is unknown"),
        (pd.cut(DAYS[STAGE], [-1, 1, 3, 5, np.inf]), r"\(5.0, inf\], which reaches infinity"),
        (rows(["D-14", "D-7", "D-3", "D-1"]), "minus or a hyphen"),
        (rows(["D-7", "D-0", "D+3", "D+9"]), "minus or a hyphen"),
        (rows(["day-1", "day-2", "day 3", "day 4"]), "minus or a hyphen"),
        (ordered([3, 2, 1, 0]), "must increase"),
        (ordered(["D0", "D10", "D2", "D4"]), "must increase"),
        (ordered(["E12.5", "E9.5", "P0", "P7"]), "must increase"),
        (rows(["0h", "24h", "1d", "2d"]), "same time"),
        (rows([0.1, 0.3, 0.1 + 0.2, 0.4]), "rounding"),
        (rows([-1, 0, 0.1 + 0.2 - 0.3, 1]), "rounding"),
        (rows([8.0, 8.1, float(np.float32(8.1)), 9]), "rounding"),
        ([0.3] * 4 + [0.1 + 0.2] * 4, "rounding"),
    ],
)
def test_a_doubt_is_named(times, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ota.time_course(POINTS, times, FLAT)


@pytest.mark.parametrize(
    ("times", "numbers", "message"),
    [
        (rows(["day-1", "day-2", "day-5", "day-10"]), [1, 2, 5, 10], "taken for a hyphen"),
        (ordered(["T-1", "T-2", "T-3", "T-5"]), [1, 2, 3, 5], "taken for a hyphen"),
        (ordered(sorted(WORDS)), [0, 1, 2, 3], "alphabet"),
    ],
)
def test_a_likely_reading_is_taken_with_a_warning(times, numbers, message):
    with pytest.warns(UserWarning, match=message):
        assert ota.time_course(POINTS, times, FLAT).times.tolist() == numbers
