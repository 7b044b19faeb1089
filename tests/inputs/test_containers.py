"""Other libraries' containers give the numbers that they hold, or an error that says why not."""

import datetime as dt
import io
from collections import deque
from decimal import Decimal

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

import ot_action as ota

pytestmark = pytest.mark.minimum

POINTS = np.random.default_rng(0).integers(-9, 9, (6, 2)).astype(float)
NAMED = {"u": POINTS[:, 0], "v": POINTS[:, 1]}
FRAMES = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "arrow-backed": lambda columns: pd.DataFrame(columns).convert_dtypes(dtype_backend="pyarrow"),
    "arrow": pa.table,
    "batch": pa.record_batch,
    "polars": pl.DataFrame,
}
SERIES = {
    "named": lambda values: pd.Series(values, index=list("abcdef")[: len(values)]),
    "nullable": lambda values: pd.Series(values, dtype="Float64"),
    "categorical": lambda values: pd.Series(values, dtype="category"),
    "arrow": pa.array,
    "chunked": lambda values: pa.chunked_array([values[:2], values[2:]]),
    "dictionary": lambda values: pa.array(values).dictionary_encode(),
    "chunked dictionary": lambda values: pa.chunked_array([values]).dictionary_encode(),
    "polars": pl.Series,
    "decimal": lambda values: pa.array([v if v is None else Decimal(v) for v in values]),
}


def flat(points):
    return ota.DensityLagrangian(ota.KernelDensity(points, 1), 0)


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_frames_are_read_and_aligned_by_name(make):
    L, swapped = flat(make(NAMED)), make({"v": NAMED["v"], "u": NAMED["u"]})
    assert_array_equal(L.density.means, POINTS)
    assert_allclose(ota.cost_matrix(L, swapped, POINTS), cdist(POINTS, POINTS) ** 2 / 2, atol=1e-9)
    result = ota.transport(L, make(NAMED), swapped)
    with pytest.warns(UserWarning, match=r"come back in the order \['u', 'v'\]"):
        assert_array_equal(result.map(swapped), POINTS)
    with pytest.raises(ValueError, match=r"x has columns \['u', 'w'\]"):
        ota.geodesic(L, make({"u": [0.0], "w": [1.0]}), [0, 0])


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
@pytest.mark.parametrize("column", [[1, None, 3], [1.5, None, 3.0], [True, None, False]])
def test_a_null_in_a_frame_is_refused(make, column):
    with pytest.raises(ValueError, match=r"points has NaN in row 1.*missing"):
        ota.KernelDensity(make({"u": [0, 1, 2], "v": column}))


@pytest.mark.parametrize("make", SERIES.values(), ids=SERIES)
def test_a_series_is_points_on_a_line_or_weights(make):
    x, y, weights = make([0.0, 1.0, 2.0]), make([5.0, 3.0, 4.0]), make([1.0, 1.0, 2.0])
    result = ota.transport(flat(x), x, y, weights)
    # Sorted: 1/4 goes by 3, 1/12 by 2, 1/6 by 3, 1/6 by 2 and 1/3 by 3.
    assert result.cost == pytest.approx((9 * 3 / 4 + 4 / 4) / 2)
    assert_allclose(ota.KernelDensity(x, 1, weights).weights, [0.25, 0.25, 0.5])
    with pytest.raises(ValueError, match="weights has NaN in row 1"):
        ota.KernelDensity(x, 1, make([1.0, None, 2.0]))


def test_named_rows_of_a_frame_are_aligned():
    table = pd.DataFrame(NAMED)
    L, swapped = flat(table), table[["v", "u"]]
    expected = ((POINTS[:2] - POINTS[2]) ** 2).sum(axis=1) / 2
    assert ota.geodesic(L, table.iloc[2], swapped.iloc[0]).cost == pytest.approx(expected[0])
    assert_allclose(ota.cost_matrix(L, [swapped.iloc[0], table.iloc[1]], POINTS[2])[:, 0], expected)
    rho = ota.Gaussian(table.mean(), 1)
    assert_allclose(rho.log_density(swapped), rho.log_density(POINTS))
    line = table[["u"]]
    found = ota.geodesic(flat(line), line.iloc[0], line.iloc[1])
    assert found.cost == pytest.approx((POINTS[0, 0] - POINTS[1, 0]) ** 2 / 2)


@pytest.mark.parametrize(
    "points",
    [
        anndata.AnnData(np.zeros((9, 1)), obsm={"X": np.resize(POINTS, (9, 2))})[:6].obsm["X"],
        anndata.AnnData(np.resize(POINTS, (9, 2)))[:6].X,
        pa.Table.from_pandas(pd.DataFrame(NAMED, index=[9, 3, 4, 1, 0, 7])),
        pa.array(POINTS.tolist(), pa.list_(pa.float32(), 2)),
        pl.Series(POINTS),
        pd.Series(list(POINTS)),
        list(np.ma.masked_values(POINTS, -999)),
    ],
    ids=lambda points: type(points).__name__,
)
def test_other_holders_of_rows(points):
    assert_array_equal(ota.KernelDensity(points).means, POINTS)


MASKED = np.ma.masked_values([[0, 1], [-999, 2], [3, 4]], -999)


@pytest.mark.parametrize(
    "points",
    [
        MASKED,
        list(MASKED),
        deque(MASKED),
        [list(row) for row in MASKED],
        [list(MASKED)],
        pd.Series(list(MASKED)),
        pd.DataFrame({"u": pd.Series([0, np.ma.masked, 3], dtype=object), "v": [1, 2, 4]}),
        [[0, 1], [None, 2]],
        [[0, 1], [pd.NA, 2]],
        pa.array([[0, 1], [None, 2]]),
        pl.Series([[0, 1], [None, 2]], dtype=pl.Array(pl.Int64, 2)),
    ],
    ids=lambda points: type(points).__name__,
)
def test_a_masked_or_null_value_is_never_a_number(points):
    with pytest.raises(ValueError, match=r"masked|missing"):
        ota.Gaussian([0, 0], 1).log_density(points)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ota.KernelDensity(POINTS, np.ma.masked),
        lambda: ota.KernelDensity(POINTS[:3], 1, list(MASKED[:, 0])),
        lambda: ota.GaussianMixture(POINTS[:3], list(MASKED + 1)),
        lambda: ota.geodesic(flat(POINTS), [0, 0], [1, 1], initial=[list(MASKED)]),
        lambda: ota.distance_matrix(flat(POINTS), [POINTS, list(MASKED)]),
    ],
)
def test_nor_is_it_in_any_other_argument(call):
    with pytest.raises(ValueError, match="masked"):
        call()


DAYS = [dt.date(2020, 1, 1), dt.date(2020, 1, 2)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((POINTS, "scott"), "bandwidth is the text 'scott'"),
        ((anndata.AnnData(POINTS),), "whole AnnData.*obsm"),
        ((sparse.csr_array(POINTS),), "sparse.*toarray"),
        ((anndata.AnnData(sparse.csr_matrix(POINTS))[:3].X,), "sparse.*toarray"),
        ((pl.LazyFrame(NAMED),), "lazy.*collect"),
        ((DAYS,), "dates"),
        ((np.array(DAYS, "datetime64[ns]"),), "dates"),
        (([np.datetime64(DAYS[0]), 1.5],), "dates"),
        ((pd.Series(pd.to_datetime(DAYS, utc=True)),), "dates"),
        ((pl.DataFrame({"u": [0, 1], "day": DAYS}),), r"columns \['day'\].*dates"),
        ((pa.table({"u": [0, 1], "name": ["a", "b"]}),), r"columns \['name'\].*text"),
        ((pa.table({"u": [[0, 1], [2, 3]]}),), "vectors"),
        ((np.array(["1", "2"], dtype=object),), "text"),
        ((pd.DataFrame(NAMED).to_records(),), "records"),
        ((pd.read_csv(io.StringIO("u,v\n1,2\n3,4\n5,#N/B\n")),), "'v'.*'#N/B' in row 2"),
        (([[1, 2], [3, "?"]],), r"'\?' in row 1"),
    ],
)
def test_a_wrong_type_is_named(arguments, cause):
    with pytest.raises(TypeError, match=cause):
        ota.KernelDensity(*arguments)


def test_a_sparse_matrix_left_on_disk_is_named(tmp_path):
    anndata.AnnData(sparse.csr_matrix(POINTS)).write_h5ad(tmp_path / "cells.h5ad")
    with pytest.raises(TypeError, match=r"sparse.*to_memory"):
        ota.KernelDensity(anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r").X)


@pytest.mark.parametrize(
    "groups",
    [
        pd.DataFrame(NAMED).groupby([0, 0, 0, 1, 1, 1]),
        list(pd.DataFrame(NAMED).groupby([0, 0, 0, 1, 1, 1])),
        pl.DataFrame(NAMED).group_by(pl.col("u") > 0),
    ],
)
def test_so_are_the_pairs_of_a_groupby(groups):
    with pytest.raises(TypeError, match="groupby"):
        ota.distance_matrix(flat(POINTS), groups)


def test_an_arrow_column_that_was_an_index_is_never_dropped_from_a_selection():
    table = pa.Table.from_pandas(pd.DataFrame(NAMED).assign(day=0).set_index("u"))
    assert ota.KernelDensity(table, 1).dim == 2  # v and day
    with pytest.raises(ValueError, match="'u' was a pandas index"):
        ota.KernelDensity(table.select(["u", "v"]))
    chosen = table.select(["u", "v"]).replace_schema_metadata()
    assert_array_equal(ota.KernelDensity(chosen, 1).means, POINTS)


@pytest.mark.parametrize("fill", [9.96921e36, -1e20, np.finfo(float).max, [1e20, -1e36]])
@pytest.mark.parametrize("columns", [slice(None), 1])
@pytest.mark.parametrize("unit", [1e-8, 1, 1e5])
def test_a_fill_value_among_the_samples_is_refused(fill, columns, unit):
    samples = unit * np.random.default_rng(0).normal(50, 1, (40, 3))
    samples.T[columns, 30:32] = fill
    for make in (ota.fit_geometry, ota.KernelDensity, lambda s: ota.GaussianMixture(s, unit**2)):
        with pytest.raises(ValueError, match=r"in row 3[01].*fill value"):
            make(samples)
    without = ota.KernelDensity(samples, unit, np.arange(40) < 30).log_density(samples[:30])
    assert_allclose(without, ota.KernelDensity(samples[:30], unit).log_density(samples[:30]))


@pytest.mark.parametrize(("middle", "fill"), [(0, -9999), (5e5, 0)])
def test_a_milder_one_gets_a_warning_if_there_are_enough_to_move_the_bandwidth(middle, fill):
    samples = np.random.default_rng(0).normal(middle, 1, (100, 2))
    samples[85:] = fill
    with pytest.warns(ota.OutlierWarning, match=r"in row 85.*fill value"):
        ota.KernelDensity(samples)
