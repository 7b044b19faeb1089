"""Pricing: one pass over all pairs, for those whose estimates undercut the potentials most."""

from typing import NamedTuple

import numpy as np

from ot_action._core.arrays import Array, Indices, Singles, batches
from ot_action._core.compilation import compiled, subroutine
from ot_action.transports.screening._costs import Bits, Known, is_clear
from ot_action.transports.screening._surrogate import REGIONS, Side, Surrogate, estimated_cost

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread most evenly


class Leaders(NamedTuple):
    """For each point of one cloud, its best partners, or -1, and their reduced costs."""

    reduced: Array  # (points, count), rising
    partner: Indices
    scout_reduced: Array  # (points, REGIONS): the best in each unexplored region, if negative
    scout: Indices


def price(
    surrogate: Surrogate, known: Known, u: Array, v: Array, optimism: float, counts: tuple[int, int]
) -> tuple[Indices, Array, Array]:
    """The keys of the unknown pairs of least reduced cost; that least by row and by column.

    Each row and each column gets its entry of `counts`. Lengths are first cut by at least
    `optimism` times their uncertainty, and with any optimism the scouts are included.
    """
    lengths, (n, m) = surrogate.lengths, surrogate.lengths.shape
    rows, columns = map(_no_leaders, (n, m), counts)
    sides = surrogate.source, surrogate.target
    for span in (block.indices(n)[:2] for block in batches(n, m)):
        _price_rows(lengths, known.bits, *sides, u, v, float(optimism), *span, rows, columns)
    j, i = (np.hstack([leaders.partner, leaders.scout]) for leaders in (rows, columns))
    keys = (np.arange(n)[:, None] * m + j)[j >= 0], (i * m + np.arange(m)[:, None])[i >= 0]
    return distinct(*keys), rows.reduced[:, 0].copy(), columns.reduced[:, 0].copy()


def _no_leaders(size: int, count: int) -> Leaders:
    best, scouts = (size, count), (size, REGIONS)
    return Leaders(np.full(best, np.inf), np.full(best, -1), np.zeros(scouts), np.full(scouts, -1))


@compiled
def _price_rows(
    lengths: Singles,
    known: Bits,
    source: Side,
    target: Side,
    u: Array,
    v: Array,
    optimism: float,
    top: int,
    bottom: int,
    rows: Leaders,
    columns: Leaders,
) -> None:
    """Enter the pairs of the rows ``top:bottom`` among the leaders `rows` and `columns`."""
    reduced, column_bar = np.empty(len(v)), columns.reduced[:, -1].copy()
    own_shift, own_uncertainty = np.empty(len(v)), np.empty(len(v))
    for i in range(top, bottom):
        _by_target(source.shift[:, i].copy(), target.region, own_shift)
        _by_target(source.uncertainty[:, i].copy(), target.region, own_uncertainty)
        _reduce_row(
            i, lengths[i], source, target, own_shift, own_uncertainty, optimism, u[i], v, reduced
        )
        _enter_row(i, reduced, known, source, target, optimism > 0, column_bar, rows, columns)


@subroutine
def _by_target(by_region: Array, region: Indices, spread: Array) -> None:
    """Write `spread` (m,). In a loop of its own, this lets the next one vectorise."""
    for j in range(len(region)):
        spread[j] = by_region[np.uint64(region[j])]


@subroutine
def _reduce_row(
    i: int,
    lengths: Singles,
    source: Side,
    target: Side,
    own_shift: Array,
    own_uncertainty: Array,
    optimism: float,
    u: float,
    v: Array,
    reduced: Array,
) -> None:
    """Write the `reduced` (m,) estimated costs of source i."""
    home, own_joining, joining = source.region[i], source.joining[i], target.joining
    shift, uncertainty = target.shift[home], target.uncertainty[home]
    for j in range(len(v)):
        # Uneven optimism gives near-duplicates different partners to try.
        luck = (i + 1) * (GOLDEN * (j + 1))
        cut = optimism * (1 + (luck - np.floor(luck)) / 2) * (own_uncertainty[j] + uncertainty[j])
        cost = estimated_cost(lengths[j], own_joining + joining[j], own_shift[j] + shift[j], cut)
        reduced[j] = cost - u - v[j]


@subroutine
def _enter_row(
    i: int,
    reduced: Array,
    known: Bits,
    source: Side,
    target: Side,
    scouting: bool,
    column_bar: Array,
    rows: Leaders,
    columns: Leaders,
) -> None:
    """Update the leaders, and `column_bar` (m,), the reduced cost of each column's last."""
    row_best, row_partner, row_scout_best, row_scout = rows
    column_best, column_partner, column_scout_best, column_scout = columns
    home, region, m = source.region[i], target.region, len(reduced)
    row_explored, column_explored = source.explored, target.explored
    row_bar, scout_bar = np.inf, 0.0 if scouting else -np.inf
    for j in range(m):
        value = reduced[j]
        if value >= max(row_bar, column_bar[j], scout_bar) or not is_clear(known, i * m + j):
            continue
        if value < row_bar:
            insert(row_best[i], row_partner[i], value, j)
            row_bar = row_best[i, -1]
        if value < column_bar[j]:
            insert(column_best[j], column_partner[j], value, i)
            column_bar[j] = column_best[j, -1]
        if value < scout_bar:
            k = region[j]
            if not row_explored[k, i] and value < row_scout_best[i, k]:
                row_scout_best[i, k], row_scout[i, k] = value, j
            if not column_explored[home, j] and value < column_scout_best[j, home]:
                column_scout_best[j, home], column_scout[j, home] = value, i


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
