"""The step of Gauss and Newton for a string under a metric G.

Moves p and q of its ends change a segment by q - p + inv(G) C (p + q), as one who rides on it
would see it. Here 2 C is the Christoffel symbol of the first kind, applied to the segment. So the
step is the same in all coordinates. It minimises the squared lengths, each divided by the present
length, which makes it a step for their sum.
"""

import numpy as np

from ot_action._arrays import Array
from ot_action._compiled import StaticDim, compiled, static_dim, subroutine
from ot_action._user_function import difference_steps
from ot_action.lagrangians.metric import Field

NUDGE = 1e-2  # of a segment, as a scale for differences, which are one-sided and so must be short


def steps(
    metric: Field, spans: Array, middle: Array, G: Array, lengths: Array, damping: Array
) -> tuple[Array, Array, Array]:
    """The move of every corner, what it should save of each string's length, and its `model`.

    A share t of the move should add ``t * model[0] + t**2 * model[1]`` to each segment's squared
    length. ``model[2]`` is what that segment's `damping` multiplies. If undefined, nothing moves.
    """
    n, count, dim = spans.shape
    middle, scale = middle.reshape(-1, dim), NUDGE * np.abs(spans).reshape(n, -1).max(axis=1)
    h = difference_steps(middle, scale.repeat(count)[:, None])
    nudged = np.array([metric(middle + h * axis) for axis in np.eye(dim)]).reshape(dim, *G.shape)
    move, saving, model = np.empty((n, count + 1, dim)), np.empty(n), np.zeros((3, n, count))
    parts = spans, G, nudged, h.reshape(spans.shape), lengths, damping
    _solve(static_dim(dim), *parts, move.reshape(n, -1), saving, model)
    lost = ~np.isfinite(saving)
    move[lost], saving[lost] = 0, 0
    return move, saving, model


@compiled
def _solve(
    static: StaticDim,
    spans: Array,
    G: Array,
    nudged: Array,
    h: Array,
    lengths: Array,
    damping: Array,
    move: Array,
    saving: Array,
    model: Array,
) -> None:
    """Write the last three, with `move` flat for each string. ``nudged[c]`` is G at `h` along c."""
    dim = len(static) or spans.shape[2]
    band, root = np.empty((move.shape[1], 2 * dim)), np.empty((dim, dim))
    pushed, all_rows = np.empty((dim, dim)), np.empty((spans.shape[1], dim, 2 * dim + 1))
    for i in range(len(spans)):
        band[:], move[i] = 0.0, 0.0
        for k in range(spans.shape[1]):
            # With G = R R', each of the `rows` is one of R' times the segment: in p, in q, and now.
            rows = all_rows[k]
            for a in range(dim):
                for c in range(dim):
                    total = 0.0
                    for b in range(dim):
                        in_a = (nudged[a, i, k, c, b] - G[i, k, c, b]) / h[i, k, a]
                        in_b = (nudged[b, i, k, a, c] - G[i, k, a, c]) / h[i, k, b]
                        in_c = (nudged[c, i, k, a, b] - G[i, k, a, b]) / h[i, k, c]
                        total += (in_b + in_c - in_a) * spans[i, k, b] / 4
                    pushed[a, c], root[a, c] = total, 0.0
                for c in range(a + 1):
                    total = G[i, k, a, c]
                    for b in range(c):
                        total -= root[a, b] * root[c, b]
                    root[a, c] = total / root[c, c] if c < a else np.sqrt(total)
            for a in range(dim):
                rows[a, -1] = 0.0
                for c in range(dim):
                    for b in range(a):
                        pushed[a, c] -= root[a, b] * pushed[b, c]
                    pushed[a, c] /= root[a, a]
                    rows[a, c], rows[a, dim + c] = (
                        pushed[a, c] - root[c, a],
                        pushed[a, c] + root[c, a],
                    )
                    rows[a, -1] += root[c, a] * spans[i, k, c]
            weight = 1 / lengths[i, k]
            for r in range(2 * dim):
                for a in range(dim):
                    move[i, k * dim + r] -= weight * rows[a, r] * rows[a, -1]
                for c in range(r + 1):
                    total = damping[i, k] / 2 * G[i, k, r % dim, c % dim] * (r // dim == c // dim)
                    for a in range(dim):
                        total += rows[a, r] * rows[a, c]
                    band[k * dim + r, c - r + 2 * dim - 1] += weight * total
        move[i, :dim], move[i, -dim:] = 0.0, 0.0
        saving[i] = _solve_band(band[dim:-dim], move[i, dim:-dim]) / 2
        for k in range(spans.shape[1]):
            for a in range(dim):
                change = 0.0
                for r in range(2 * dim):
                    moved, same_end = move[i, k * dim + r], (k + r // dim) * dim
                    change += all_rows[k, a, r] * moved
                    model[2, i, k] += move[i, same_end + a] * G[i, k, a, r % dim] * moved / 2
                model[0, i, k] += 2 * change * all_rows[k, a, -1]
                model[1, i, k] += change**2


@subroutine
def _solve_band(band: Array, vector: Array) -> float:
    """By Cholesky, in place; `vector` . solution, which is NaN if the matrix is not definite."""
    last, energy = band.shape[1] - 1, 0.0
    for i in range(len(band)):
        reach = max(i - last, 0)
        for j in range(reach, i + 1):
            total = band[i, j - i + last]
            for k in range(reach, j):
                total -= band[i, k - i + last] * band[j, k - j + last]
            band[i, j - i + last] = total * band[j, last] if j < i else 1 / np.sqrt(total)
        for j in range(reach, i):
            vector[i] -= band[i, j - i + last] * vector[j]
        vector[i] *= band[i, last]
        energy += vector[i] ** 2
    for i in range(len(band) - 1, -1, -1):
        vector[i] *= band[i, last]
        for j in range(max(i - last, 0), i):
            vector[j] -= band[i, j - i + last] * vector[i]
    return energy
