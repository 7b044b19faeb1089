"""A sum of unit Gaussians, term by term, that skips the blocks of centres too far off to matter."""

import math
from typing import NamedTuple

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._compiled import compiled_sums, subroutine

BLOCK = 64  # centres: enough to fill vector loops, few enough for a tight box
NEGLIGIBLE = 40.0  # nats under the largest term, where 100,000 terms add less than 1e-12
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(13)])


class Blocks(NamedTuple):
    centres: Array  # (d, k), block after block
    log_weights: Array  # (k,)
    low: Array  # (d, blocks), corners of each block's box
    high: Array
    heaviest: Array  # (blocks,), the largest log weight in each


def as_blocks(centres: Array, log_weights: Array) -> Blocks:
    order = _leaf_order(np.ascontiguousarray(centres.T), np.arange(len(centres)))
    rows, starts = np.ascontiguousarray(centres[order].T), np.arange(0, len(order), BLOCK)
    return Blocks(
        rows,
        log_weights[order],
        np.minimum.reduceat(rows, starts, axis=1),
        np.maximum.reduceat(rows, starts, axis=1),
        np.maximum.reduceat(log_weights[order], starts),
    )


def _leaf_order(axes: Array, rows: Indices) -> Indices:
    """Order columns of `axes` as the leaves of a k-d tree that are all full, but for the last."""
    if len(rows) <= BLOCK:
        return rows
    spread = axes.take(rows, axis=1)
    half = BLOCK * math.ceil(len(rows) / (2 * BLOCK))
    rows = rows[np.argpartition(spread[np.ptp(spread, axis=1).argmax()], half)]
    return np.concatenate([_leaf_order(axes, rows[:half]), _leaf_order(axes, rows[half:])])


@subroutine
def small_exp(x: float) -> float:
    """exp(x) on [-NEGLIGIBLE, 0] to 1e-14, and 0 below. Unlike the C library's, it vectorises.

    Above, it keeps eight digits up to x = 40.
    """
    # Twelve terms of the series suffice for a 64th of the centred argument.
    y, total = (x + NEGLIGIBLE / 2) / 64, 0.0
    for k in range(12, -1, -1):
        total = total * y + _EXP_SERIES[k]
    return total**64 * np.exp(-NEGLIGIBLE / 2) if x > -NEGLIGIBLE else 0.0


@subroutine
def gather(
    blocks: Blocks, point: Array, radius: float, bound: Array, offset: Array, exponent: Array
) -> tuple[int, float]:
    """List the terms that matter within `radius` of `point`; return their count and top exponent.

    Writes `offset` (d, k), from the point to each term's centre, and `exponent` (k,).
    `bound` (blocks,) is scratch, for the most that a term of each block can be.
    """
    centres, log_weights, low, high, heaviest = blocks
    dim, size = centres.shape
    # Bound each block by the nearest point of its box.
    for a in range(dim):
        x = point[a]
        for b in range(len(bound)):
            gap = max(low[a, b] - x, x - high[a, b], 0.0)
            bound[b] = (bound[b] if a else 0.0) + gap * gap
    nearest = 0
    for b in range(len(bound)):
        bound[b] = heaviest[b] - max(np.sqrt(bound[b]) - radius, 0.0) ** 2 / 2
        nearest = b if bound[b] > bound[nearest] else nearest

    # The likeliest block goes first, so that its best term rules most others out.
    count, top, floor = 0, -np.inf, -np.inf
    for visit in range(len(bound)):
        b = nearest if visit == 0 else visit - (visit <= nearest)
        if bound[b] < floor - NEGLIGIBLE:
            continue
        start, n = b * BLOCK, min(BLOCK, size - b * BLOCK)
        terms, weights = exponent[count:], log_weights[start:]
        for a in range(dim):
            along, into, x = centres[a, start:], offset[a, count:], point[a]
            for j in range(n):
                into[j] = along[j] - x
                terms[j] = (terms[j] if a else weights[j]) - into[j] * into[j] / 2
        higher = 0
        for j in range(n):  # this loop vectorises, and the next is seldom needed
            higher += terms[j] > top
        for j in range(n if higher else 0):
            if terms[j] > top:  # what it is worth at the far side of the radius
                top, distance = terms[j], np.sqrt(2 * abs(weights[j] - terms[j]))
                floor = max(floor, weights[j] - (distance + radius) ** 2 / 2)
        count += n
    return count, top


@compiled_sums
def sum_terms(
    blocks: Blocks, points: Array, rows: Indices, value: Array, slope: Array, curvature: Array
) -> None:
    """Write these `rows` of the log sum (n,), its gradient (n or 0, d) and Hessian (n or 0)."""
    dim, size = blocks.centres.shape
    bound, offset = np.empty(len(blocks.heaviest)), np.empty((dim, size))
    weight, moment = np.empty(size), np.empty(size)
    for i in rows:
        count, top = gather(blocks, points[i], 0.0, bound, offset, weight)
        total = 0.0
        for j in range(count):
            weight[j] = small_exp(weight[j] - top)
            total += weight[j]
        value[i] = top + np.log(total)
        for a in range(dim if len(slope) else 0):
            mean = 0.0
            for j in range(count):
                moment[j] = weight[j] * offset[a, j]
                mean += moment[j]
            slope[i, a] = mean / total
            for b in range(a + 1 if len(curvature) else 0):
                second = 0.0
                for j in range(count):
                    second += moment[j] * offset[b, j]
                spread = second / total - slope[i, a] * slope[i, b]
                curvature[i, a, b] = curvature[i, b, a] = spread - (a == b)
