"""Numbers and names out of other libraries' containers, which are not imported; and settings."""

import datetime as dt
import numbers
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from ot_action._core.arrays import Array, Mask

Columns = tuple[Hashable, ...] | None
Index = NDArray[np.str_] | None  # the names of rows, as text, so that any of them can be saved

_DATES = "dates or durations; convert them to numbers, such as days since the first"
_REFUSED = (
    (dt.date | dt.time | dt.timedelta | np.datetime64 | np.timedelta64, _DATES),
    (complex | np.complexfloating, "complex numbers"),
    (np.void, "records; stack their fields as columns"),
)

MAX_MEMORY = 4e9  # bytes that a laptop can spare
TIME_SLACK = 1e-12  # so that a time computed as 0 or 1 passes


def frame_columns(table: Any) -> Columns:
    """The column names of a data frame or an Arrow table."""
    if isinstance(table, np.ndarray) or hasattr(type(table), "collect"):
        return None
    if hasattr(type(table), "column_names"):
        index = _arrow_index(table)
        return tuple(label for label in table.column_names if label not in index)
    # On the type, since pandas offers the labels of a Series as attributes.
    return tuple(table.columns) if hasattr(type(table), "columns") else None


def row_labels(row: Any) -> Columns:
    """The index of a pandas Series, if it consists of names."""
    if hasattr(row, "iloc") and row.ndim == 1 and all(isinstance(k, str) for k in row.index):
        return tuple(row.index)
    return None


def row_names(table: Any) -> Index:
    """The index of a pandas Series or frame, or of an Arrow table that was such a frame."""
    if hasattr(type(table), "column_names") and len(index := _arrow_index(table)) == 1:
        return as_text(table[index[0]].to_pylist())
    return as_text(table.index) if hasattr(table, "iloc") else None


def is_null(entry: Any) -> bool:
    """Whether it is None, or pandas' NA."""
    return entry is None or type(entry).__name__ == "NAType"


def as_text(names: Iterable[Any] | None) -> Index:
    return None if names is None else np.array([str(name) for name in names], dtype=str)


def as_floats(value: Any, name: str) -> Array:
    """A finite float64 copy of `value`."""
    return finite(read_numbers(value, name), name)


def finite(array: Array, name: str, rows: Mask | None = None) -> Array:
    """`array`, if it is finite. Only the given `rows` need be, and the others become 0."""
    if rows is not None:
        array = np.where(rows, array.T, 0).T
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        what = "NaN" if np.isnan(np.atleast_1d(array)[place]) else "infinity"
        where = f" in row {place[0]}" if array.ndim else ""
        why = ", which is how a missing value reads" if what == "NaN" else ""
        raise ValueError(f"{name} has {what}{where}{why}; drop it or use a finite value.")
    return array


def read_numbers(value: Any, name: str) -> Array:
    """A float64 copy of `value`, with NaN for its nulls."""
    if hasattr(value, "obsm"):
        raise TypeError(f"{name} is a whole AnnData; pass an embedding, such as .obsm['X_pca'].")
    if hasattr(value, "toarray") and not isinstance(value, np.ndarray):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray().")
    if hasattr(type(value), "to_memory"):
        raise TypeError(f"{name} is a sparse matrix on disk; pass {name}.to_memory().toarray().")
    if hasattr(type(value), "collect"):
        raise TypeError(f"{name} is a lazy table; pass {name}.collect().")
    if isinstance(value, str):
        raise TypeError(f"{name} is the text {value!r}; pass a number, or an array of numbers.")
    if _has_masked(value):
        raise ValueError(f"{name} has masked entries; drop or fill them first.")
    try:
        if value is None:
            raise TypeError("it holds None")
        return _convert(value)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} must be real numbers, in rows of equal length: {error}.") from None


def read_columns(table: Any, name: str, labels: Sequence[Hashable]) -> Array:
    """The numbers under these labels of a data frame, or of one of its rows."""
    columns, faults = {}, {}
    for label in labels:
        if _has_masked(table[label]):
            raise ValueError(f"{name} has masked entries in {label!r}; drop or fill them first.")
        try:
            columns[label] = _convert(table[label])
        except (TypeError, ValueError) as error:
            faults[label] = error
    if faults:
        label, reason = next(iter(faults.items()))
        raise TypeError(
            f"{name} has non-numeric columns {list(faults)}; pass only the coordinates. "
            f"As for {label!r}, {reason}."
        )
    if vectors := [label for label in labels if columns[label].ndim > 1]:
        raise TypeError(f"{name} has vectors in the columns {vectors}; pass such a column alone.")
    return np.stack(list(columns.values()), axis=-1)


def _arrow_index(table: Any) -> list[str]:
    """Arrow stores a pandas index as columns, and still calls them that after a `select`."""
    notes = table.schema.pandas_metadata or {"columns": [], "index_columns": []}
    index = [label for label in table.column_names if label in notes["index_columns"]]
    if table.column_names != [column["field_name"] for column in notes["columns"]]:
        for label in index:
            if np.asarray(table[label]).dtype.kind in "iuf" and not label.startswith("__index"):
                raise ValueError(
                    f"The Arrow column {label!r} was a pandas index, and may be a coordinate or "
                    "the rows' names; drop it, or keep it by .replace_schema_metadata()."
                )
    return index


def _has_masked(value: Any) -> bool:
    """At any depth, as NumPy drops the masks of the arrays inside a list."""
    if isinstance(value, float | int | str | bytes | memoryview):
        return False
    if isinstance(value, Sequence):
        return any(map(_has_masked, value))
    if not hasattr(value, "__array__"):
        return False
    array = np.asanyarray(value)
    if not array.dtype.names and np.ma.is_masked(array):
        return True
    return array.dtype.kind == "O" and any(_has_masked(e) for e in array.flat if e is not value)


def _convert(value: Any) -> Array:
    if hasattr(type(value), "to_pylist") and getattr(value, "null_count", 0) > 0:
        value = value.to_pylist()  # Arrow fills the nulls of a dictionary with other entries
    raw: NDArray[Any] = np.asarray(value)
    if raw.dtype.kind in "biuf":
        return np.array(raw, dtype=float, order="C")
    if texts := [k for k, entry in enumerate(raw.flat) if isinstance(entry, str | bytes)]:
        # One bad entry turns a file's whole column into text, so name that one.
        k = next((k for k in texts if not _spells_number(raw.flat[k])), texts[0])
        row = k // np.atleast_1d(raw)[:1].size
        raise TypeError(f"it holds text, such as '{raw.flat[k]}' in row {row}")
    entries = [_convert_entry(entry) for entry in raw.flat]
    return np.array(entries, dtype=float).reshape(raw.shape + np.shape(entries)[1:])


def _spells_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _convert_entry(entry: Any) -> Any:
    if is_null(entry):
        return np.nan
    if isinstance(entry, np.ndarray | list | tuple):  # a column of vectors
        return _convert(entry)
    for kinds, what in _REFUSED:
        if isinstance(entry, kinds):
            raise TypeError(f"it holds {what}")
    return float(entry)


def as_number(value: Any, name: str, *, allow_zero: bool = False) -> float:
    """A positive number."""
    number = as_floats(value, name)
    if number.ndim:
        raise TypeError(f"{name} must be a single number, not an array of shape {number.shape}.")
    if number < 0 or (number == 0 and not allow_zero):
        wanted = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} is {number:g}; it must be {wanted}.")
    return float(number)


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} is {value}; it must be at least {least}.")
    return int(value)


def as_tolerance(value: Any) -> float:
    tol = as_number(value, "tol")
    if tol >= 1:
        raise ValueError(f"tol is {tol:g}; it is a fraction of the cost, so pass less than 1.")
    return tol


def as_times(t: Any) -> Array:
    """Fractions of the way along a path."""
    times = as_floats(t, "t")
    if (np.abs(times - 0.5) > 0.5 + TIME_SLACK).any():
        raise ValueError("t has values outside [0, 1]; a path runs from t = 0 to t = 1.")
    return times


def check_choice(value: object, name: str, choices: Any) -> None:
    """`choices` is a `Literal` type of strings."""
    allowed = get_args(choices)
    if not (isinstance(value, str) and value in allowed):
        raise ValueError(f"{name} is {value!r}; pass {' or '.join(map(repr, allowed))}.")


def as_memory_limit(max_memory: Any) -> float:
    return np.inf if max_memory == np.inf else as_number(max_memory, "max_memory")


def check_memory(needed: float, max_memory: float, what: str) -> None:
    limit = as_memory_limit(max_memory)
    if needed > limit:
        raise ValueError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, over the limit of "
            f"{limit / 1e9:.3g} GB; use fewer points, or raise max_memory (in bytes)."
        )
