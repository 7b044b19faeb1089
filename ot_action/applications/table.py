"""A small table of results, which needs no data frame library."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ot_action._arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Numbers with names on their rows and columns, as a `TimeCourse` returns them.

    ``table[row, column]`` is one number, ``table[column]`` is a column, and NumPy takes the whole
    as an array. As in pandas, iteration and ``in`` go by the names of the columns.

    Attributes
    ----------
    values : ndarray, shape (len(index), len(columns))
    index : tuple
        The names of the rows.
    columns : tuple
    """

    values: Array
    index: tuple[Any, ...]
    columns: tuple[Any, ...]

    def to_pandas(self) -> Any:
        """The same as a pandas ``DataFrame``."""
        import pandas as pd

        return pd.DataFrame(self.values.copy(), list(self.index), list(self.columns))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return self.values[:, _place(key, self.columns, "columns")]
        row, column = key
        return float(self[column][_place(row, self.index, "rows")])

    def __iter__(self) -> Iterator[Any]:
        return iter(self.columns)

    def __repr__(self) -> str:
        cells = [["", *map(str, self.columns)]]
        for name, row in zip(self.index, self.values, strict=True):
            cells.append([str(name), *(f"{value:#.3g}".rstrip(".") for value in row)])
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        return "\n".join(
            "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells
        )


def _place(name: Any, names: tuple[Any, ...], what: str) -> int:
    if name not in names:
        raise KeyError(f"{name!r} is not among the {what}, {list(names)}.")
    return names.index(name)
