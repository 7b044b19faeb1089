"""A sum of unit Gaussians in single precision: about three digits, in a tenth of the time."""

import math

import numpy as np

from ot_action._arrays import Array, Singles
from ot_action._compiled import compiled_sums, subroutine

REACH = 100.0  # from the origin; further out, single precision loses the exponents


def as_features(centres: Array, log_weights: Array) -> Singles | None:
    """Columns (c, 1, log weight - |c|^2 / 2), padded to fours; None if they spread too far."""
    (size, dim), squared = centres.shape, (centres**2).sum(axis=1)
    if squared.max() > REACH**2:
        return None
    features = np.zeros((4 * math.ceil((dim + 2) / 4), size), dtype=np.float32)
    features[:dim], features[dim], features[dim + 1] = centres.T, 1, log_weights - squared / 2
    return features


@compiled_sums
def single_sum(features: Singles, points: Array) -> tuple[Array, Array]:
    """The log sum (n,) and its gradient (n, d). Each pass over the terms takes four features."""
    (n, dim), (height, size) = points.shape, features.shape
    value, slope, sums = np.empty(n), np.empty((n, dim)), np.empty(height)
    x, terms = np.zeros(height, dtype=np.float32), np.empty(size, dtype=np.float32)
    zero, x[dim + 1] = np.float32(0), 1
    for i in range(n):
        for a in range(dim):
            x[a] = points[i, a]
        for k in range(0, height, 4):
            p, q, r, s = features[k], features[k + 1], features[k + 2], features[k + 3]
            xp, xq, xr, xs = x[k], x[k + 1], x[k + 2], x[k + 3]
            for j in range(size):
                terms[j] = (terms[j] if k else zero) + xp * p[j] + xq * q[j] + xr * r[j] + xs * s[j]
        top = _exponentiate(terms)
        for k in range(0, dim + 1, 4):
            p, q, r, s = features[k], features[k + 1], features[k + 2], features[k + 3]
            sp = sq = sr = ss = zero
            for j in range(size):
                term = terms[j]
                sp, sq = sp + term * p[j], sq + term * q[j]
                sr, ss = sr + term * r[j], ss + term * s[j]
            sums[k], sums[k + 1], sums[k + 2], sums[k + 3] = sp, sq, sr, ss
        value[i] = top + math.log(sums[dim])
        for a in range(dim):
            value[i] -= points[i, a] ** 2 / 2
            slope[i, a] = sums[a] / sums[dim] - points[i, a]
    return value, slope


@subroutine
def _exponentiate(terms: Singles) -> float:
    """Replace each term by exp(term - top), and return that largest term."""
    # Floats of one sign sort as their bits do, and only an integer maximum vectorises.
    bits, high, low = terms.view(np.int32), np.int32(-(2**31)), np.int32(2**31 - 1)
    for j in range(len(bits)):
        high, low = max(high, bits[j]), min(low, bits[j])
    top = np.int32(high if high >= 0 else low).view(np.float32)
    # A cubic for exp(y / 32), squared five times; under e^-20 a term is lost to rounding.
    one, half, sixth, floor = np.float32(1), np.float32(1 / 2), np.float32(1 / 6), np.float32(-20)
    for j in range(len(terms)):
        y = terms[j] - top
        y = (y if y > floor else floor) * np.float32(1 / 32)
        y = one + y * (one + y * (half + y * sixth))
        for _ in range(5):
            y *= y
        terms[j] = y
    return float(top)
