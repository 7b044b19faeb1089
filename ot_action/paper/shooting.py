"""Section 2.3 of Wang and Tabak: single shooting on the Euler-Lagrange equation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import DOP853, DenseOutput, OdeSolution

from ot_action._core.arrays import Array
from ot_action._core.progress import warn
from ot_action._inputs.points import as_points
from ot_action._inputs.values import as_count, as_number, as_times
from ot_action.lagrangians.density import DensityLagrangian
from ot_action.paper.descent import one_pair

__all__ = ["Shot", "single_shooting"]

_RTOL = 1e-9  # of the integrator: far under the mismatch that the paper asks for
_ATOL = 1e-12  # of the speed, for coordinates that pass through zero
_NUDGE = 1e-6  # of the speed, well above the integrator's error
_MAX_STEPS = 500  # of the integrator; a wild shot can otherwise take without end
_HALVINGS, _STALE_HALVINGS = 12, 3  # of a step; a model that has aged is sooner rebuilt


@dataclass(frozen=True, eq=False, repr=False)
class Shot:
    """A solution of the Euler-Lagrange equation, as returned by `single_shooting`.

    Attributes
    ----------
    cost : float
        The action of the path, up to wherever it lands.
    velocity : ndarray, shape (d,)
        The initial velocity.
    mismatch : float
        Half the squared distance from the end of the path to the target.
    converged : bool
        Whether `mismatch` is within the tolerance. The path is then stationary, but need not be
        the cheapest.
    """

    cost: float
    velocity: Array
    mismatch: float
    converged: bool
    _start: Array
    _flight: OdeSolution

    def path(self, t: ArrayLike) -> Array:
        """Points at the times `t` in [0, 1], of shape ``(len(t), d)``, or ``(d,)`` for a scalar."""
        times, dim = as_times(t), len(self._start)
        moves = self._flight(times.ravel())[:dim].T if times.size else np.empty((0, dim))
        return self._start + moves.reshape(*times.shape, dim)

    def __repr__(self) -> str:
        summary = f"cost={self.cost:.7g}, mismatch={self.mismatch:.1e}, converged={self.converged}"
        return f"Shot({summary})"


def single_shooting(
    L: DensityLagrangian,
    x: ArrayLike,
    y: ArrayLike,
    *,
    initial: ArrayLike | None = None,
    tol: float = 1e-8,
    max_iter: int = 100,
) -> Shot:
    r"""Wang and Tabak's single shooting: adjust the initial velocity until the path hits `y`.

    .. math:: \ddot w = \alpha (g \cdot \dot w) \dot w - \tfrac\alpha2 \|\dot w\|^2 g,
              \qquad g = \nabla \log \rho(w).

    An adaptive Runge-Kutta scheme integrates the equation, and a backtracking line search without
    derivatives lowers the mismatch :math:`J = \tfrac12 \|w(1) - y\|^2`. The paper does not say
    along which line. Here it comes from Broyden's secant model of the earlier shots.

    Parameters
    ----------
    L : DensityLagrangian
    x, y : array_like, shape (d,)
    initial : array_like, shape (d,), optional
        The first velocity to try. By default ``y - x``, as in the paper.
    tol : float
        The paper's :math:`\varepsilon`. It bounds :math:`J`, so the default lets the path land
        ``1.4e-4`` from `y`, in the units of the data.
    max_iter : int
        The most integrations to spend on the search.

    Returns
    -------
    Shot
        The shot that landed nearest.

    Warns
    -----
    ConvergenceWarning
        If the shots run out, or the search stalls.

    Examples
    --------
    >>> from ot_action.paper.shooting import single_shooting
    >>> L = ota.DensityLagrangian(ota.Gaussian([0, 0], 1))
    >>> shot = single_shooting(L, [1, 0], [0, 1])
    >>> print(f"{shot.cost:.2f}", shot.converged)
    8.63 True
    """
    if not isinstance(L, DensityLagrangian):
        raise TypeError(
            f"L is a {type(L).__name__}, but single_shooting needs a DensityLagrangian; wrap a "
            "density as DensityLagrangian(density), or use geodesic for other Lagrangians."
        )
    start, target = one_pair(L, x, y)
    tol = as_number(tol, "tol")
    max_iter = as_count(max_iter, "max_iter")
    guess = target - start if initial is None else initial
    velocities = as_points(guess, "initial", L.dim, L._columns).values
    if len(velocities) > 1:
        raise ValueError(f"initial has {len(velocities)} rows; pass one velocity.")

    def miss(v: Array) -> Array:
        flight = _integrate(L, start, v)
        return np.full(L.dim, np.inf) if flight is None else flight(1.0)[: L.dim] - (target - start)

    with np.errstate(all="ignore"):  # wild shots overflow, and then count as misses
        v, gap, shots = _aim(miss, velocities[0], tol, max_iter)
        flight = _integrate(L, start, v)
    if flight is None:
        raise ValueError(
            "no shot from x could be integrated up to t = 1; pass a slower initial velocity, "
            "or use geodesic."
        )
    mismatch = float(gap @ gap / 2)
    if mismatch > tol:
        cause = f"used max_iter={max_iter}" if shots >= max_iter else "stalled"
        warn(
            f"single_shooting {cause} at a mismatch of {mismatch:.2g}, over tol={tol:g}; pass an "
            "initial velocity nearer the answer, or use geodesic."
        )
    # L is conserved along a solution, so the action is its value at the start.
    return Shot(float(L(v, start)), v, mismatch, mismatch <= tol, start, flight)


def _aim(
    miss: Callable[[Array], Array], v: Array, tol: float, max_iter: int
) -> tuple[Array, Array, int]:
    """The best velocity found, by how much it misses, and the number of shots taken."""
    gap, shots = miss(v), 1
    while not np.isfinite(gap).all() and shots < max_iter:
        v = v / 2
        gap, shots = miss(v), shots + 1
    # In flat space a change of velocity moves the landing point by just as much.
    model, fresh = np.eye(len(v)), False
    while gap @ gap / 2 > tol and shots < max_iter:
        change = -np.linalg.lstsq(model, gap)[0]
        # A nearly singular model would ask for a shot too fast to integrate.
        reach = np.linalg.norm([v, gap], axis=1).max()
        change *= np.minimum(1, reach / np.linalg.norm(change))
        for _ in range(min(_HALVINGS if fresh else _STALE_HALVINGS, max_iter - shots)):
            trial, shots = miss(v + change), shots + 1
            if trial @ trial < gap @ gap:
                model += np.outer(trial - gap - model @ change, change) / (change @ change)
                v, gap, fresh = v + change, trial, False
                break
            change /= 2
        else:
            if fresh:
                break
            if shots + len(v) >= max_iter:
                return v, gap, max_iter
            # The model has gone stale: rebuild it from one nearby shot along each axis.
            nudge = _NUDGE * (np.linalg.norm(v) or np.linalg.norm(gap))
            model = np.column_stack([miss(v + e) - gap for e in nudge * np.eye(len(v))]) / nudge
            shots, fresh = shots + len(v), True
        if not np.isfinite(model).all():
            break
    return v, gap, shots


def _integrate(L: DensityLagrangian, start: Array, velocity: Array) -> OdeSolution | None:
    """Displacement and velocity against time, or None if the path does not last until t = 1."""
    dim = L.dim

    def rates(_: float, state: Array) -> Array:
        if not np.isfinite(state).all():
            return np.full_like(state, np.nan)  # the integrator then shortens its step
        w, v = start + state[:dim], state[dim:]
        g = L._log_jet(w[None] - L._origin, 1)[1][0]
        return np.concatenate([v, L.alpha * ((g @ v) * v - (v @ v) / 2 * g)])

    atol = _ATOL * (np.linalg.norm(velocity) or 1.0)
    solver = DOP853(rates, 0, np.append(np.zeros(dim), velocity), 1, rtol=_RTOL, atol=atol)
    times, pieces = [0.0], list[DenseOutput]()
    while solver.status == "running" and len(pieces) < _MAX_STEPS:
        if solver.step() is not None:  # a message means failure
            return None
        times.append(solver.t)
        pieces.append(solver.dense_output())
    return OdeSolution(times, pieces) if solver.status == "finished" else None
