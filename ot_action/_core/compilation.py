"""How Numba compiles the inner loops. CONTRIBUTING.md tells how to keep the wait short."""

import hashlib
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic, register_jitable

import ot_action
from ot_action._core.progress import is_watched

Function = TypeVar("Function", bound=Callable[..., Any])
StaticDim = tuple[int, ...]

_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True, "error_model": "numpy"}
# With either set, NaN and infinity keep their meaning.
_FUSED = {"contract", "nsz"}
_REORDERED = _FUSED | {"reassoc", "arcp"}

NOTICE = "ot_action is compiling its solver on first use, which takes about 10 to 20 seconds."
IS_SWITCHED_OFF = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
DIGEST_LENGTH = 12  # hexadecimal digits: no clash by chance, in a name short enough for Windows

# The compiler swaps the warning filters and puts them back, and so do some imports. If two threads
# overlapped in that, a filter such as "ignore everything" could stay for good.
WARNING_FILTERS = threading.RLock()


def _source_digest() -> str:
    digest = hashlib.sha256(ot_action.__version__.encode())
    for file in sorted(Path(ot_action.__file__).parent.rglob("[!.]*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:DIGEST_LENGTH]


# It is read at import, so a later edit cannot lend its name to the code that is running.
SOURCE = _source_digest()


def compiled(function: Function) -> Function:
    """For Python to call: compiled on first use, cached on disk, and run without the GIL."""
    return _dispatcher(function, _FUSED)


def compiled_sums(function: Function) -> Function:
    """The same, with leave to reorder sums so that they vectorise. Worth it only for long ones."""
    return _dispatcher(function, _REORDERED)


def subroutine(function: Function) -> Function:
    """For those two to call, on their own terms. Called from Python, it is an ordinary function."""
    return register_jitable(**_OPTIONS)(function)


def _dispatcher(function: Function, fastmath: set[str]) -> Any:
    if IS_SWITCHED_OFF:  # compiled code overflows in silence, and its callers rely on it
        return np.errstate(all="ignore")(function)
    # Numba watches only the file that defines a function, but ours take constants and callees from
    # other files. It keeps its entries by name, so a change to any file renames them all.
    function.__qualname__ += f"_{SOURCE}"
    options: dict[str, Any] = _OPTIONS | {"nogil": True, "fastmath": fastmath}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # none of Numba's folders can be written
        return numba.njit(function, **options)


def _widest_vectors(_: Any) -> Any:
    """Let the caller use 512-bit vectors where there are any, which LLVM avoids unless asked."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')  # unknown to llvmlite
        return context.get_dummy_value()

    return numba.types.none(), generate


widest_vectors: Any = (lambda: None) if IS_SWITCHED_OFF else intrinsic(_widest_vectors)


def static_dim(dim: int) -> StaticDim:
    """Tell the compiler that `dim` is 2; the function reads ``len(static) or shape[-1]``.

    A tuple's length is part of its type, so loops over two coordinates unroll, while all
    other dimensions share one compilation.
    """
    return (0, 0) if dim == 2 else ()


class WhileCompiling(event.Listener):
    """Gives the notice once, and holds `WARNING_FILTERS`. A cached function sends no event."""

    has_compiled = False

    def on_start(self, compilation: Any) -> None:
        if not _is_ours(compilation):
            return
        WARNING_FILTERS.acquire()
        is_first = not self.has_compiled and multiprocessing.parent_process() is None
        if is_first and is_watched() and not os.environ.get("TQDM_DISABLE"):
            print(NOTICE, file=sys.stderr, flush=True)
        self.has_compiled = True

    def on_end(self, compilation: Any) -> None:
        if _is_ours(compilation):
            WARNING_FILTERS.release()


def _is_ours(compilation: Any) -> bool:
    return compilation.data["dispatcher"].py_func.__qualname__.endswith(SOURCE)


event.register("numba:compile", WhileCompiling())
