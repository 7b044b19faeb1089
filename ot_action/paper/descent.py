"""Section 2.2 of Wang and Tabak: the discrete action of one path, and descent on it.

A *series* ``(..., order + 1, d)`` has the rows w_0, w_1 - w_0, a_2, ..., a_N, so that the path
w(s) = w_0 + s (w_1 - w_0) + sum a_k phi_k(s) is one matrix product away. A *clock* is dt/ds at the
nodes; the paper's is 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ot_action._core.arrays import Array, frozen
from ot_action._core.progress import warn
from ot_action._inputs.points import as_clouds
from ot_action._inputs.values import as_count, as_floats, as_number, as_times
from ot_action.basis import chebyshev_basis, gauss_legendre
from ot_action.lagrangians.base import BaseLagrangian, check_lagrangian

__all__ = ["Descent", "action_gradient", "discrete_action", "gradient_descent"]

ORDER, NODES = 10, 50  # the paper's
UNIT_CLOCK = frozen([1])

_DIVERGED = 1e150  # a coordinate beyond this would overflow in the kinetic energy
_NUDGE = 1e-6  # of the path's length, for differences of the gradient


def design(order: int, s: Array) -> tuple[Array, Array]:
    """The matrices that take a series to its positions and velocities at `s`."""
    phi, dphi = chebyshev_basis(order, s)
    one = np.ones_like(s)
    return np.column_stack([one, s, phi]), np.column_stack([0 * one, one, dphi])


class Quadrature(NamedTuple):
    place: Array  # (nodes, order + 1), from `design`
    pace: Array
    weights: Array

    def states(self, series: Array, clock: Array = UNIT_CLOCK) -> tuple[Array, Array]:
        """Velocities and positions at the nodes."""
        return self.pace @ series / clock[..., None], self.place @ series

    def action(self, L: BaseLagrangian, series: Array, clock: Array = UNIT_CLOCK) -> Array:
        return (clock * L(*self.states(series, clock))) @ self.weights

    def gradient(self, momentum: Array, force: Array, clock: Array = UNIT_CLOCK) -> Array:
        """Of the action in the series, given the gradient of L at the `states`."""
        q = self.weights[:, None]
        return self.pace.T @ (q * momentum) + self.place.T @ (q * clock[..., None] * force)


@cache
def quadrature(order: int, n_nodes: int, *, with_ends: bool = False) -> Quadrature:
    """Gauss-Legendre's; `with_ends`, followed by s = 0 and 1 at no weight."""
    nodes, weights = gauss_legendre(n_nodes)
    if with_ends:
        nodes, weights = np.append(nodes, [0, 1]), np.append(weights, [0, 0])
    return Quadrature(*map(frozen, (*design(order, nodes), weights)))


def discrete_action(
    L: BaseLagrangian, x: ArrayLike, y: ArrayLike, coefficients: ArrayLike, *, n_nodes: int = 50
) -> float:
    r"""The action of one Chebyshev path, by Gauss-Legendre quadrature.

    .. math:: S = \sum_{r=1}^M q_r L(\dot w(t_r), w(t_r)), \qquad
              w(t) = (1 - t) x + t y + \sum_{k=2}^N a_k \phi_k(t).

    Parameters
    ----------
    L : DensityLagrangian, MetricLagrangian or Lagrangian
    x, y : array_like, shape (d,)
        The ends of the path.
    coefficients : array_like, shape (N - 1, d)
        Row ``k - 2`` is :math:`a_k`.
    n_nodes : int
        The number of nodes :math:`M`.

    Returns
    -------
    float
        NaN if a node lies outside the domain of `L`.
    """
    state = np.vstack([*one_pair(L, x, y), _as_coefficients(coefficients, "coefficients", L.dim)])
    return _action(L, state, as_count(n_nodes, "n_nodes"))


def action_gradient(
    L: BaseLagrangian, x: ArrayLike, y: ArrayLike, coefficients: ArrayLike, *, n_nodes: int = 50
) -> tuple[Array, Array, Array]:
    """The exact derivatives of `discrete_action`, whether or not the path is stationary.

    Parameters
    ----------
    L, x, y, coefficients, n_nodes
        As in `discrete_action`.

    Returns
    -------
    grad_x, grad_y : ndarray, shape (d,)
        On a stationary path these approach minus the first momentum, and the last momentum, as
        the order grows. `gradient_descent` uses the momenta in their place, as the paper does.
    grad_coefficients : ndarray, shape (N - 1, d)
    """
    state = np.vstack([*one_pair(L, x, y), _as_coefficients(coefficients, "coefficients", L.dim)])
    gradient, _ = _gradients(L, state, quadrature(len(state) - 1, as_count(n_nodes, "n_nodes")))
    return gradient[0], gradient[1], gradient[2:]


@dataclass(frozen=True, eq=False, repr=False)
class Descent:
    """One Chebyshev path, as returned by `gradient_descent`.

    Attributes
    ----------
    cost : float
        The discrete action, without the penalty.
    start : ndarray, shape (d,)
        A soft endpoint: it misses its target by its momentum over twice the penalty.
    end : ndarray, shape (d,)
        The other one.
    coefficients : ndarray, shape (order - 1, d)
    step : float
        The step size used.
    residuals : ndarray
        Size of the gradient relative to that of the end momenta, at the start and after each step.
    converged : bool
        Whether the last residual is within the tolerance. That makes the path stationary among
        those of its order; it does not make the order sufficient, or the route the best.
    """

    cost: float
    start: Array
    end: Array
    coefficients: Array
    step: float
    residuals: Array
    converged: bool

    def path(self, t: ArrayLike) -> Array:
        """Points at the times `t` in [0, 1], of shape ``(len(t), d)``, or ``(d,)`` for a scalar."""
        return along(as_series(np.vstack([self.start, self.end, self.coefficients])), t)

    def __repr__(self) -> str:
        steps = len(self.residuals) - 1
        return f"Descent(cost={self.cost:.7g}, {steps} steps, converged={self.converged})"


def gradient_descent(
    L: BaseLagrangian,
    x: ArrayLike,
    y: ArrayLike,
    *,
    order: int = 10,
    n_nodes: int = 50,
    penalty: float = 1e5,
    step: float | None = None,
    initial: ArrayLike | None = None,
    tol: float = 1e-4,
    max_iter: int = 100_000,
) -> Descent:
    r"""Wang and Tabak's gradient descent on one path with soft endpoints.

    .. math:: J = S + \lambda (\|w_0 - x\|^2 + \|w_1 - y\|^2)

    Every step moves the endpoints and the coefficients together, with one step size. The
    gradients of :math:`S` in the endpoints are taken to be the momenta. The first three options
    default to the values of the paper's Figure 1. For an answer, rather than for the method, use
    `~ot_action.geodesic`.

    Parameters
    ----------
    L : DensityLagrangian, MetricLagrangian or Lagrangian
    x, y : array_like, shape (d,)
    order : int
        The highest degree :math:`N`.
    n_nodes : int
        The number of quadrature nodes :math:`M`, at least `order`.
    penalty : float
        The weight :math:`\lambda`, in units of cost per squared length.
    step : float, optional
        The step size :math:`\eta`, which the paper leaves open. It must be under ``1 / penalty``.
        By default, the reciprocal of the largest curvature of :math:`J` at the start.
    initial : array_like, shape (order - 1, d), optional
        Coefficients to start from. The straight line by default.
    tol : float
        Stop when the gradient is this fraction of the momenta at the ends.
    max_iter : int
        The most steps to take.

    Returns
    -------
    Descent

    Warns
    -----
    ConvergenceWarning
        If the steps run out, or diverge.

    Examples
    --------
    >>> from ot_action.paper.descent import gradient_descent
    >>> L = ota.DensityLagrangian(ota.Gaussian([0, 0], 1))
    >>> result = gradient_descent(L, [1, 0], [0, 1], penalty=1e3)
    >>> print(f"{result.cost:.1f}", result.converged)  # soft ends save a little of the true 8.63
    8.5 True
    """
    ends = np.array(one_pair(L, x, y))
    order = as_count(order, "order", least=2)
    n_nodes = as_count(n_nodes, "n_nodes", least=order)  # or a velocity can vanish at every node
    penalty, tol = as_number(penalty, "penalty"), as_number(tol, "tol")
    max_iter = as_count(max_iter, "max_iter")
    a = _as_coefficients(
        np.zeros((order - 1, L.dim)) if initial is None else initial, "initial", L.dim
    )
    if len(a) != order - 1:
        raise ValueError(
            f"initial has {len(a)} rows, but order {order} needs {order - 1}; "
            "pass one row for each degree from 2 to the order."
        )

    def slope(state: Array) -> tuple[Array, float]:
        """The paper's gradient of J, and its size relative to the momenta."""
        gradient, momentum = _gradients(L, state, quadrature(order, n_nodes, with_ends=True))
        momenta = momentum[-2:]
        gradient[0] = -momenta[0] + 2 * penalty * (state[0] - ends[0])
        gradient[1] = momenta[1] + 2 * penalty * (state[1] - ends[1])
        size = np.abs(gradient).max()
        return gradient, size and size / np.abs(momenta).max()

    state = np.vstack([ends, a])
    with np.errstate(all="ignore"):  # overflow is caught below, and reported in words
        gradient, residual = slope(state)
        if not np.isfinite(gradient).all():
            raise ValueError(
                "L is undefined or overflows on the starting path from x to y; pass initial "
                "coefficients that keep the path where L is finite."
            )
        step = _safe_step(slope, state) if step is None else as_number(step, "step")
        residuals, diverged = [residual], False
        while residual > tol and len(residuals) <= max_iter:
            if is_near := np.abs(trial := state - step * gradient).max() < _DIVERGED:
                gradient, residual = slope(trial)
            if diverged := not (is_near and np.isfinite(gradient).all()):
                break
            state = trial
            residuals.append(residual)
        cost = _action(L, state, n_nodes)

    converged = bool(residuals[-1] <= tol)
    if diverged:
        warn(
            f"gradient_descent diverged or left the domain of L after {len(residuals) - 1} "
            f"steps of size {step:.3g}; pass a smaller step, or use geodesic."
        )
    elif not converged:
        warn(
            f"gradient_descent took max_iter={max_iter} steps of size {step:.3g}, and its "
            f"residual is {residuals[-1]:.2g}, over tol={tol:g}; raise max_iter, pass initial "
            "coefficients nearer the answer, or use geodesic."
        )
    return Descent(cost, state[0], state[1], state[2:], step, np.array(residuals), converged)


def as_series(state: Array) -> Array:
    """A state has the paper's unknowns as rows: w_0, w_1, a_2, ..., a_N."""
    series = state.copy()
    series[..., 1, :] -= state[..., 0, :]
    return series


def along(series: Array, t: ArrayLike) -> Array:
    """The points at the times `t`."""
    times = as_times(t)
    points = design(series.shape[-2] - 1, times.ravel())[0] @ series
    return points.reshape(*series.shape[:-2], *times.shape, series.shape[-1])


def _action(L: BaseLagrangian, state: Array, n_nodes: int) -> float:
    return float(quadrature(len(state) - 1, n_nodes).action(L, as_series(state)))


def _gradients(L: BaseLagrangian, state: Array, rule: Quadrature) -> tuple[Array, Array]:
    """The gradient of the discrete action in the state, and the momentum at each node."""
    momentum, force = L.gradient(*rule.states(as_series(state)))
    gradient = rule.gradient(momentum, force)
    gradient[0] -= gradient[1]
    return gradient, momentum


def _safe_step(slope: Callable[[Array], tuple[Array, float]], state: Array) -> float:
    """Half the largest stable step, from the Jacobian of the gradient."""
    nudge = _NUDGE * (np.abs(state[1] - state[0]).max() or 1.0)
    here, _ = slope(state)
    moves = nudge * np.eye(state.size).reshape(-1, *state.shape)
    jacobian = np.array([(slope(state + move)[0] - here).ravel() for move in moves]) / nudge
    if not np.isfinite(jacobian).all():
        raise ValueError("step cannot be chosen, as L is not finite near the start; pass a step.")
    return float(1 / np.linalg.norm(jacobian, 2))


def one_pair(L: BaseLagrangian, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    check_lagrangian(L)
    clouds, pair = as_clouds({"x": x, "y": y}, L.dim, L._columns, shown=True), []
    for name, (points, _, _) in zip("xy", clouds, strict=True):
        if len(points) > 1:
            raise ValueError(
                f"{name} has {len(points)} points; pass one, or use geodesic for many pairs."
            )
        with np.errstate(all="ignore"):
            if not np.isfinite(L(np.eye(L.dim), points)).all():
                raise ValueError(f"L is undefined or overflows at {name}; move it into the domain.")
        pair.append(points[0])
    return pair[0], pair[1]


def _as_coefficients(value: ArrayLike, name: str, dim: int) -> Array:
    a = as_floats(value, name)
    if a.ndim != 2 or a.shape[1] != dim or len(a) == 0:
        raise ValueError(
            f"{name} has shape {a.shape}; pass one row for each degree from 2 up, shape "
            f"(order - 1, {dim})."
        )
    return a
