"""A column of labels, from a list, an array or another library's categorical."""

import datetime as dt
from typing import Any, NamedTuple

import numpy as np

from ot_action._arrays import Indices


class Labels(NamedTuple):
    """The labels that occur: in the order of their categories if they have any, or else sorted."""

    names: tuple[Any, ...]
    codes: Indices  # the index of each row's name; -1 if it is missing
    is_ordered: bool  # whether the user meant that order


def as_labels(value: Any, name: str, n: int) -> Labels:
    """One for each of `n` rows."""
    column = np.asanyarray(value.to_pylist() if hasattr(value, "to_pylist") else value)
    if column.shape != (n,):
        raise ValueError(f"{name} has shape {column.shape}; pass one for each of the {n} points.")
    if isinstance(value, list | tuple):  # beside text, NumPy would turn NaN into text too
        column = np.array(value, dtype=object)
    entries = [
        entry.item() if isinstance(entry, np.generic) else entry for entry in column.tolist()
    ]
    if column.dtype.kind in "mM" or any(isinstance(e, dt.date | dt.timedelta) for e in entries):
        raise TypeError(f"{name} holds dates or durations; convert them to numbers, such as days.")
    present = {entry for entry in entries if not _is_missing(entry)}
    categories, is_ordered = _categories(value)
    try:
        names = tuple(sorted(present, key=categories.index if categories else None))
    except TypeError:
        raise TypeError(f"{name} mixes text and numbers; use one or the other.") from None
    places = {label: k for k, label in enumerate(names)}
    return Labels(names, np.array([places.get(entry, -1) for entry in entries]), is_ordered)


def _is_missing(entry: Any) -> bool:
    return entry is None or type(entry).__name__ == "NAType" or entry != entry


def _categories(value: Any) -> tuple[list[Any], bool]:
    """Those of a pandas categorical or a polars Enum, and whether their order is deliberate."""
    kind: Any = getattr(value, "dtype", None)
    if type(kind).__name__ not in ("CategoricalDtype", "Enum"):
        return [], False
    categories = kind.categories.to_list()
    # Left to itself pandas sorts them, so any other order of names was chosen.
    is_chosen = all(isinstance(c, str) for c in categories) and categories != sorted(categories)
    return categories, bool(getattr(kind, "ordered", True)) or is_chosen
