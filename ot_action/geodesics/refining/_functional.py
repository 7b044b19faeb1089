"""What is minimised along a path: an action, or the length that stands for one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from ot_action._arrays import Array, Indices
from ot_action._compiled import static_dim
from ot_action.geodesics._paths import CHECK_DEGREE, Paths, States
from ot_action.geodesics.refining._general import CrossSystem, FreeSystem, PacedSystem
from ot_action.geodesics.refining._iterate import Iterate
from ot_action.geodesics.refining._krylov import KrylovSystem
from ot_action.geodesics.refining._planar import PlanarSystem
from ot_action.geodesics.refining._shape import check_shapes, limit_steps
from ot_action.geodesics.refining._system import System
from ot_action.lagrangians.base import BaseLagrangian, QuadraticLagrangian
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.lagrangians.metric import DirectionalMetric, size_of

MAX_BANDED_DIM = 8  # beyond it, a density's banded system costs more than conjugate gradients
JET_WORK, BAND_WORK, KRYLOV_WORK = 200, 3, 200  # of a node, times d^2, d^3 and d, in kernel terms
FUNCTION_WORK = 4000  # times d^2, for the differences of a function along all its routes
CANCELLATION = 1e-3  # an action may be zero, and no error is small beside that
RUNAWAY = 1e10  # an action this many times below the size of its start is taken as unbounded
SHAPE_SLACK, TIGHTEST_SHAPE = 5, 1e-8  # a piece's own tolerance is for looks, so it is looser


class Functional(ABC):
    """The integral of a Lagrangian's integrand. Its *value* on a path gives the cost."""

    power: int  # the cost is the value to this power, divided by it
    lower_bound: float  # of the value
    cancellation: float  # a value under this share of its magnitude is judged against that share
    allows_shortcuts: bool  # whether a stretch can be cut out of a path without retiming the rest
    starts_from_strings = False  # whether its routes are smooth already, and must be kept to
    runs_heats = False  # whether its routes come unranked
    is_easily_fooled = False  # whether wiggles can cost less than the errors of quadrature save

    def __init__(self, L: BaseLagrangian, system: Callable[[Paths, States], System]) -> None:
        self.L, self.system = L, system  # which gives the derivatives at trial states
        self.node_work = JET_WORK * L.dim**2 + BAND_WORK * L.dim**3

    def cost(self, value: Array) -> Array:
        return value**self.power / self.power

    def fine_values(self, paths: Paths) -> Array:
        """Of each piece, by the rule of the check."""
        fine = paths.at_degree(paths.steady(), CHECK_DEGREE)
        integrand = self.L._integrand(*fine.states().rows()[:2]).reshape(fine.nodes.shape[:2])
        return fine.duration * (integrand @ fine.rule.weights)

    @abstractmethod
    def measure(self, system: System, rows: Indices, state: Iterate, idle_share: float) -> None:
        """Complete the `state` of the paths `rows`, which have just moved to the trial."""

    @abstractmethod
    def limit_steps(self, system: System, rows: Indices, state: Iterate) -> None:
        """Write the `fraction` of their new steps that the paths `rows` try first."""

    @abstractmethod
    def shape_tol(self, tol: float) -> float:
        """The error allowed in each piece, relative to its own magnitude."""

    @abstractmethod
    def extent(self, paths: Paths, state: Iterate) -> Array:
        """Each piece's value over the mean of its profile: a Euclidean length, or a duration."""

    @abstractmethod
    def runaway_level(self, paths: Paths) -> Array | float:
        """A value that shows a descent from `paths` to be unbounded."""

    @abstractmethod
    def mesh_rate(self, paths: Paths) -> Array:
        """At each node, the rate of the quantity in which a new mesh is to be even."""

    @abstractmethod
    def time_rate(self, paths: Paths) -> Array:
        """At each node, a multiple of the rate of the action's clock."""

    @abstractmethod
    def endpoint_gradients(self, paths: Paths, time_rate: Array) -> tuple[Array, Array]:
        """The exact derivatives of the discrete cost in the two ends."""

    def _at_end(self, paths: Paths, node: int) -> tuple[Array, Array, Array]:
        """At node 0 or -1 of each path: the derivative of the value, velocity and momentum."""
        pieces = paths.first[1:] - 1 if node else paths.first[:-1]
        first, duration = np.arange(len(pieces) + 1), paths.duration[pieces]
        states = Paths(paths.start, first, paths.nodes.take(pieces, axis=0), duration).states()
        fv, fw = (part.reshape(states.v.shape) for part in self.L._slopes(*states.rows())[1:])
        weights, derivative = paths.rule.weights, paths.rule.derivative
        gradient = np.einsum("r,nra->na", weights * derivative[:, node], fv)
        gradient += weights[node] * duration[:, None] * fw[:, node]
        return gradient, states.v[:, node], fv[:, node]


class Action(Functional):
    """The action itself, in its own time."""

    power, lower_bound, cancellation, allows_shortcuts = 1, -np.inf, CANCELLATION, False
    runs_heats = True

    def __init__(self, L: BaseLagrangian) -> None:
        super().__init__(L, partial(FreeSystem, L))
        self.node_work += FUNCTION_WORK * L.dim**2

    def measure(self, system: System, rows: Indices, state: Iterate, idle_share: float) -> None:
        assert isinstance(system, FreeSystem)
        paths, (pieces, in_trial) = system.paths, system.pieces_of(rows)[1:]
        state.profile[pieces] = system.integrand[in_trial]
        state.magnitude[pieces] = _mean_magnitude(system)[in_trial] * paths.duration[pieces]

    def limit_steps(self, system: System, rows: Indices, state: Iterate) -> None:
        state.fraction[rows] = 1

    def shape_tol(self, tol: float) -> float:
        return np.inf

    def extent(self, paths: Paths, state: Iterate) -> Array:
        return paths.duration

    def runaway_level(self, paths: Paths) -> Array:
        v, w, _ = paths.states().rows()
        at_rest = self.L._integrand(np.zeros_like(v), w)
        sizes = np.fmax(np.abs(at_rest), np.abs(self.L._integrand(v, w) - at_rest))
        magnitude = paths.total(sizes.reshape(len(paths.nodes), -1).mean(axis=1) * paths.duration)
        return -RUNAWAY * np.where(magnitude > 0, magnitude, 1.0)

    def mesh_rate(self, paths: Paths) -> Array:
        return paths.steady()

    def time_rate(self, paths: Paths) -> Array:
        return paths.steady()

    def endpoint_gradients(self, paths: Paths, time_rate: Array) -> tuple[Array, Array]:
        return self._at_end(paths, 0)[0], self._at_end(paths, -1)[0]


def _mean_magnitude(system: FreeSystem) -> Array:
    """Over each piece of the trial, of the integrand or its kinetic part, whichever is larger."""
    kinetic = np.einsum("na,na->n", system.states.rows()[0], system.jet.v) / 2
    larger = np.maximum(np.abs(system.jet.f), np.abs(kinetic))
    return larger.reshape(system.integrand.shape) @ system.paths.rule.weights


class Length(Functional):
    """The length that a quadratic Lagrangian defines.

    It does not depend on the clock, so the nodes can be spread evenly along the curve.
    """

    power, lower_bound, cancellation, allows_shortcuts = 2, 0.0, 1.0, True

    def measure(self, system: System, rows: Indices, state: Iterate, idle_share: float) -> None:
        check_shapes(
            system.paths.first,
            rows,
            system.states.slot,
            system.integrand,
            system.states.speed,
            idle_share,
            state,
        )

    def limit_steps(self, system: System, rows: Indices, state: Iterate) -> None:
        paths, states = system.paths, system.states
        mesh = static_dim(self.L.dim), paths.first, paths.duration, paths.rule.derivative
        limit_steps(*mesh, rows, states.slot, states.v, states.speed, state.step, state.fraction)

    def shape_tol(self, tol: float) -> float:
        return SHAPE_SLACK * max(tol, TIGHTEST_SHAPE)

    def extent(self, paths: Paths, state: Iterate) -> Array:
        return state.value / (state.profile @ paths.rule.weights)

    def runaway_level(self, paths: Paths) -> float:
        return -np.inf

    def mesh_rate(self, paths: Paths) -> Array:
        return paths.speeds()

    def time_rate(self, paths: Paths) -> Array:
        integrand = np.nan_to_num(self.L._integrand(*paths.states().rows()[:2]))
        return paths.duration[:, None] * integrand.reshape(paths.nodes.shape[:2])

    def endpoint_gradients(self, paths: Paths, time_rate: Array) -> tuple[Array, Array]:
        length, gradients = paths.total(time_rate @ paths.rule.weights)[:, None], []
        for node, sign in ((0, -1), (-1, 1)):
            gradient, v, momentum = self._at_end(paths, node)
            # No node slides along the path, so that component comes from the momentum.
            along = v / np.linalg.norm(v, axis=1, keepdims=True)
            gradient += np.einsum("na,na->n", sign * momentum - gradient, along)[:, None] * along
            gradients.append(np.where(length > 0, length * gradient, 0))
        return gradients[0], gradients[1]


class IterativeLength(Length):
    """For a density in many dimensions."""

    def __init__(self, L: DensityLagrangian) -> None:
        super().__init__(L, partial(KrylovSystem, L))
        self.node_work = KRYLOV_WORK * L.dim


class DirectionalLength(Length):
    """For a metric under which Euclidean angles and speeds mean little.

    A smooth path may look like a hairpin there, so its nodes are not spread by Euclidean length.
    """

    L: DirectionalMetric
    allows_shortcuts, starts_from_strings, is_easily_fooled = False, True, True

    def measure(self, system: System, rows: Indices, state: Iterate, idle_share: float) -> None:
        pieces, in_trial = system.pieces_of(rows)[1:]
        state.profile[pieces] = system.integrand[in_trial]
        state.magnitude[pieces] = state.value[pieces]

    def limit_steps(self, system: System, rows: Indices, state: Iterate) -> None:
        speed = system.states.speed
        speed[:] = speed.max(axis=1, keepdims=True)  # or the tip of a hairpin could hardly move
        super().limit_steps(system, rows, state)

    def mesh_rate(self, paths: Paths) -> Array:
        """The speed under the sum of the Euclidean metric and this one's shape."""
        v, w, _ = paths.states().rows()
        G = self.L._metric(w)
        blend = np.nan_to_num(G / size_of(G)[:, None, None] ** 2) + np.eye(self.L.dim)
        rate = np.sqrt(np.einsum("na,nab,nb->n", v, blend, v))
        return paths.duration[:, None] * rate.reshape(paths.nodes.shape[:2])


def functional_for(L: BaseLagrangian) -> Functional:
    if isinstance(L, DensityLagrangian) and L.dim == 2:
        return Length(L, partial(PlanarSystem, L))
    if isinstance(L, DensityLagrangian) and L.dim > MAX_BANDED_DIM:
        return IterativeLength(L)
    if isinstance(L, DirectionalMetric):
        return DirectionalLength(L, partial(PacedSystem, L))
    if isinstance(L, QuadraticLagrangian):
        return Length(L, partial(CrossSystem, L))
    return Action(L)
