"""The one place where a user's input becomes a clean float64 array, or a clear error."""

import numbers
import sys
import warnings
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ot_action._arrays import Array
from ot_action._containers import Columns, frame_columns, read_columns, read_numbers, row_labels
from ot_action._progress import clear_bar

MAX_MEMORY = 4e9  # bytes that a laptop can spare
TIME_SLACK = 1e-12  # so that a time computed as 0 or 1 passes


class ConvergenceWarning(UserWarning):
    """A solve missed its tolerance. Its result has ``converged`` false."""


class OutlierWarning(UserWarning):
    """An endpoint lies so far outside the background that it dominates the cost."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first line outside this package, however deep the call."""
    package = Path(__file__).parent
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    clear_bar()
    warnings.warn(message, category, stacklevel=level)


def as_floats(value: Any, name: str) -> Array:
    """A finite float64 copy of `value`."""
    array = read_numbers(value, name)
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        what = "NaN" if np.isnan(np.atleast_1d(array)[place]) else "infinity"
        where = f" in row {place[0]}" if array.ndim else ""
        why = ", which is how a missing value reads" if what == "NaN" else ""
        raise ValueError(f"{name} has {what}{where}{why}; drop it or use a finite value.")
    return array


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


class Default(int):
    """A default value, which can be told from the same number passed on purpose."""


def iteration_limit(max_iter: Any, alias: str, aliased: Any) -> tuple[int, str]:
    """The limit, passed as `max_iter` or under its `alias`, and the name that the caller used."""
    if isinstance(aliased, Default):
        return as_count(max_iter, "max_iter"), "max_iter"
    if not isinstance(max_iter, Default):
        raise TypeError(f"{alias} is another name for max_iter; pass only one of them.")
    return as_count(aliased, alias), alias


def columns_of(*tables: Any, dim: int | None = None) -> Columns:
    """The column names of the first data frame among `tables`.

    A Series indexed by names is a lone row if `dim` is over 1. Otherwise it lists points.
    """
    for table in tables:
        if names := frame_columns(table) or (row_labels(table) if (dim or 1) > 1 else None):
            return names
    return None


def align_columns(table: Any, name: str, columns: Columns, dim: int | None) -> Any:
    """The numbers of a data frame, ordered as `columns`. Anything else passes through."""
    if columns and isinstance(table, list | tuple) and table and columns_of(table[0], dim=dim):
        return [align_columns(part, name, columns, dim) for part in table]
    own = columns_of(table, dim=dim)
    if own is None:
        return table
    values = read_columns(table, name, own)
    if columns is not None and set(own) != set(columns):
        raise ValueError(
            f"{name} has columns {list(own)}, but the other points have {list(columns)}; "
            "select or rename columns so that they agree."
        )
    if vectors := [label for label in own if values[label].ndim > 1]:
        raise TypeError(f"{name} has vectors in the columns {vectors}; pass such a column alone.")
    return np.stack([values[label] for label in columns or own], axis=-1)


def as_points(value: Any, name: str, dim: int | None = None, columns: Columns = None) -> Array:
    """Rows of points, ``(n, d)``. A flat array is one point, or many when d is 1 or unknown."""
    points = as_floats(align_columns(value, name, columns, dim), name)
    if points.size == 0:
        raise ValueError(f"{name} is empty; pass at least one point.")
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dim in (None, 1) else (1, -1))
    if points.ndim > 2:
        raise ValueError(f"{name} has shape {points.shape}; pass points as rows, shape (n, d).")
    if dim is not None and points.shape[1] != dim:
        raise ValueError(
            f"{name} has points of dimension {points.shape[1]}, but the space has dimension "
            f"{dim}; pass points as rows, shape (n, {dim})."
        )
    return points


def as_locations(value: Any, name: str, dim: int, columns: Columns = None) -> Array:
    """Points under any leading axes, ``(..., d)``."""
    points = as_floats(align_columns(value, name, columns, dim), name)
    if points.ndim == 0 or points.shape[-1] != dim:
        raise ValueError(
            f"{name} has shape {points.shape}, but the space has dimension {dim}; "
            f"put the coordinates on the last axis, shape (..., {dim})."
        )
    return points


def as_weights(value: Any, name: str, n: int) -> Array:
    """`n` weights that sum to 1; uniform for None."""
    if value is None:
        return np.full(n, 1 / n)
    weights = as_floats(value, name)
    if weights.shape != (n,):
        raise ValueError(f"{name} has shape {weights.shape}; pass {n} weights, shape ({n},).")
    if (weights < 0).any():
        row = np.argmax(weights < 0)
        raise ValueError(f"{name} is negative in row {row}; weights must be non-negative.")
    if not weights.any():
        raise ValueError(f"{name} is all zero; at least one weight must be positive.")
    weights /= weights.max()
    return weights / weights.sum()


def check_memory(needed: float, max_memory: float, what: str) -> None:
    limit = max_memory if max_memory == np.inf else as_number(max_memory, "max_memory")
    if needed > limit:
        raise ValueError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, over the limit of "
            f"{limit / 1e9:.3g} GB; use fewer points, or raise max_memory (in bytes)."
        )
