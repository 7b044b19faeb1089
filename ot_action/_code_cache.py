"""Machine code on disk, in place of Numba's own cache.

Numba's watches only the file that defines a function, and numbers its entries in an index that
two processes can write at once. Here an entry is one file, named after all that its code depends
on, and renamed into place when complete. Trouble with the disk only costs a compilation.
"""

import hashlib
import os
import pickle
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.misc.appdirs import AppDirs

PACKAGE = Path(__file__).resolve().parent
DIGEST_LENGTH = 16  # hexadecimal digits: no clash by chance, in a name short enough for Windows
NUMBA_CONFIG: Any = numba.config  # its names are made at run time


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:DIGEST_LENGTH]


# Read at import, so that a later edit cannot lend its name to the code that is running.
_SOURCES = [_digest(file.read_bytes()) for file in sorted(PACKAGE.rglob("*.py")) if file.is_file()]
SOURCE_STAMP = _digest("".join(_SOURCES).encode())


def cache_folders() -> list[Path]:
    """Where entries may be, best first. Each installation has folders of its own."""
    if not _SOURCES:  # in an archive, nothing would show an upgrade
        return []
    own = f"ot_action-{_digest(os.fsencode(PACKAGE))}"
    if chosen := NUMBA_CONFIG.CACHE_DIR:
        return [Path(chosen) / own]
    users = Path(AppDirs("numba", appauthor=False).user_cache_dir)  # relative if there is no home
    return [PACKAGE / "__pycache__", *([users / own] if users.is_absolute() else [])]


def is_empty_and_writable() -> bool:
    """Whether nothing is cached for this source yet, but can be."""
    is_writable = False
    for folder in cache_folders():
        with suppress(OSError):
            if any(folder.glob(f"{SOURCE_STAMP}-*.nbc")):
                return False
            if not is_writable:
                folder.mkdir(parents=True, exist_ok=True)
                is_writable = os.access(folder, os.W_OK)
    return is_writable


class CodeCache(caching.NullCache):
    """One function's entries. Numba's dispatcher calls the two public methods."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in cache_folders():
            with suppress(OSError):
                stored = (folder / self._entry(signature, context.codegen())).read_bytes()
                checksum, data = stored[:DIGEST_LENGTH], stored[DIGEST_LENGTH:]
                if checksum == _digest(data).encode():
                    return compiler.CompileResult._rebuild(context, *pickle.loads(data))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        data = serialize.dumps(result._reduce())
        for folder in cache_folders():
            with suppress(OSError):
                entry = folder / self._entry(signature, result.codegen)
                _write(entry, _digest(data).encode() + data)
                _prune(folder)
                return

    def _entry(self, signature: Any, codegen: Any) -> str:
        tools = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = NUMBA_CONFIG.OPT, NUMBA_CONFIG.BOUNDSCHECK
        key = self._name, str(signature), codegen.magic_tuple(), tools, settings
        return f"{SOURCE_STAMP}-{_digest(repr(key).encode())}.nbc"


def _write(entry: Path, data: bytes) -> None:
    entry.parent.mkdir(parents=True, exist_ok=True)
    draft = entry.with_suffix(f".{uuid.uuid4().hex}.nbc")
    try:
        draft.write_bytes(data)
        draft.replace(entry)
    finally:
        draft.unlink(missing_ok=True)


def _prune(folder: Path) -> None:
    """Delete the entries of other versions of the source."""
    for entry in folder.glob("*.nbc"):
        if not entry.name.startswith(SOURCE_STAMP):
            with suppress(OSError):
                entry.unlink()
