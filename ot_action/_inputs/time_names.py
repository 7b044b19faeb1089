"""The number that a time's name stands for: a date, a duration, a bin, or text like "day 2"."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ot_action._arrays import Array
from ot_action._warnings import warn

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
