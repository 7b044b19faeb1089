"""Slowness, the cost of a unit of Euclidean length: all that the graph knows of a Lagrangian."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ot_action._arrays import Array, Indices, lattice
from ot_action._nearest import Nearest
from ot_action.lagrangians.base import BaseLagrangian, QuadraticLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.lagrangians.metric import DirectionalMetric, size_of

PROBES = 500  # points at which to look for the lowest potential; it only sets an energy scale
CHOICE = 4  # times as many Euclidean neighbours, among which a metric picks its own


class Slowness(ABC):
    """Its methods give logarithms, which are NaN where the Lagrangian is undefined."""

    @abstractmethod
    def at(self, points: Array) -> Array:
        """A typical value at each point, whatever the direction."""

    @abstractmethod
    def along(
        self, tail: Array, head: Array, at_ends: tuple[Array, Array], inside: Array, owner: Indices
    ) -> tuple[Array, Array, Array]:
        """In the direction of segments: at their tails, at the points `inside`, at their heads.

        `at_ends` is what `at` gives for the tails and heads; `owner` is each inner point's segment.
        """

    def nearest(self, waypoints: Nearest, points: Array, count: int) -> Indices:
        """For each point, this many of its nearest waypoints, the nearest first."""
        return waypoints.query(points, count)[1]


class Isotropic(Slowness):
    """A density's, which is the same in all directions."""

    def __init__(self, L: DensityLagrangian) -> None:
        self._L = L

    def at(self, points: Array) -> Array:
        return self._L._log_slowness(self._L._log_density(points))

    def along(
        self, tail: Array, head: Array, at_ends: tuple[Array, Array], inside: Array, owner: Indices
    ) -> tuple[Array, Array, Array]:
        return at_ends[0], self.at(inside), at_ends[1]


class Directional(Slowness):
    """A metric's. The diagonal stands for all directions."""

    def __init__(self, L: BaseLagrangian) -> None:
        self._L = L

    def at(self, points: Array) -> Array:
        return self._towards(np.full(points.shape, 1 / math.sqrt(self._L.dim)), points)

    def along(
        self, tail: Array, head: Array, at_ends: tuple[Array, Array], inside: Array, owner: Indices
    ) -> tuple[Array, Array, Array]:
        norm = np.linalg.norm(head - tail, axis=1, keepdims=True)
        unit = np.where(norm > 0, (head - tail) / norm, 1)
        return (
            self._towards(unit, tail),
            self._towards(unit[owner], inside),
            self._towards(unit, head),
        )

    def _towards(self, direction: Array, points: Array) -> Array:
        return np.log(self._L._integrand(direction, points))


class Shaped(Slowness):
    """A metric's that depends strongly on direction, as a size times a shape.

    The size is the geometric mean over all directions. The shape is read in the middle of a
    segment alone, where the segment is parallel to the geodesic between its ends.
    """

    def __init__(self, L: DirectionalMetric) -> None:
        self._metric = L._metric

    def at(self, points: Array) -> Array:
        return np.log(size_of(2 * self._metric(points)))

    def along(
        self, tail: Array, head: Array, at_ends: tuple[Array, Array], inside: Array, owner: Indices
    ) -> tuple[Array, Array, Array]:
        G = np.array([self._metric(place) for place in (tail, (tail + head) / 2, head)])
        norm, scale = np.linalg.norm(head - tail, axis=1), np.trace(G, axis1=2, axis2=3)
        # Where the shape turns abruptly, the middle may be cheap by chance. Simpson's rule tells.
        turn = np.diff(G / scale[..., None, None], 2, axis=0)[0] / 6
        surcharge = np.linalg.norm(turn, axis=(1, 2)) * np.sqrt(scale[1]) / size_of(G[1])
        shape = np.log(np.where(norm > 0, _shaped_lengths(G[1], head - tail) / norm + surcharge, 1))
        return at_ends[0] + shape, self.at(inside) + shape[owner], at_ends[1] + shape

    def nearest(self, waypoints: Nearest, points: Array, count: int) -> Indices:
        """By the metric's shape, so that they reach further where the going is cheap."""
        near = super().nearest(waypoints, points, min(CHOICE * count, len(waypoints.points)))
        spans = waypoints.points[near] - points[:, None]
        G = self._metric((points[:, None] + spans / 2).reshape(-1, points.shape[1]))
        lengths = _shaped_lengths(G, spans.reshape(-1, points.shape[1]))
        order = np.argsort(lengths.reshape(near.shape), axis=1, kind="stable")
        return np.take_along_axis(near, order[:, :count], axis=1)


def _shaped_lengths(G: Array, spans: Array) -> Array:
    return np.sqrt(np.einsum("na,na->n", np.einsum("nab,nb->na", G, spans), spans)) / size_of(G)


class Maupertuis(Directional):
    """A general Lagrangian's: at a fixed energy, its paths are geodesics of sqrt(T (E - V))."""

    def __init__(self, L: BaseLagrangian, speed: float, probes: Array) -> None:
        super().__init__(L)
        rest = L._integrand(np.zeros_like(probes), probes)
        self._speed, self._lowest_rest = speed, float(np.nanmin(rest, initial=np.inf))

    def _towards(self, direction: Array, points: Array) -> Array:
        L, push = self._L, self._speed * direction
        rest = L._integrand(0 * push, points)
        kinetic = (L._integrand(push, points) + L._integrand(-push, points)) / 2 - rest
        return np.log(kinetic * (kinetic + np.maximum(rest - self._lowest_rest, 0))) / 2


def slowness_of(L: BaseLagrangian, centre: Array, half: float, guide: Array) -> Slowness:
    """For paths in the cube of this `centre` and `half` side, or near the `guide` points."""
    if isinstance(L, DensityLagrangian):
        return Isotropic(L)
    if isinstance(L, DirectionalMetric):
        return Shaped(L)
    if isinstance(L, QuadraticLagrangian):
        return Directional(L)
    return Maupertuis(L, half, np.vstack([centre + half * (2 * lattice(PROBES, L.dim) - 1), guide]))
