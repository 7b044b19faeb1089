"""Machine code on disk, in place of Numba's own cache.

Numba's watches only the file that defines a function, and numbers its entries in an index that
two processes can write at once. Here an entry is one file, named after all that its code depends
on, and renamed into place when complete. Trouble with the disk only costs a compilation.

The name is ``release-function-source-signature.nbc``. Each compiler and processor has its own
name for a function, and an edit changes the source of just those functions that it reaches.
"""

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

import ot_action
from ot_action._fingerprint import DIGEST_LENGTH, digest, fingerprint

PACKAGE = Path(__file__).resolve().parent
NUMBA_CONFIG: Any = numba.config  # its names are made at run time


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
