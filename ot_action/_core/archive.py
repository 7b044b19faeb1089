"""The saved file: named arrays and one JSON header, in an ``.npz`` that holds no pickle."""

import json
import math
import os
import secrets
import shutil
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

FORMAT, VERSION = "ot_action", 4
COMPRESSIONS = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}  # zipfile unpacks others without a bound
KINDS = {float: "fiu", int: "iu", bool: "b", str: "U"}  # NumPy's codes for what may stand for each

FileName = str | os.PathLike[str]
Record = dict[str, Any]  # of arrays, JSON values and other records


def write_archive(path: FileName, kind: str, make_record: Callable[[], Record]) -> None:
    """Replace the file in one step, or leave it as it was.

    The record may take long to make, so that waits until the folder has proved writable.
    """
    target, refusal = Path(path).expanduser().resolve(), f"Cannot save to {os.fspath(path)!r}"
    if target.is_dir() or not target.parent.is_dir():
        fault = IsADirectoryError if target.is_dir() else FileNotFoundError
        raise fault(f"{refusal}; name a file in an existing folder.")
    if target.exists() and not target.is_file():
        raise FileExistsError(f"{refusal}, which is not a regular file; name another.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{refusal}, which is read-only; name another file.")
    draft = target.with_name(f".{FORMAT}-{secrets.token_hex(8)}.tmp")
    mode = 0o600 if target.exists() else 0o666  # private until it has the old file's permissions
    try:
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            arrays: Record = {}
            record = _set_aside(make_record(), arrays)
            header = {"format": FORMAT, "version": VERSION, "kind": kind, "record": record}
            text = json.dumps(header, allow_nan=False, default=_plain)
            np.savez_compressed(file, header=np.array(text), **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            _copy_permissions(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    status = old.stat()
    for owners in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(AttributeError, OSError):  # Windows has none, and few may give a file away
            os.chown(new, *owners)
    shutil.copymode(old, new)


@contextmanager
def open_archive(path: FileName, max_memory: float) -> Iterator[tuple[str, Record]]:
    """The kind of result in the file, and its record, whose arrays are read as they are asked for.

    So a member that is no part of the format is never unpacked.
    """
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        if not b"PK".startswith(file.read(2)):  # how a zip file begins
            raise ValueError(f"{name} is not a file saved by ot_action: it is not an .npz.")
        with blaming(path):
            archive = zipfile.ZipFile(file)
        unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > max_memory:
            raise ValueError(
                f"{name} would unpack to {unpacked / 1e9:.3g} GB, over the limit of "
                f"{max_memory / 1e9:.3g} GB; if you trust it, raise max_memory (in bytes)."
            )
        with blaming(path):
            header = _header(archive)
        if header is None:
            raise ValueError(f"{name} is not a file saved by ot_action: it has no such header.")
        with blaming(path):
            version = stored(header, "version", int, low=1)
        if version > VERSION:
            raise ValueError(
                f"{name} has format version {version}, from a newer ot_action than this one, "
                f"which reads up to version {VERSION}; upgrade the package."
            )
        with blaming(path):
            kind = header["kind"]
            record = _LazyRecord(archive, header["record"] | {"version": version})
        yield kind, record


class _LazyRecord(Record):
    """A record from the header. An entry that it lacks is an array, under its dotted place."""

    def __init__(self, archive: zipfile.ZipFile, entries: Record, prefix: str = "") -> None:
        self._archive = archive
        self._prefix = prefix
        for key, value in entries.items():
            is_record = isinstance(value, dict)
            self[key] = _LazyRecord(archive, value, f"{prefix}{key}.") if is_record else value

    def __missing__(self, key: str) -> Any:
        return _read_array(self._archive, self._prefix + key)


def _read_array(archive: zipfile.ZipFile, name: str) -> Any:
    """It takes no more memory than the zip lists for it, which `open_archive` has checked."""
    try:
        member = archive.getinfo(f"{name}.npy")
    except KeyError:
        raise KeyError(name) from None
    if member.compress_type not in COMPRESSIONS:
        raise NotImplementedError(f"its {name!r} has an unknown compression")
    with archive.open(member) as stream:
        # NumPy allocates the size that an array declares. It also stops reading there, but only a
        # member that is read to its end has its checksum verified.
        npy.read_magic(stream)
        shape, _, dtype = npy.read_array_header_1_0(stream)
        if stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"its {name!r} does not have the size that it declares")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def _header(archive: zipfile.ZipFile) -> Record | None:
    try:
        header = json.loads(str(_read_array(archive, "header")))
    except (KeyError, ValueError):  # another program's file, whose array may be a pickle
        return None
    return header if isinstance(header, dict) and header.get("format") == FORMAT else None


@contextmanager
def blaming(path: FileName) -> Iterator[None]:
    """Damage can make a parser raise almost anything. It comes out as a `ValueError`."""
    try:
        yield
    except MemoryError:  # the sizes have been checked, so the machine is short of it
        raise
    except Exception as error:
        what = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{os.fspath(path)!r} is truncated or damaged: {what}.") from error


def stored(
    record: Record,
    key: str,
    kind: type = float,
    shape: tuple[int | None, ...] = (),
    *,
    low: float = -sys.float_info.max,
    high: float = sys.float_info.max,
    bounded: bool = True,
) -> Any:
    """The entry `key`, if it has this kind and shape, where None is any length.

    A number must lie from `low` to `high`, and so is never NaN, unless it is not `bounded`.
    """
    array = np.asarray(record[key])
    fits = array.ndim == len(shape) and all(
        wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True)
    )
    if not fits or array.dtype.kind not in KINDS[kind]:
        raise ValueError(
            f"its {key!r}, of shape {array.shape} and type {array.dtype}, does not fit"
        )
    array = array.astype(np.int64 if kind is int else kind, order="C", copy=False)
    if kind in (int, float) and bounded and (wrong := ~((array >= low) & (array <= high))).any():
        raise ValueError(f"its {key!r} holds the impossible value {array[wrong].flat[0]}")
    return array if shape else array.item()


def stored_columns(record: Record, dim: int) -> tuple[Any, ...] | None:
    """The names of the `dim` coordinates, if they have any."""
    if record["columns"] is None:
        return None
    columns = _as_tuples(record["columns"])
    if not (isinstance(columns, tuple) and len(columns) == len(set(columns)) == dim):
        raise ValueError("its 'columns' do not fit its points")
    return columns


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _set_aside(record: Record, arrays: Record, prefix: str = "") -> Record:
    """What JSON can hold of a record. Arrays, infinities and NaN go into `arrays` instead."""
    rest = {}
    for key, value in record.items():
        is_number = isinstance(value, float | np.floating)
        if isinstance(value, np.ndarray) or (is_number and not math.isfinite(value)):
            arrays[prefix + key] = value
        else:
            is_record = isinstance(value, dict)
            rest[key] = _set_aside(value, arrays, f"{prefix}{key}.") if is_record else value
    return rest


def _plain(value: Any) -> Any:
    if isinstance(value, np.integer | np.floating | np.bool_):
        return value.item()
    raise TypeError(f"Cannot save the name {value!r}; name columns by text or numbers.")
