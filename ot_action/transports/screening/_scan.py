"""One pass over all pairs, for those whose estimates undercut the potentials most."""

from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices, Singles
from ot_action._compiled import compiled
from ot_action.transports.screening._estimates import REGIONS, Estimates, Side, estimated_cost
from ot_action.transports.screening._known import Bits, Known, is_clear
from ot_action.transports.screening._ranking import distinct, insert

ENTRIES_AT_ONCE = 20_000_000  # short calls let Ctrl-C through
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread most evenly


class Leaders(NamedTuple):
    """For each point of one cloud, its best partners, or -1, and their reduced costs."""

    reduced: Array  # (points, count), rising
    partner: Indices
    scout_reduced: Array  # (points, REGIONS): the best in each unexplored region, if negative
    scout: Indices


def scan(
    estimates: Estimates, known: Known, u: Array, v: Array, optimism: float, counts: tuple[int, int]
) -> tuple[Indices, Array, Array]:
    """The keys of the unknown pairs of least reduced cost; that least by row and by column.

    Each row and each column gets its entry of `counts`. Lengths are first cut by at least
    `optimism` times their uncertainty, and with any optimism the scouts are included.
    """
    lengths, (n, m) = estimates.lengths, estimates.lengths.shape
    rows, columns = map(_no_leaders, (n, m), counts)
    sides, step = (estimates.source, estimates.target), max(ENTRIES_AT_ONCE // m, 1)
    for top in range(0, n, step):
        span = top, min(top + step, n)
        _scan_rows(lengths, known.bits, *sides, u, v, float(optimism), *span, rows, columns)
    keys = []
    for leaders, own_stride, other_stride in ((rows, m, 1), (columns, 1, m)):
        partners = np.hstack([leaders.partner, leaders.scout])
        own, slot = np.nonzero(partners >= 0)
        keys.append(own * own_stride + partners[own, slot] * other_stride)
    return distinct(*keys), rows.reduced[:, 0], columns.reduced[:, 0]


def _no_leaders(size: int, count: int) -> Leaders:
    best, scouts = (size, count), (size, REGIONS)
    return Leaders(np.full(best, np.inf), np.full(best, -1), np.zeros(scouts), np.full(scouts, -1))


@compiled
def _scan_rows(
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
    row_best, row_partner, row_scout_best, row_scout = rows
    column_best, column_partner, column_scout_best, column_scout = columns
    region, access, m = target.region, target.access, len(v)
    reduced, column_bar, own = np.empty(m), np.empty(m), np.empty((2, REGIONS))
    own_shift, own_uncertainty, turn = np.empty(m), np.empty(m), np.empty(m)
    for j in range(m):
        column_bar[j], turn[j] = column_best[j, -1], GOLDEN * (j + 1)
    for i in range(top, bottom):
        # The source's terms, by target. This is apart, so that the next loop vectorises.
        for k in range(REGIONS):
            own[0, k], own[1, k] = source.shift[k, i], source.uncertainty[k, i]
        for j in range(m):
            far = np.uint64(region[j])
            own_shift[j], own_uncertainty[j] = own[0, far], own[1, far]

        # The reduced costs. Uneven optimism gives near-duplicates different partners to try.
        home, line, own_access, potential = source.region[i], lengths[i], source.access[i], u[i]
        shift, uncertainty, explored = (
            target.shift[home],
            target.uncertainty[home],
            target.explored[home],
        )
        for j in range(m):
            luck = (i + 1) * turn[j]
            cut = (
                optimism * (1 + (luck - np.floor(luck)) / 2) * (own_uncertainty[j] + uncertainty[j])
            )
            cost = estimated_cost(line[j], own_access + access[j], own_shift[j] + shift[j], cut)
            reduced[j] = cost - potential - v[j]

        # The few that clear a bar.
        row_bar, scout_bar = np.inf, 0.0 if optimism > 0 else -np.inf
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
                if not source.explored[k, i] and value < row_scout_best[i, k]:
                    row_scout_best[i, k], row_scout[i, k] = value, j
                if not explored[j] and value < column_scout_best[j, home]:
                    column_scout_best[j, home], column_scout[j, home] = value, i
