"""A column of labels, from a list, an array or another library's categorical."""

from typing import Any, NamedTuple

import numpy as np

from ot_action._arrays import Indices, Mask
from ot_action._inputs.containers import is_null
from ot_action._inputs.points import Points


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
        return np.fromiter(np.ma.filled(column, column.dtype.type("NaT")), object)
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
