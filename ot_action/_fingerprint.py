"""A name for all that the compiler takes from a function, the same in every process.

Our own functions are followed into the constants and the functions that they use. Comments, line
numbers and the rest of their files are left out. All is read from memory and not from the files,
so a later edit cannot lend its name to the code that is running.
"""

import hashlib
import inspect
from types import CodeType, FunctionType
from typing import Any

import numba
import numpy as np

DIGEST_LENGTH = 16  # hexadecimal digits: no clash by chance, in a name short enough for Windows


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:DIGEST_LENGTH]


def fingerprint(thing: Any) -> str:
    """Of a function, a constant, one of Numba's types, or a collection of those."""
    return digest(repr(_describe(thing, ())).encode())


def _describe(thing: Any, callers: tuple[FunctionType, ...]) -> Any:
    """Nested lists, whose `repr` holds every digit and no address."""
    parts: list[Any]
    if isinstance(thing, FunctionType):
        is_followed = _is_ours(thing.__module__) and thing not in callers
        parts = [thing.__module__, thing.__name__, _used_by(thing) if is_followed else None]
        callers += (thing,)
    elif isinstance(thing, CodeType):
        parts = [thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames]
    elif isinstance(thing, numba.types.Type):  # its own name omits a named tuple's fields
        parts = [str(thing), *_attributes(thing, "instance_class", "types")]
    elif isinstance(thing, type):  # perhaps of named tuples, or an enumeration
        members = dict(getattr(thing, "__members__", {}))
        parts = [repr(thing), members, *_attributes(thing, "_fields", "_field_defaults")]
    elif inspect.ismodule(thing):
        return thing.__name__
    elif hasattr(thing, "__wrapped__"):  # a compiled function, or an intrinsic
        parts = _attributes(thing, "__wrapped__", "targetoptions")
    elif isinstance(thing, np.ndarray):
        return [thing.dtype, thing.shape, thing.tobytes()]
    elif isinstance(thing, tuple | list):
        parts = [*_attributes(thing, "_fields"), *thing]
    elif isinstance(thing, dict):
        parts = list(thing.items())
    elif isinstance(thing, set | frozenset):
        parts = sorted(thing, key=repr)
    else:
        return thing
    return [_describe(part, callers) for part in parts]


def _used_by(function: FunctionType) -> list[Any]:
    """Its code, and each value that the code may name."""
    used = [function.__code__, function.__defaults__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    names, scopes = _names(function.__code__), [function.__globals__]
    for scope in scopes:  # grows, to follow such names as `_taut.TIE`
        values = [scope[name] for name in names if name in scope]
        modules = [vars(v) for v in values if inspect.ismodule(v) and _is_ours(v.__name__)]
        scopes += [module for module in modules if not any(module is seen for seen in scopes)]
        used += values
    return used


def _names(code: CodeType) -> list[str]:
    """Of globals and attributes, in inner functions too."""
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for function in inner for name in _names(function))]


def _attributes(thing: Any, *names: str) -> list[Any]:
    return [getattr(thing, name, None) for name in names]


def _is_ours(module: str | None) -> bool:
    return str(module).partition(".")[0] == __package__
