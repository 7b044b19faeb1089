"""Calling a user's function safely on batches, and differentiating it."""

import threading
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from ot_action._core.arrays import Array

STEP = 1e-4  # of a scale: the fourth root of rounding, which suits second differences
DEFAULT_SCALE = 0.05  # where no path gives one; it suits features of about unit size
LEAST_STEP = 256  # spacings of float64, so that a step still has digits of its own
SMALLEST_STEP = 1e-150  # whose square float64 can still hold
_DOMAIN_ERRORS = (ValueError, ArithmeticError)

# A user's function need not be thread-safe, and may share its state with any other of theirs.
_ONE_AT_A_TIME = threading.RLock()
_this_thread = threading.local()


def is_in_user_function() -> bool:
    """Whether this thread holds the lock that all users' functions share."""
    return getattr(_this_thread, "is_in_user_function", False)


class UserFunction:
    """A function of ``(n, d)`` arrays that gives NaN wherever it is undefined.

    `verify` must see it first: that tells a function that cannot take a batch, and is then
    called point by point, from one that raises because a point is outside its domain.
    """

    _nudge = 1e-3  # relative; it makes equal points differ, so that a mix-up of rows shows
    _same, _same_near_zero = 1e-9, 1e-12  # relative gaps that a different order of summing may open

    def __init__(self, function: Callable[..., Any], name: str, shape: tuple[int, ...]) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
        self.function, self.name, self.shape = function, name, shape
        self.takes_batches: bool | None = None

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)  # plain pickle refuses lambdas

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def __call__(self, *arguments: Array) -> Array:
        is_nested = is_in_user_function()
        with _ONE_AT_A_TIME, np.errstate(all="ignore"):
            try:
                _this_thread.is_in_user_function = True
                if self.takes_batches is None:
                    self.verify(*arguments)
                if self.takes_batches:
                    return self._on_batch(arguments)
                return self._on_each(arguments)
            finally:
                _this_thread.is_in_user_function = is_nested

    def verify(self, *arguments: Array) -> None:
        """Compare one call on a batch with one call per point."""
        n, dim = arguments[0].shape
        # A batch size that no other axis has, so that a wrong axis cannot pass.
        rows = np.linspace(0, n - 1, dim + 3).round().astype(int)
        nudge = 1 + self._nudge * np.sin(np.arange(len(rows) * dim)).reshape(-1, dim)
        probes = [argument[rows] * nudge + self._nudge * (nudge - 1) for argument in arguments]
        inside = [argument[rows] for argument in arguments]
        for trial in (probes, inside):
            try:
                together = self._checked(trial, (len(rows),))
            except Exception:
                together = None
            try:
                apart = self._on_each(trial)
            except (TypeError, IndexError):
                if together is None:
                    raise
                apart = np.full_like(together, np.nan)
            if together is not None and np.isnan(apart).all():  # written for batches only
                apart = np.concatenate(
                    [self._on_batch([a[[k]] for a in trial]) for k in range(len(rows))]
                )
            if np.isfinite(apart).all():
                break
        if together is None and np.isnan(apart).all():
            try:
                self._checked([a[0] for a in inside], ())
            except _DOMAIN_ERRORS as error:
                raise ValueError(
                    f"{self.name} raised {error!r} at every point tried, such as row 0; correct "
                    "it, or move the points into its domain."
                ) from error
        size = np.abs(apart[np.isfinite(apart)]).max(initial=0)
        self.takes_batches = together is not None and np.allclose(
            together, apart, rtol=self._same, atol=self._same_near_zero * size, equal_nan=True
        )

    def _checked(self, arguments: Any, leading: tuple[int, ...]) -> Array:
        # Copies both ways, as either side may write to what it is handed.
        result = self.function(*(a.copy() for a in arguments))
        if isinstance(result, np.ma.MaskedArray):
            result = np.ma.filled(result.astype(float), np.nan)
        result = np.array(result, dtype=float, order="C")
        wanted = leading + self.shape
        if result.shape != wanted and not result.size == np.prod(wanted) == 1:
            raise TypeError(
                f"{self.name} returned shape {result.shape} for points of shape "
                f"{arguments[0].shape}; it must return shape {wanted}."
            )
        return result.reshape(wanted)

    def _on_batch(self, arguments: Any) -> Array:
        n = len(arguments[0])
        try:
            return self._checked(arguments, (n,))
        except _DOMAIN_ERRORS:
            if n <= 1:
                return np.full((n, *self.shape), np.nan)
        halves = slice(n // 2), slice(n // 2, n)
        return np.concatenate([self._on_batch([a[half] for a in arguments]) for half in halves])

    def _on_each(self, arguments: Any) -> Array:
        result = np.full((len(arguments[0]), *self.shape), np.nan)
        for row, point in enumerate(zip(*arguments, strict=True)):
            try:
                result[row] = self._checked(point, ())
            except _DOMAIN_ERRORS:
                continue
        return result


def difference_steps(points: Array, scale: Array | None) -> Array:
    """Steps for `differences`: a small part of `scale`, and exact in floating point."""
    least = np.maximum(LEAST_STEP * np.spacing(np.abs(points)), SMALLEST_STEP)
    return (points + np.maximum(STEP * (DEFAULT_SCALE if scale is None else scale), least)) - points


@np.errstate(all="ignore")
def differences(
    function: Callable[..., Array], order: int, points: list[Array], scales: list[Array | None]
) -> tuple[Array, ...]:
    """The value, and differences up to `order` 1 or 2, in the coordinates of all its arguments.

    The directions are on the last axes.
    """
    value, dim = function(*points), points[0].shape[1]
    steps = np.vstack([difference_steps(*each).T for each in zip(points, scales, strict=True)])

    def moved(*axes: int, sign: int = 1) -> Array:
        shifted = np.array(points)
        for axis in axes:
            shifted[axis // dim, :, axis % dim] += sign * steps[axis]
        return function(*shifted)

    h, count = steps.reshape(*steps.shape, *[1] * (value.ndim - 1)), len(steps)
    up, down = (np.array([moved(i, sign=sign) for i in range(count)]) for sign in (1, -1))
    slope = np.ascontiguousarray(np.moveaxis((up - down) / (2 * h), 0, -1))
    if order == 1:
        return value, slope
    curvature = np.empty((count, count, *value.shape))
    for i in range(count):
        curvature[i, i] = (up[i] + down[i] - 2 * value) / h[i] ** 2
        for j in range(i):  # one-sided: Newton's method needs only a few digits of these
            mixed = ((moved(i, j) - up[i]) - (up[j] - value)) / (h[i] * h[j])
            curvature[i, j] = curvature[j, i] = mixed
    return value, slope, np.ascontiguousarray(np.moveaxis(curvature, (0, 1), (-2, -1)))
