"""How the inner loops are compiled. CONTRIBUTING.md tells how to keep that quick."""

import gc
import multiprocessing
import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from ot_action._code_cache import CodeCache
from ot_action._parallel import is_watched

Function = TypeVar("Function", bound=Callable[..., Any])
StaticDim = tuple[int, ...]

# Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}


def compiled(function: Function) -> Function:
    """For Python to call: compiled on first use, cached on disk, and run without the GIL."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = CodeCache(f"{function.__module__}.{function.__name__}")
    return cast(Function, dispatcher)


def subroutine(function: Function) -> Function:
    """For compiled functions to call. Called from Python, it is an ordinary function."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def static_dim(dim: int) -> StaticDim:
    """Tell the compiler that `dim` is 2; the function reads ``len(static) or shape[-1]``.

    A tuple's length is part of its type, so loops over two coordinates unroll, while all
    other dimensions share one compilation.
    """
    return (0, 0) if dim == 2 else ()


class _WhileCompiling(event.Listener):
    """Explains the wait once, and pauses the garbage collector, which would add a tenth to it."""

    def __init__(self) -> None:
        self._explained = self._was_collecting = False

    def on_start(self, compilation: Any) -> None:
        if not self._is_ours(compilation):
            return
        is_worker = multiprocessing.current_process().name != "MainProcess"
        if is_watched() and not (self._explained or is_worker or os.environ.get("TQDM_DISABLE")):
            self._explained = True
            print("ot_action is compiling its solver for first use...", file=sys.stderr, flush=True)
        self._was_collecting = gc.isenabled()
        gc.disable()

    def on_end(self, compilation: Any) -> None:
        if self._is_ours(compilation) and self._was_collecting:
            gc.enable()

    @staticmethod
    def _is_ours(compilation: Any) -> bool:
        return isinstance(getattr(compilation.data["dispatcher"], "_cache", None), CodeCache)


event.register("numba:compile", _WhileCompiling())
