"""Settings: single numbers, counts, choices and limits."""

import numbers
from typing import Any, get_args

import numpy as np

from ot_action._arrays import Array
from ot_action._inputs.containers import as_floats

MAX_MEMORY = 4e9  # bytes that a laptop can spare
TIME_SLACK = 1e-12  # so that a time computed as 0 or 1 passes


def as_number(value: Any, name: str, *, allow_zero: bool = False) -> float:
    """A positive number."""
    number = as_floats(value, name)
    if number.ndim:
        raise TypeError(f"{name} must be a single number, not an array of shape {number.shape}.")
    if number < 0 or (number == 0 and not allow_zero):
        wanted = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} is {number:g}; it must be {wanted}.")
    return float(number)


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} is {value}; it must be at least {least}.")
    return int(value)


def as_tolerance(value: Any) -> float:
    tol = as_number(value, "tol")
    if tol >= 1:
        raise ValueError(f"tol is {tol:g}; it is a fraction of the cost, so pass less than 1.")
    return tol


def as_times(t: Any) -> Array:
    """Fractions of the way along a path."""
    times = as_floats(t, "t")
    if (np.abs(times - 0.5) > 0.5 + TIME_SLACK).any():
        raise ValueError("t has values outside [0, 1]; a path runs from t = 0 to t = 1.")
    return times


def check_choice(value: object, name: str, choices: Any) -> None:
    """`choices` is a `Literal` type of strings."""
    allowed = get_args(choices)
    if not (isinstance(value, str) and value in allowed):
        raise ValueError(f"{name} is {value!r}; pass {' or '.join(map(repr, allowed))}.")


class Default(int):
    """A default value, which can be told from the same number passed on purpose."""


def iteration_limit(max_iter: Any, alias: str, aliased: Any) -> tuple[int, str]:
    """The limit, passed as `max_iter` or under its `alias`, and the name that the caller used."""
    if isinstance(aliased, Default):
        return as_count(max_iter, "max_iter"), "max_iter"
    if not isinstance(max_iter, Default):
        raise TypeError(f"{alias} is another name for max_iter; pass only one of them.")
    return as_count(aliased, alias), alias


def check_memory(needed: float, max_memory: float, what: str) -> None:
    limit = max_memory if max_memory == np.inf else as_number(max_memory, "max_memory")
    if needed > limit:
        raise ValueError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, over the limit of "
            f"{limit / 1e9:.3g} GB; use fewer points, or raise max_memory (in bytes)."
        )
