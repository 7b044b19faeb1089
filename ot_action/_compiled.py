"""How the inner loops are compiled. CONTRIBUTING.md tells how to keep that quick."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic, register_jitable

from ot_action._code_cache import NUMBA_CONFIG, CodeCache
from ot_action._first_use import WhileCompiling

Function = TypeVar("Function", bound=Callable[..., Any])
StaticDim = tuple[int, ...]

_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True, "error_model": "numpy"}
# With either set, NaN and infinity keep their meaning.
_FUSED, _REORDERED = {"contract", "nsz"}, {"contract", "nsz", "reassoc", "arcp"}


def compiled(function: Function) -> Function:
    """For Python to call: compiled on first use, cached on disk, and run without the GIL."""
    return _dispatcher(function, _FUSED)


def compiled_sums(function: Function) -> Function:
    """The same, with leave to reorder sums so that they vectorise. Worth it only for long ones."""
    return _dispatcher(function, _REORDERED)


def subroutine(function: Function) -> Function:
    """For those two to call, on their own terms. Called from Python, it is an ordinary function."""
    return register_jitable(**_OPTIONS)(function)


def _dispatcher(function: Function, fastmath: set[str]) -> Function:
    if NUMBA_CONFIG.DISABLE_JIT:  # compiled code overflows in silence, and its callers rely on it
        return np.errstate(all="ignore")(function)
    dispatcher = numba.njit(nogil=True, fastmath=fastmath, **_OPTIONS)(function)
    source = dispatcher, _dispatcher, subroutine  # an edit to either decorator changes the code too
    dispatcher._cache = CodeCache(f"{function.__module__}.{function.__name__}", source)
    return cast(Function, dispatcher)


def _widest_vectors(_: Any) -> Any:
    """Let the caller use 512-bit vectors where there are any, which LLVM avoids unless asked."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')  # unknown to llvmlite
        return context.get_dummy_value()

    return numba.types.none(), generate


widest_vectors: Any = (lambda: None) if NUMBA_CONFIG.DISABLE_JIT else intrinsic(_widest_vectors)


def static_dim(dim: int) -> StaticDim:
    """Tell the compiler that `dim` is 2; the function reads ``len(static) or shape[-1]``.

    A tuple's length is part of its type, so loops over two coordinates unroll, while all
    other dimensions share one compilation.
    """
    return (0, 0) if dim == 2 else ()


event.register("numba:compile", WhileCompiling())
