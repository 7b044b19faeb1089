"""Points, whose columns are matched by name, and their masses and labels, whose rows are."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ot_action._core.arrays import Array, Indices, Mask
from ot_action._core.progress import OutlierWarning, warn
from ot_action._inputs.values import (
    Columns,
    Index,
    as_floats,
    as_text,
    finite,
    frame_columns,
    is_null,
    read_columns,
    row_labels,
    row_names,
)

FILLS = 2  # distinct values in a column that may stand for missing ones
FAR, CROWD = 10, 0.05  # times the others' spread; with this much mass there, estimates shift
SWAMPING = 1e9  # times that spread: beside such a value the others lose half their digits


class Points(NamedTuple):
    """Finite coordinates ``(n, d)``, with the names that they came with."""

    values: Array
    columns: Columns = None
    names: Index = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def take(self, rows: Indices | Mask) -> "Points":
        names = None if self.names is None else self.names[rows]
        return Points(self.values[rows], self.columns, names)

    def order_of(self, value: Any, name: str) -> Indices:
        """For each point, its row in `value`, which has as many rows."""
        return matched(row_names(value), self.names, name, len(self.values))

    def masses(self, value: Any, name: str) -> tuple[Array, float]:
        """As `as_masses`, in the order of the points."""
        weights, total = as_masses(value, name, len(self.values))
        return weights[self.order_of(value, name)], total

    def needed(self, numbers: Array, value: Any, name: str, rows: Mask) -> Array:
        """The `numbers` read from `value`, in the points' order. Outside `rows` they become 0."""
        order = self.order_of(value, name)
        return finite(numbers, name, rows[order.argsort()])[order]


def matched(own: Index, names: Index, name: str, n: int) -> Indices:
    """Where each of `names` stands among `own`. Position decides, unless a name contradicts it."""
    positions = np.arange(n)
    if own is None or names is None or not (np.isin(own, names) & (own != names)).any():
        return positions
    is_shuffled = (np.sort(own) == np.sort(names)).all()
    # 0, 1, 2, ... may be names, or only what pandas gives to a bare array.
    is_numbered = any((index == positions.astype(str)).all() for index in (own, names))
    if is_numbered and not is_shuffled:
        return positions
    if is_numbered or not is_shuffled or len(np.unique(own)) < n:
        row = np.argmax(own != names)
        raise ValueError(
            f"{name} has '{own[row]}' in row {row} of its index, where '{names[row]}' is expected, "
            f"and the order cannot be told from the names; align it first, as by .loc, or pass "
            f"{name}.to_numpy() to go by position."
        )
    return own.argsort()[names.argsort().argsort()]


def as_masses(value: Any, name: str, n: int) -> tuple[Array, float]:
    """`n` weights that sum to 1, uniform for None, and the total that they had."""
    if value is None:
        return np.full(n, 1 / n), 1.0
    masses = as_floats(value, name)
    if masses.shape != (n,):
        raise ValueError(f"{name} has shape {masses.shape}; pass {n} weights, shape ({n},).")
    if (masses < 0).any():
        row = np.argmax(masses < 0)
        raise ValueError(f"{name} is negative in row {row}; weights must be non-negative.")
    if not masses.any():
        raise ValueError(f"{name} is all zero; at least one weight must be positive.")
    weights = masses / masses.max()
    total = math.fsum(weights)  # the same in any order
    return weights / total, total * float(masses.max())


def check_fill_values(points: Array, masses: Array, name: str, width: float | None) -> None:
    """Refuse samples with a value or two that dwarf all others, and this kernel `width`.

    If the width is yet to be estimated from them, also warn when many rows have such a value.
    """
    gaps, spread = np.zeros(points.shape), width or 0.0
    present = masses > 0
    for k, column in enumerate(points[present].T):
        values, which = np.unique(column, return_inverse=True)
        middle = (len(values) - 1) // 2
        away = np.abs(values / 2 - values[middle] / 2)  # halves cannot overflow
        gaps[present, k] = away[which]
        spread = max(spread, float(np.sort(away)[max(len(values) - 1 - FILLS, middle)]))
    row, axis = np.unravel_index(gaps.argmax(), gaps.shape)
    fault = (
        f"{name} has {points[row, axis]:g} in row {row}, so far from its other values that it "
        "may be a fill value, which stands for a missing one; drop such rows."
    )
    if spread and gaps.max() > SWAMPING * spread:
        raise ValueError(fault)
    if spread and width is None and masses[gaps.max(axis=1) > FAR * spread].sum() > CROWD:
        warn(fault, OutlierWarning)


def as_points(
    value: Any, name: str, dim: int | None = None, columns: Columns = None, *, shown: bool = False
) -> Points:
    """A flat array is one point, or many when `dim` is 1 or unknown.

    `shown` tells that coordinates will be returned, whose order the caller must then know.
    """
    if isinstance(value, Points):
        return value
    points, columns = _read(value, name, dim, columns, shown)
    if points.size == 0:
        raise ValueError(f"{name} is empty; pass at least one point.")
    is_one = points.ndim < 2 and dim not in (None, 1)
    if points.ndim < 2:
        points = points.reshape((1, -1) if is_one else (-1, 1))
    if points.ndim > 2:
        raise ValueError(f"{name} has shape {points.shape}; pass points as rows, shape (n, d).")
    if dim is not None and points.shape[1] != dim:
        raise ValueError(
            f"{name} has points of dimension {points.shape[1]}, but the space has dimension "
            f"{dim}; pass points as rows, shape (n, {dim})."
        )
    return Points(points, columns, None if is_one else row_names(value))


def as_clouds(
    tables: Mapping[str, Any], dim: int, columns: Columns, *, shown: bool
) -> list[Points]:
    """Arguments by name, all with the given `columns`, or else those of the first data frame."""
    clouds = []
    for name, table in tables.items():
        clouds.append(as_points(table, name, dim, columns, shown=shown))
        columns = clouds[-1].columns
        # Results can follow the order of only one table.
        shown = shown and not (isinstance(table, Points) or _names_in(table, dim))
    return [cloud._replace(columns=columns) for cloud in clouds]


def listed(clouds: Any, dim: int) -> dict[str, Any]:
    """The members of the argument `clouds`, under the names that messages give them."""
    one_table = len(getattr(clouds, "shape", ())) == 2 and dim > 1
    if one_table or isinstance(clouds, Mapping) or not isinstance(clouds, Iterable):
        raise TypeError(f"clouds must be a list of arrays, each of shape (n, {dim}).")
    tables = {f"clouds[{k}]": cloud for k, cloud in enumerate(clouds)}
    if not tables:
        raise ValueError("clouds is empty; pass at least one cloud.")
    first = tables["clouds[0]"]
    if isinstance(first, tuple) and len(first) == 2 and np.ndim(first[0]) < np.ndim(first[1]):
        raise TypeError(
            "clouds holds pairs of a name and a table, as from a groupby; pass "
            "[table for name, table in clouds]."
        )
    return tables


def as_locations(
    value: Any, name: str, dim: int, columns: Columns = None, *, shown: bool = False
) -> Array:
    """Points under any leading axes, ``(..., d)``."""
    points, _ = _read(value, name, dim, columns, shown)
    if points.ndim == 0 or points.shape[-1] != dim:
        raise ValueError(
            f"{name} has shape {points.shape}, but the space has dimension {dim}; "
            f"put the coordinates on the last axis, shape (..., {dim})."
        )
    return points


def as_table(value: Any, name: str, rows: Index, columns: Index) -> Array:
    """Numbers whose rows and columns, if they have these names, are put in this order."""
    table = as_floats(value, name)
    for axis, own, names in (
        (0, row_names(value), rows),
        (1, as_text(frame_columns(value)), columns),
    ):
        if own is not None and names is not None and len(own) == len(names):
            table = table.take(matched(own, names, name, len(own)), axis)
    return table


def _names_in(table: Any, dim: int | None) -> Columns:
    """A Series indexed by names is a lone row if `dim` is over 1. Otherwise it lists points."""
    return frame_columns(table) or (row_labels(table) if (dim or 1) > 1 else None)


def _read(
    table: Any, name: str, dim: int | None, columns: Columns, shown: bool
) -> tuple[Array, Columns]:
    """Its numbers in the order of `columns`, which are its own if there are none yet."""
    if isinstance(table, list | tuple) and table and (first := _names_in(table[0], dim)):
        columns = columns or first
        parts = [_read(part, name, dim, columns, shown)[0] for part in table]
        return as_floats(parts, name), columns
    if (own := _names_in(table, dim)) is None:
        return as_floats(table, name), columns
    if len(set(own)) < len(own):
        raise ValueError(f"{name} repeats a column name in {list(own)}; rename or drop one.")
    columns = columns or own
    if set(own) != set(columns):
        raise ValueError(
            f"{name} has columns {list(own)}, but the other points have {list(columns)}; "
            "select or rename columns so that they agree."
        )
    points = finite(read_columns(table, name, columns), name)
    if shown and own != columns:
        warn(
            f"{name} has its columns in the order {list(own)}. They are matched by name, but "
            f"results come back in the order {list(columns)}; select them in that order.",
            UserWarning,
        )
    return points, columns


class Labels(NamedTuple):
    """The labels that occur: in the order of their categories if they have any, or else sorted."""

    names: tuple[Any, ...]
    codes: Indices  # for each point, the index of its name; -1 if it is missing
    is_ordered: bool  # whether the categories were declared to be in order


def as_labels(value: Any, name: str, points: Points, needed: Mask | bool = True) -> Labels:
    """One for each of the `points`. It may be missing where it is not `needed`."""
    entries, n = _entries(value), len(points.values)
    if entries.shape != (n,):
        raise ValueError(f"{name} has shape {entries.shape}; pass one for each of the {n} points.")
    present = {entry for entry in entries if not is_null(entry) and entry == entry}  # NaN is not
    categories, is_ordered = _categories(value)
    ranks = {category: k for k, category in enumerate(categories)}
    try:
        names = sorted(present, key=ranks.__getitem__ if ranks else None)
    except TypeError:
        raise TypeError(f"{name} mixes text and numbers, or other kinds; use one kind.") from None
    places, order = {label: k for k, label in enumerate(names)}, points.order_of(value, name)
    codes = np.array([places.get(entry, -1) for entry in entries])[order]
    if len(rows := order[(codes < 0) & needed]):
        raise ValueError(f"{name} is missing in row {rows.min()}; fill it in, or drop that point.")
    return Labels(tuple(map(_plain, names)), codes, is_ordered)


def _entries(value: Any) -> Any:
    """As an array of objects. Left to NumPy, NaN beside text is text, and a date may be an int."""
    if isinstance(value, list | tuple):
        return np.array(value, dtype=object)
    for method in () if isinstance(value, np.ndarray) else ("to_pylist", "tolist", "to_list"):
        if hasattr(type(value), method):
            return np.array(getattr(value, method)(), dtype=object)
    column = np.asanyarray(value)
    if column.dtype.kind in "mM" and column.ndim == 1:
        missing: Any = np.array("NaT", column.dtype)  # in the column's own unit
        return np.fromiter(np.ma.filled(column, missing), object)
    return np.array(column.tolist(), dtype=object)


def _plain(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) and label.dtype.kind not in "mM" else label


def _categories(value: Any) -> tuple[list[Any], bool]:
    """Those of a pandas categorical, a polars Enum or an ordered Arrow dictionary."""
    kind: Any = getattr(value, "dtype", None)
    if type(kind).__name__ in ("CategoricalDtype", "Enum"):
        return kind.categories.to_list(), bool(getattr(kind, "ordered", True))
    if hasattr(kind, "pyarrow_dtype"):
        value = getattr(value, "array", value).__arrow_array__()
    if getattr(getattr(value, "type", None), "ordered", False):
        chunks = getattr(value, "chunks", [value])
        categories, *others = (chunk.dictionary.to_pylist() for chunk in chunks)
        if all(other == categories for other in others):
            return categories, True
    return [], False
