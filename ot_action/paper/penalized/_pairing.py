"""Which start goes with which end: a first guess, and moves that no small step can make."""

import math

import numpy as np
import scipy

from ot_action._arrays import Array, Indices
from ot_action.paper.penalized._guesser import Guesser

GROUP = 256  # most paths whose costs are all compared, which takes a few seconds
CYCLE = 5  # most paths in one trade; each one more costs a pass over all the pairs
TURNS = 3  # ways of grouping more paths than that: across the cloud, by their ends, by their starts
LEAST_GAIN = 1e-9  # relative, or rounding could make trades go round for ever
BARRED = 1e300  # stands in for an infinite cost, which cannot be subtracted


def sort_together(*clouds: Array) -> list[Indices]:
    """Order clouds of one size alike, by halving them along their common long axis, repeatedly."""
    n = len(clouds[0])
    if n == 1:
        return [np.zeros(1, dtype=np.int64) for _ in clouds]
    centred = [cloud - cloud.mean(axis=0) for cloud in clouds]
    axis = np.linalg.eigh(sum(cloud.T @ cloud for cloud in centred))[1][:, -1]
    axis *= np.sign(axis[np.abs(axis).argmax()])  # LAPACK's sign varies
    halves = [np.split(np.argsort(cloud @ axis, kind="stable"), [n // 2]) for cloud in centred]
    parts = []
    for rows in zip(*halves, strict=True):
        inner = sort_together(*(cloud[own] for cloud, own in zip(clouds, rows, strict=True)))
        parts.append([own[order] for own, order in zip(rows, inner, strict=True)])
    return [np.concatenate(both) for both in zip(*parts, strict=True)]


def resample(cloud: Array, m: int) -> Array:
    """`m` rows, with the repeats or omissions spread evenly over the cloud."""
    return cloud[sort_together(cloud)[0][(2 * np.arange(m) + 1) * len(cloud) // (2 * m)]]


def snap(points: Array, places: Array) -> Array:
    """Give each point a place of its own, nearest pairs first."""
    result, waiting = np.empty_like(points), np.arange(len(points))
    while len(waiting):
        gaps, nearest = scipy.spatial.KDTree(places).query(points[waiting])
        queue = np.argsort(gaps, kind="stable")
        taken, first = np.unique(nearest[queue], return_index=True)
        result[waiting[queue[first]]] = places[taken]
        waiting, places = np.delete(waiting, queue[first]), np.delete(places, taken, axis=0)
    return result


def exchange(guesser: Guesser, start: Array, end: Array) -> Array:
    """`end`, after paths have traded ends a few at a time, wherever that lowers the action.

    The penalties cannot tell, since the two clouds stay as they are.
    """
    m, end = len(start), end.copy()
    count = math.ceil(2 * m / GROUP)
    for turn in range(1 if m <= GROUP else TURNS):
        order = sort_together(end if turn == 1 else start)[0]
        if m <= GROUP:
            groups = [order]
        elif turn == 0:  # each group spans the cloud; after that, neighbours
            groups = [order[k::count] for k in range(count)]
        else:
            groups = np.array_split(order, count)
        for rows in groups:
            costs = guesser.costs(start[rows], end[rows])
            end[rows] = end[rows[_trade(np.minimum(costs, BARRED))]]
    return end


def _trade(costs: Array) -> Indices:
    """A permutation of the columns whose trace no short cycle can lower."""
    columns, improved = np.arange(len(costs)), True
    while improved:
        improved = False
        for i in range(len(costs)):
            if cycle := _cheaper_cycle(costs, i):
                turned = np.roll(cycle, -1)
                costs[:, cycle], columns[cycle], improved = costs[:, turned], columns[turned], True
    return columns


def _cheaper_cycle(costs: Array, first: int) -> list[int]:
    """A few paths, from `first` on, that gain if each takes the end of the next; or none."""
    own = costs.diagonal()
    extra = costs - own[:, None]
    chain, links = extra[first], list[Indices]()  # the cheapest chain to each path
    for _ in range(CYCLE - 1):
        change = chain + extra[:, first]
        cycle = [int(change.argmin())]
        for link in reversed(links):
            cycle.insert(0, int(link[cycle[0]]))
        cycle.insert(0, first)
        if len(set(cycle)) == len(cycle) and change.min() < -LEAST_GAIN * np.abs(own[cycle]).sum():
            return cycle
        longer = chain[:, None] + extra
        links.append(longer.argmin(axis=0))
        chain = longer.min(axis=0)
    return []
