"""The length that stands for a quadratic action, and the limits that keep its mesh in shape.

A path of least action spends nearly all its time where it is most expensive, which squeezes the
rest into layers that no polynomial can follow. A length does not depend on the clock.
"""

import math

import numpy as np

from ot_action._core.arrays import TINY, Array, Indices, Mask, inner, norm
from ot_action._core.compilation import StaticDim, compiled, static_dim
from ot_action.geodesics._paths import Paths
from ot_action.geodesics.refining._newton import Functional, Iterate, Phase, System
from ot_action.lagrangians.metric import DirectionalMetric, length_under, shape_of

MAX_STEEPNESS = math.exp(7)  # ratio of slownesses in a piece, beyond which quadrature is a guess
MAX_UNEVENNESS = 2.5  # of the speed within a piece, beyond which a cusp is forming
# The most that one step may do at a node, so that the next system still describes the path:
MAX_TURN = 1.2  # change of velocity, over the speed
MAX_SHIFT = 0.2  # distance moved, over the speed, which is about the path's Euclidean length
MAX_SQUEEZE = 0.4  # loss of speed; nodes that move into a bend close up, and could pass each other
MARKOV = 6  # times the squared count of nodes, it bounds a piece's slope by its values, amply


class Length(Functional):
    """Its nodes are spread evenly along the curve, and the action's clock is found afterwards."""

    power, lower_bound, cancellation, allows_shortcuts = 2, 0.0, 1.0, True
    shape_slack, tightest_shape = 5, 1e-8  # a piece's own tolerance is for looks, so it is looser

    def costs(self, value: Array, x: Array, y: Array) -> tuple[Array, Mask]:
        moves = (x != y).any(axis=1)
        cost = np.where(moves, value**2 / 2, 0)
        # Sums of infinite terms may come out as NaN, which would blame the domain.
        if (lost := np.isnan(cost)).any():
            at_ends = (self.L._integrand((y - x)[lost], end[lost]) for end in (x, y))
            cost[lost] = np.where(np.isinf(sum(at_ends)), np.inf, np.nan)
        return cost, moves & ((cost == np.inf) | (cost < np.finfo(float).tiny))

    def measure(self, system: System, rows: Indices, state: Iterate, idle_share: float) -> None:
        trial = system.states.slot, system.integrand, system.states.speed
        _check_shapes(system.paths.first, rows, *trial, idle_share, state)

    def limit_steps(self, system: System, rows: Indices, state: Iterate) -> None:
        paths, states = system.paths, system.states
        mesh = static_dim(self.L.dim), paths.first, paths.duration, paths.rule.derivative
        _limit_steps(*mesh, rows, states.slot, states.v, states.speed, state.step, state.fraction)

    def shape_tol(self, tol: float) -> float:
        return self.shape_slack * max(tol, self.tightest_shape)

    def extent(self, paths: Paths, state: Iterate) -> Array:
        return state.value / (state.profile @ paths.rule.weights)

    def runaway_level(self, paths: Paths) -> float:
        return -np.inf

    def mesh_rate(self, paths: Paths) -> Array:
        return paths.speeds()

    def time_rate(self, paths: Paths) -> Array:
        return np.nan_to_num(self.rates(paths))

    def endpoint_gradients(self, paths: Paths, time_rate: Array) -> list[Array]:
        length, gradients = paths.total(time_rate @ paths.rule.weights)[:, None], []
        for node, sign in ((0, -1), (-1, 1)):
            gradient, v, momentum = self.at_end(paths, node)
            # No node slides along the path, so that component comes from the momentum.
            along = v / norm(v)[:, None]
            gradient += inner(sign * momentum - gradient, along)[:, None] * along
            gradients.append(np.where(length > 0, length * gradient, 0))
        return gradients


class DirectionalLength(Length):
    """For a metric under which a smooth path may look like a hairpin.

    Its nodes are not spread by Euclidean length, and its routes come smooth and must be kept to.
    """

    L: DirectionalMetric
    allows_shortcuts, is_directional, measure = False, True, Functional.measure

    def limit_steps(self, system: System, rows: Indices, state: Iterate) -> None:
        speed = system.states.speed
        speed[:] = speed.max(axis=1, keepdims=True)  # or the tip of a hairpin could hardly move
        super().limit_steps(system, rows, state)

    def mesh_rate(self, paths: Paths) -> Array:
        """The speed under the sum of the Euclidean metric and this one's shape."""
        v, w, _ = paths.states().rows()
        rate = length_under(np.nan_to_num(shape_of(self.L._metric(w))) + np.eye(self.L.dim), v)
        return paths.duration[:, None] * rate.reshape(paths.nodes.shape[:2])


@compiled
def _check_shapes(
    first: Indices,
    rows: Indices,
    slot: Indices,
    integrand: Array,
    speed: Array,
    idle_share: float,
    state: Iterate,
) -> None:
    """Write `magnitude`, `profile`, `unevenness`, `idle` and `phase` in the `state` of `rows`."""
    phase, fraction, _, _, _, value, magnitude, _, slowness, unevenness, idle = state
    for i in rows:
        shift, length = slot[i] - first[i], 0.0
        for e in range(first[i], first[i + 1]):
            length += value[e]
        for e in range(first[i], first[i + 1]):
            least, most, slow, fast = np.inf, 0.0, np.inf, 0.0
            for r in range(speed.shape[1]):
                here = speed[e + shift, r]
                slowness[e, r] = level = integrand[e + shift, r] / here
                least, most = min(least, level), max(most, level)
                slow, fast = min(slow, here), max(fast, here)
            magnitude[e], unevenness[e] = value[e], fast / slow
            idle[e] = value[e] < idle_share * length
            uneven = fraction[i] > 0 and fast > MAX_UNEVENNESS * slow
            if not idle[e] and (uneven or most > MAX_STEEPNESS * least):
                phase[i] = Phase.DISTORTED


@compiled
def _limit_steps(
    static: StaticDim,
    first: Indices,
    duration: Array,
    derivative: Array,
    rows: Indices,
    slot: Indices,
    v: Array,
    speed: Array,
    step: Array,
    fraction: Array,
) -> None:
    """Write the `fraction` of each path's `step` that keeps within the three limits."""
    count, dim = len(derivative), len(static) or v.shape[2]
    for i in rows:
        worst = TINY  # squared, as a multiple of its limit
        for e in range(first[i], first[i + 1]):
            p, pace, largest = e + slot[i] - first[i], 1 / duration[e], 0.0
            for r in range(count):
                shift = 0.0
                for a in range(dim):
                    shift += step[e, r, a] ** 2
                largest = max(largest, shift / speed[p, r] ** 2)
            worst = max(worst, largest / MAX_SHIFT**2)
            for r in range(count if largest * (MARKOV * count**2 * pace) ** 2 >= 1 else 0):
                turn = squeeze = 0.0
                for a in range(dim):
                    slope = 0.0
                    for j in range(count):
                        slope += derivative[r, j] * step[e, j, a]
                    turn, squeeze = turn + slope**2, squeeze - v[p, r, a] * slope
                scale = pace / speed[p, r]
                squeeze = max(squeeze, 0.0) / (MAX_SQUEEZE * speed[p, r])
                worst = max(worst, max(turn / MAX_TURN**2, squeeze**2) * scale**2)
        fraction[i] = min(1.0, 1 / np.sqrt(worst))
