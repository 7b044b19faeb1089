"""Picking the best few of many pairs, without sorting them all."""

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._compiled import compiled, subroutine


def distinct(*keys: Indices) -> Indices:
    """The sorted union. On millions of integers, sorting beats `np.unique`'s hash table."""
    merged = np.sort(np.concatenate(keys))
    return merged[np.diff(merged, prepend=-1) > 0]


def lowest(group: Indices, score: Array, size: int, count: int) -> Indices:
    """For each of `size` groups, the positions of its `count` lowest scores, then -1."""
    where = np.full((size, count), -1)
    _rank(group, score, np.full((size, count), np.inf), where)
    return where


@compiled
def _rank(group: Indices, score: Array, best: Array, where: Indices) -> None:
    """Enter each score in its group's row of `best` and `where`, both (groups, count)."""
    for k in range(len(group)):
        if score[k] < best[group[k], -1]:
            insert(best[group[k]], where[group[k]], score[k], k)


@subroutine
def insert(best: Array, where: Indices, value: float, index: int) -> None:
    """Put `value` in its place in the sorted `best`, whose last entry drops out."""
    k = len(best) - 1
    while k and best[k - 1] > value:
        best[k], where[k] = best[k - 1], where[k - 1]
        k -= 1
    best[k], where[k] = value, index
