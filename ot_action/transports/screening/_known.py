"""The pairs whose costs have been measured, all at one accuracy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ot_action._arrays import Array, Indices, Mask
from ot_action._compiled import subroutine

Bits = NDArray[np.uint8]


class Known:
    """Rising `keys` with their `costs`, and one bit for every pair, as searching would be slow."""

    def __init__(self, n_pairs: int) -> None:
        self.keys: Indices = np.empty(0, np.int64)
        self.costs: Array = np.empty(0)
        self.bits: Bits = np.zeros(n_pairs // 8 + 1, np.uint8)

    def lacks(self, keys: Indices) -> Mask:
        return is_clear(self.bits, keys)

    def costs_of(self, keys: Indices) -> Array:
        return self.costs[np.searchsorted(self.keys, keys)]

    def add(self, keys: Indices, costs: Array) -> None:
        """`keys` are distinct, rising and new."""
        places = np.searchsorted(self.keys, keys)
        self.keys = np.insert(self.keys, places, keys)
        self.costs = np.insert(self.costs, places, costs)
        np.bitwise_or.at(self.bits, keys >> 3, (1 << (keys & 7)).astype(np.uint8))


@subroutine
def is_clear(bits: Bits, key: Any) -> Any:
    """For one key, or an array of them."""
    return bits[key >> 3] >> (key & 7) & 1 == 0
