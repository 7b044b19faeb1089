"""How the inner loops are compiled, and their machine code kept on disk.

Numba's own cache watches only the file that defines a function, and numbers its entries in an
index that two processes can write at once. Here an entry is one file, named
``release-function-source-signature.nbc`` after all that its code depends on, and renamed into
place when complete. Trouble with the disk only costs a compilation.

Numba compiles one function at a time. So when the cache is empty, a second process compiles the
functions that a solve reaches last, while this one works on those that it reaches first.
CONTRIBUTING.md tells how to keep the wait short.
"""

import atexit
import gc
import hashlib
import inspect
import multiprocessing
import os
import pickle
import subprocess
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, TypeVar, cast

import joblib
import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, event, serialize
from numba.extending import intrinsic, register_jitable
from numba.misc.appdirs import AppDirs

import ot_action
from ot_action._core.progress import is_watched
from ot_action._core.workers import here

Function = TypeVar("Function", bound=Callable[..., Any])
StaticDim = tuple[int, ...]

_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True, "error_model": "numpy"}
# With either set, NaN and infinity keep their meaning.
_FUSED, _REORDERED = {"contract", "nsz"}, {"contract", "nsz", "reassoc", "arcp"}

NOTICE = "ot_action is compiling its solver, which takes a few seconds on first use."
HEAD_START = """
import sys
sys.path[:] = sys.argv[1:]
from ot_action.geodesics.refining import compile_newton
compile_newton()
"""

PACKAGE = Path(__file__).resolve().parents[1]
NUMBA_CONFIG: Any = numba.config  # its names are made at run time

DIGEST_LENGTH = 16  # hexadecimal digits: no clash by chance, in a name short enough for Windows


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


class WhileCompiling(event.Listener):
    """Numba calls it under its compiler's lock, for any library's functions."""

    def __init__(self) -> None:
        self._is_first, self._wants_help, self._was_collecting = True, False, False

    def on_start(self, compilation: Any) -> None:
        if not _is_our_function(compilation):
            return
        if self._is_first and multiprocessing.current_process().name == "MainProcess":
            if is_watched() and not os.environ.get("TQDM_DISABLE"):
                print(NOTICE, file=sys.stderr, flush=True)
            self._wants_help = is_empty_and_writable()
        if self._wants_help and here.call and here.call.workers > 1:
            self._wants_help = False
            _start_second_process()
        self._is_first, self._was_collecting = False, gc.isenabled()
        gc.disable()  # its passes over the compiler's many objects would add a tenth

    def on_end(self, compilation: Any) -> None:
        if _is_our_function(compilation) and self._was_collecting:
            gc.enable()


def _is_our_function(compilation: Any) -> bool:
    return isinstance(getattr(compilation.data.get("dispatcher"), "_cache", None), CodeCache)


def _start_second_process() -> None:
    """For a call that allows several workers. What it has not cached in time is compiled here."""
    cores = min(joblib.cpu_count(), NUMBA_CONFIG.NUMBA_NUM_THREADS)
    # A program that embeds Python may give its own name as the executable.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if cores < 2 or not is_python:
        return
    search_path = [str(entry) for entry in sys.path if Path(entry).is_absolute()]
    with suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-c", HEAD_START, *search_path, str(PACKAGE.parent)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"NUMBA_NUM_THREADS": "1"},  # so that it starts no third
        )
        atexit.register(process.wait)
        atexit.register(process.kill)  # these run in reverse order


def cache_folders() -> list[Path]:
    """Where entries may be, best first. Each installation has folders of its own."""
    own = f"ot_action-{digest(os.fsencode(PACKAGE))}"
    if chosen := NUMBA_CONFIG.CACHE_DIR:
        return [Path(chosen) / own]
    users = Path(AppDirs("numba", appauthor=False).user_cache_dir)  # relative if there is no home
    return [PACKAGE / "__pycache__", *([users / own] if users.is_absolute() else [])]


def is_empty_and_writable() -> bool:
    """Whether nothing is cached for this release yet, but can be."""
    is_writable = False
    for folder in cache_folders():
        with suppress(OSError):
            if any(folder.glob(f"{ot_action.__version__}-*.nbc")):
                return False
            if not is_writable:
                folder.mkdir(parents=True, exist_ok=True)
                is_writable = os.access(folder, os.W_OK)
    return is_writable


class CodeCache(caching.NullCache):
    """One function's entries. Numba's dispatcher calls the two public methods."""

    def __init__(self, name: str, source: Any) -> None:
        self._name, self._source = name, source

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._entry(signature, context.codegen())
        for folder in cache_folders():
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                checksum, data = stored[:DIGEST_LENGTH], stored[DIGEST_LENGTH:]
                if checksum == digest(data).encode():
                    return compiler.CompileResult._rebuild(context, *pickle.loads(data))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        name, data = self._entry(signature, result.codegen), serialize.dumps(result._reduce())
        for folder in cache_folders():
            with suppress(OSError):
                _write(folder / name, digest(data).encode() + data)
                _prune(folder / name)
                return

    def _entry(self, signature: Any, codegen: Any) -> str:
        tools = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = NUMBA_CONFIG.OPT, NUMBA_CONFIG.BOUNDSCHECK
        function = self._name, codegen.magic_tuple(), tools, settings
        parts = map(fingerprint, [function, self._source, signature])
        return "-".join([ot_action.__version__, *parts]) + ".nbc"


def _write(entry: Path, data: bytes) -> None:
    entry.parent.mkdir(parents=True, exist_ok=True)
    draft = entry.with_suffix(f".{uuid.uuid4().hex}.nbc")
    try:
        draft.write_bytes(data)
        draft.replace(entry)
    finally:
        draft.unlink(missing_ok=True)


def _prune(entry: Path) -> None:
    """Delete the entries of other releases, and those of this function from another source."""
    release, function, source, _ = entry.name.rsplit("-", 3)
    for other in entry.parent.glob("*.nbc"):
        is_superseded = function in other.name and source not in other.name
        if is_superseded or not other.name.startswith(f"{release}-"):
            with suppress(OSError):
                other.unlink()


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:DIGEST_LENGTH]


def fingerprint(thing: Any) -> str:
    """A name for all that the compiler takes from a function, a constant or one of its types.

    It is the same in every process. Our own functions are followed into the constants and the
    functions that they use; comments and line numbers are left out. All is read from memory, so a
    later edit of a file cannot lend its name to the code that is running.
    """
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
    for scope in scopes:  # grows, to follow such names as `other.TIE`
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
    return str(module).partition(".")[0] == "ot_action"


event.register("numba:compile", WhileCompiling())
