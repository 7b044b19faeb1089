"""The saved file: named arrays and one JSON header, in an ``.npz`` that holds no pickle."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

FORMAT, VERSION = "ot_action", 1
HEADER = "header"

FileName = str | os.PathLike[str]
Record = dict[str, Any]  # of arrays, JSON values and other records

# What a file that has been cut short or altered may raise as it is read.
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, ValueError)


def write(path: FileName, kind: str, make_record: Callable[[], Record]) -> None:
    """Replace the file in one step, or leave it as it was.

    The record may take long to make, so that waits until the folder has proved writable.
    """
    target = Path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        fault = IsADirectoryError if target.is_dir() else FileNotFoundError
        raise fault(f"Cannot save to {os.fspath(path)!r}; name a file in an existing folder.")
    draft = target.with_name(f".{FORMAT}-{secrets.token_hex(8)}.tmp")
    file = draft.open("xb")
    try:
        with file:
            record = make_record()
            header = {"format": FORMAT, "version": VERSION, "kind": kind, "record": record}
            text = json.dumps(_without_arrays(header), default=_plain)
            arrays: dict[str, Any] = {HEADER: np.array(text), **dict(_arrays(record))}
            np.savez_compressed(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: FileName) -> tuple[str, Record]:
    """The kind of result in the file, and its record."""
    name = repr(os.fspath(path))
    with Path(path).open("rb") as file:
        if not b"PK".startswith(file.read(2)):  # how a zip file begins
            raise ValueError(f"{name} is not a file saved by ot_action: it is not an .npz.")
        file.seek(0)
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = _header(archive)
                is_known = header is not None and header.get("version") == VERSION
                arrays = {key: archive[key] for key in archive if is_known and key != HEADER}
        except (*DAMAGE, OSError) as error:
            raise ValueError(f"{name} is truncated or damaged: {error}.") from None
    if header is None:
        raise ValueError(f"{name} is not a file saved by ot_action: it has no such header.")
    if not is_known:
        raise ValueError(
            f"{name} has format version {header.get('version')}, from a newer ot_action than this "
            f"one, which reads version {VERSION}; upgrade the package."
        )
    return header.get("kind", ""), _with_arrays(header.get("record", {}), arrays)


def _header(archive: Any) -> Record | None:
    try:
        header = json.loads(str(archive[HEADER]))
    except (KeyError, ValueError):  # another program's array, which may be a pickle
        return None
    return header if isinstance(header, dict) and header.get("format") == FORMAT else None


def _arrays(record: Record, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, np.ndarray):
            yield prefix + key, value
        elif isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{key}.")


def _without_arrays(record: Record) -> Record:
    return {
        key: _without_arrays(value) if isinstance(value, dict) else value
        for key, value in record.items()
        if not isinstance(value, np.ndarray)
    }


def _with_arrays(record: Record, arrays: dict[str, Any]) -> Record:
    for name, array in arrays.items():
        *folders, key = name.split(".")
        place = record
        for folder in folders:
            place = place.setdefault(folder, {})
        place[key] = array
    return record


def _plain(value: Any) -> Any:
    if isinstance(value, np.integer | np.floating | np.bool_):
        return value.item()
    raise TypeError(f"Cannot save the name {value!r}; name columns and times by text or numbers.")
