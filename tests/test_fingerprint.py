"""A function's fingerprint changes with all that its machine code depends on, and no more."""

import os
import subprocess
import sys
from collections import namedtuple
from types import ModuleType

import numba
import pytest

from ot_action._core.compilation import fingerprint

pytestmark = pytest.mark.minimum

OTHER_FILE = """
import enum, typing
import numpy as np
from ot_action._core.compilation import compiled, compiled_sums, subroutine

SCALE, SHIFT, UNUSED = 2.0, 1, 7
TABLE = np.arange(5000.0)
Pair = typing.NamedTuple("Pair", [("low", float), ("high", float)])
State = enum.IntEnum("State", {"OPEN": 1, "SHUT": 2})

@subroutine
def power(x, n=3):
    return SCALE if n == 0 else x * power(x, n - 1)

@compiled
def look_up(k):
    return TABLE[k] + sum([SHIFT for _ in range(k)])

def unrelated():
    return "one"
"""
OWN_FILE = """
@compiled
def kernel(x):
    # A comment.
    return power(x) + other.look_up(4) + Pair(x, 0.5).low + State.OPEN.value
"""


def fingerprint_after(old="", new=""):
    assert old in OTHER_FILE + OWN_FILE
    other = ModuleType("ot_action.other")
    exec(OTHER_FILE.replace(old, new), vars(other))
    imported = {key: vars(other)[key] for key in ("compiled", "power", "Pair", "State")}
    own = {"__name__": "ot_action.own", "other": other, **imported}
    exec(OWN_FILE.replace(old, new), own)
    return fingerprint(own["kernel"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("power(x) +", "power(x) -"),
        ("0.5", "0.5000000000000001"),
        (".low", ".high"),
        ("n - 1", "n - 2"),
        ("n=3", "n=4"),
        ("2.0, 1", "2.5, 1"),
        ("2.0, 1", "2, 1"),
        ("2.0, 1", "2.0, 2"),
        ("5000.0)", "5000.0); TABLE[2500] = 0"),
        ("5000.0)", "5000.0).reshape(50, 100)"),
        ('("low", float), ("high", float)', '("high", float), ("low", float)'),
        ('"OPEN": 1', '"OPEN": 3'),
        ("@compiled\ndef look_up", "@compiled_sums\ndef look_up"),
    ],
)
def test_an_edit_that_reaches_the_function_is_noticed(old, new):
    assert fingerprint_after(old, new) != fingerprint_after()


@pytest.mark.parametrize(
    ("old", "new"),
    [("A comment.", "Another,\n    # on two lines."), ("1, 7", "1, 8"), ('"one"', '"two"')],
)
def test_any_other_edit_is_not(old, new):
    assert fingerprint_after(old, new) == fingerprint_after()


def test_a_signature_holds_the_order_of_a_named_tuples_fields():
    one, other = (numba.typeof((namedtuple("Pair", names)(1, 2),)) for names in ("a b", "b a"))
    assert str(one) == str(other)
    assert fingerprint(one) != fingerprint(other)


@pytest.mark.slow
def test_every_compiled_function_has_the_same_fingerprint_in_another_process():
    code = """
import gc, ot_action
from ot_action._core.compilation import CodeCache, fingerprint
for cache in [thing for thing in gc.get_objects() if isinstance(thing, CodeCache)]:
    print(cache._name, fingerprint(cache._source))
"""
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    )
    assert sorted(first.splitlines()) == sorted(second.splitlines())
    assert len(first.splitlines()) > 30
