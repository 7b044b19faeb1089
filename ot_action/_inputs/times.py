"""The distinct times of a table's rows, in their true order and spacing.

A time's name may be a number, a date, a duration, a bin, or text like "day 2".
"""

import datetime as dt
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ot_action._core.arrays import Array, Indices
from ot_action._core.progress import warn
from ot_action._inputs.points import Points, as_labels
from ot_action._inputs.values import as_floats, read_numbers, row_names

SINGLE, DOUBLE = 3e-7, 2e-15  # relative: a few roundings, in either precision
# A larger gap is meant, however far from zero the clock runs: of the shortest interval for a time
# that is asked for, and of the longest between two that were observed.
ASKED, OBSERVED = 1e-3, 1e-5

_NUMBER = r"(?:\d+(?:\.\d+)?|(?<![a-z])\.\d+)(?:e[-+]?\d+)?"  # the dot of "day.5" is no decimal
# Words, a signed number, perhaps the end of a range such as "0-2" or "(0, 2]", and more words.
_NUMBERED = re.compile(
    rf"(?P<before>\D*?)(?P<sign>[-+−] *)?(?P<low>{_NUMBER})"
    rf"(?:(?: *(?:-|to) *|, *(?=.*[\])]))(?P<high>-?{_NUMBER}))?(?P<after>\D*)"
)
_SECONDS = {
    "s|sec|second": 1,
    "min|minute": 60,
    "h|hr|hour": 3600,
    "d|day": 86_400,
    "w|wk|week": 7 * 86_400,
    "mo|month": 365.25 / 12 * 86_400,
    "y|yr|year": 365.25 * 86_400,
}
_BACKWARDS = {"ago", "bc", "bce", "before", "bp", "minus", "mya", "neg", "prior"}


class Timeline(NamedTuple):
    """The observed times in order. A *snapshot* is the index of one."""

    names: tuple[Any, ...]  # as the user gave them
    times: Array
    snapshot: Indices  # of each row

    def rows(self, snapshot: int) -> Indices:
        return np.flatnonzero(self.snapshot == snapshot)

    def time_of(self, t: Any, name: str) -> float:
        """The number for an observed time's name, or for a number or a date within the course."""
        number, (first, last) = self._number(t, name), self.times[[0, -1]]
        nearest = self.times[np.abs(self.times - number).argmin()]
        if abs(number - nearest) <= _slack(nearest, self.times, ASKED * np.diff(self.times).min()):
            return float(nearest)
        if not first < number < last:
            raise ValueError(
                f"{name} is {number:g}, outside the observed times, {first:g} to {last:g}; "
                "a time course does not extrapolate."
            )
        return number

    def _number(self, t: Any, name: str) -> float:
        texts = [str(own) for own in self.names]
        # A bin is known by its text, which is all that a saved file keeps of it.
        if (isinstance(t, str) or is_bin(t)) and str(t) in texts:
            return float(self.times[texts.index(str(t))])
        if (moments := as_moments([self.names[0], t])) is not None:
            return float(self.times[0] + np.diff(in_days(moments))[0])
        if isinstance(t, str):
            raise ValueError(f"{name} is {t!r}, which is none of the times {list(self.names)}.")
        if (number := as_floats(t, name)).ndim:
            raise ValueError(f"{name} must be one time, not an array of shape {number.shape}.")
        return float(number)

    def snapshot_of(self, t: Any, name: str) -> int:
        """For an observed time."""
        found = np.flatnonzero(self.times == self.time_of(t, name))
        if len(found) == 0:
            raise ValueError(f"{name} is {t!r}, which is none of the times {list(self.names)}.")
        return int(found[0])

    def span(self, start: Any, end: Any) -> tuple[int, int]:
        return self.snapshot_of(start, "start"), self.snapshot_of(end, "end")

    def share(self, before: int, t: float, after: int) -> float:
        """How far `t` is on the way from one snapshot to another."""
        return float((t - self.times[before]) / (self.times[after] - self.times[before]))

    def without(self, snapshot: int) -> "Timeline":
        """For the rows of all other snapshots."""
        rest = self.snapshot[self.snapshot != snapshot]
        names = self.names[:snapshot] + self.names[snapshot + 1 :]
        return Timeline(names, np.delete(self.times, snapshot), rest - (rest > snapshot))


def as_timed(points: Points, times: Any, weights: Any) -> tuple[Points, Timeline, Array]:
    """The points, named after `times` if they had no names; their timeline; and their masses.

    The masses sum to 1, and each time has the share that it would have without `weights`.
    """
    labels = as_labels(times, "times", points)
    numbers = _numbers(labels.names, labels.is_ordered)
    order = np.argsort(numbers)
    names = tuple(labels.names[k] for k in order)
    timeline = Timeline(names, numbers[order], np.argsort(order)[labels.codes])
    _check_distinct(timeline)

    if points.names is None:
        points = points._replace(names=row_names(times))
    masses, _ = points.masses(weights, "weights")
    for snapshot, name in enumerate(names):
        rows = timeline.rows(snapshot)
        if not masses[rows].any():
            raise ValueError(f"weights are all zero at time {name!r}.")
        own = masses[rows] / masses[rows].max()
        masses[rows] = own / (math.fsum(own) / np.count_nonzero(own))
    return points, timeline, masses / np.count_nonzero(masses)


def _numbers(names: tuple[Any, ...], is_ordered: bool) -> Array:
    if (moments := as_moments(names)) is not None:
        numbers = in_days(moments)
    elif all(isinstance(name, str) for name in names):
        numbers = _from_text(names, is_ordered)
    else:
        numbers = read_numbers([getattr(name, "mid", name) for name in names], "times")
    if np.isinf(numbers).any():
        raise ValueError(f"times has {names[np.isinf(numbers).argmax()]}, which reaches infinity.")
    if is_ordered:
        _check_increasing(names, numbers)
    return numbers


def _from_text(names: tuple[str, ...], is_ordered: bool) -> Array:
    """The numbers in the names, in the least of their units; failing that, their declared ranks."""
    scales: dict[Any, dict[str, float]] = {}
    read = read_numbered(names, is_ordered=is_ordered)
    least = min((found.unit for found in read if found), default=1)
    for name, found in zip(names, read, strict=True):
        number = (found.low + found.high) / 2 * (found.unit / least) if found else 0
        scales.setdefault(found.scale if found else name, {})[name] = number
    if len(scales) == 1:
        return np.array(list(scales.popitem()[1].values()), dtype=float)
    if not is_ordered:
        raise ValueError(
            f"times has the names {list(names)}, whose order is unknown; pass numbers, or "
            "pd.Categorical(times, categories=[first, ..., last], ordered=True)."
        )
    for numbers in scales.values():
        _check_increasing(tuple(numbers), np.array(list(numbers.values())))
    if len(names) > 2 and list(names) == sorted(names):
        warn(
            f"times has the order {list(names)}, which is the alphabet's, as when no categories "
            "are given. It is taken for the order of time; pass numbers to be sure.",
            UserWarning,
        )
    return np.arange(len(names), dtype=float)


def _check_increasing(names: tuple[Any, ...], numbers: Array) -> None:
    if (np.diff(numbers) < 0).any():
        raise ValueError(
            f"times has ordered categories {list(names)}, but time must increase; put them in "
            "order, or pass numbers."
        )


def _check_distinct(timeline: Timeline) -> None:
    names, times, _ = timeline
    gaps = np.diff(times)
    is_whole = times == times.round()
    close = gaps <= _slack(times[1:], times, OBSERVED * gaps.max(initial=0))
    if len(found := np.flatnonzero((gaps == 0) | (close & ~(is_whole[:-1] & is_whole[1:])))):
        raise ValueError(
            f"times has {names[found[0]]!r} and {names[found[0] + 1]!r}, which are the same time "
            "but for rounding or spelling; round the times, or give each one name. If they do "
            "differ, count the times from the first."
        )


def _slack(t: Any, times: Array, most: float) -> Any:
    """How far from `t` rounding may have put the same time."""
    return np.minimum(SINGLE * abs(t), most) + DOUBLE * np.abs(times).max()


class Numbered(NamedTuple):
    """A name with one number in it, or one range of numbers."""

    scale: tuple[Any, ...]  # its other words; only names that share them can be compared
    low: float
    high: float  # the same, unless it is a range
    unit: float  # in seconds, or 1 if it names none

    @property
    def edges(self) -> tuple[float, float]:
        return self.low * self.unit, self.high * self.unit


def is_bin(name: Any) -> bool:
    """Whether it is one of pandas' intervals or periods."""
    return hasattr(name, "mid") or hasattr(name, "start_time")


def as_moments(names: Sequence[Any]) -> Any:
    """NumPy's array of them if all are dates, or all durations; otherwise None."""
    moments = [_moment(name) for name in names]
    kinds = {type(moment) for moment in moments}
    return np.array(moments) if kinds in ({np.datetime64}, {np.timedelta64}) else None


def in_days(moments: Any) -> Array:
    """Dates count from the first."""
    moments = moments.astype(np.result_type(moments, f"{moments.dtype.kind}8[s]"))
    durations = moments - moments.min() if moments.dtype.kind == "M" else moments
    return durations / np.timedelta64(1, "D")


def _moment(name: Any) -> Any:
    name = getattr(name, "start_time", getattr(name, "mid", name))  # pandas' periods and bins
    if isinstance(name, str):
        with suppress(ValueError):
            name = dt.datetime.fromisoformat(name)
    if isinstance(name, dt.datetime) and name.tzinfo:
        name = name.astimezone(dt.UTC).replace(tzinfo=None)
    if isinstance(name, dt.date | dt.timedelta):
        kind: Any = np.datetime64 if isinstance(name, dt.date) else np.timedelta64
        return getattr(name, "asm8", None) or kind(name)  # pandas' own keeps the nanoseconds
    return name


def read_numbered(names: Sequence[str], *, is_ordered: bool) -> list[Numbered | None]:
    """None for a name that has no number, or several."""
    parts = [_NUMBERED.fullmatch(name.lower().replace("–", "-")) for name in names]
    has_hyphens = _has_hyphens(names, [part for part in parts if part], is_ordered)
    read = [_numbered(part, has_hyphens) if part else None for part in parts]
    # Ranges that run backwards or overlap are no bins, but dates or replicates.
    bins = sorted(found.edges for found in read if found and found.edges[0] != found.edges[1])
    if (np.diff(np.ravel(bins)) < 0).any():
        return [found if found and found.edges not in bins else None for found in read]
    return read


def _has_hyphens(names: Sequence[str], parts: list[re.Match[str]], is_ordered: bool) -> bool:
    """Whether the dash of "day-2" or "day - 2" only joins the word to the number."""
    dashed = [
        part for part in parts if re.search(r"[a-z]-$|- $", part["before"] + (part["sign"] or ""))
    ]
    numbers, stems = [float(part["low"]) for part in dashed], {part["before"] for part in dashed}
    if not dashed:
        return False
    if any(part["before"] in stems for part in parts if part not in dashed):  # "D-7" beside "D0"
        if 0 not in numbers:
            return False
    elif is_ordered and list(names) != sorted(names):
        return numbers == sorted(numbers)
    elif 0 in numbers:
        return True
    doubt = (
        f"times has the names {list(names)}, whose order depends on whether the dash is a minus or "
        "a hyphen; pass numbers, or write names like 'day -2' or 'day 2'."
    )
    may_count_down = min(map(len, stems)) < 2 and not is_ordered  # as "D-7" usually does
    if may_count_down or len(dashed) < len(parts):
        raise ValueError(doubt)
    warn(f"{doubt} It is taken for a hyphen.", UserWarning)
    return True


def _numbered(part: re.Match[str], has_hyphens: bool) -> Numbered:
    is_negative = (part["sign"] or "+")[0] in ("−" if has_hyphens else "−-")
    low = -float(part["low"]) if is_negative else float(part["low"])
    high, units, words = float(part["high"] or low), list[float](), list[str]()
    for word in re.findall(r"[^\W_]+|[<>≤≥]", f"{part['before']} {part['after']}"):
        for spellings, seconds in _SECONDS.items():
            if unit := re.fullmatch(rf"(?:{spellings})s?(p[a-z])?", word):  # as in "hpf" and "dpi"
                units.append(seconds)
                words += filter(None, [unit[1]])
                break
        else:
            words.append(word)
    backwards = _BACKWARDS | ({"pre"} if units else set())  # "pre 2" only counts the visits
    if backwards & set(words):
        low, high = sorted([-abs(low), -abs(high)])
    scale = len(units), *(word for word in words if word not in backwards)
    return Numbered(scale, low, high, units[-1] if units else 1)
