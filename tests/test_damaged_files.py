"""A damaged file raises `ValueError`. It never loads as something else, or crashes Python."""

import io
import json
import struct
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from common import RING, ring_cloud

import ot_action as ota

RNG = np.random.default_rng(0)
X, Y = ring_cloud(0, 4, RNG), ring_cloud(1, 6, RNG)


@pytest.fixture
def file(tmp_path):
    ota.transport(RING, X, Y).save(tmp_path / "result.npz")
    return tmp_path / "result.npz"


def rewrite(file, header=None, **arrays):
    with np.load(file) as archive:
        old = dict(archive)
    old["header"] = json.dumps(json.loads(str(old["header"])) | (header or {}))
    new = {key: change(old[key]) if change else None for key, change in arrays.items()}
    np.savez(file, **{key: value for key, value in (old | new).items() if value is not None})


@pytest.mark.minimum
def test_a_truncated_file_is_refused(file):
    whole = file.read_bytes()
    for size in np.linspace(0, len(whole) - 1, 30).astype(int):
        file.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"result\.npz.*truncated"):
            ota.load(file)


@pytest.mark.minimum
def test_a_foreign_file_is_refused_without_unpickling_it(file):
    def other_zip():
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("header", "hello")

    for write in (
        lambda: file.write_text("day,x\n0,1\n"),
        lambda: np.savez(file, plan=np.eye(2)),
        lambda: np.savez(file, header=np.array([print], dtype=object)),
        lambda: np.savez(file, header='{"format": "other", "version": 1}'),
        other_zip,
    ):
        write()
        with pytest.raises(ValueError, match="not a file saved by ot_action"):
            ota.load(file)


@pytest.mark.minimum
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"header": {"version": 5}}, "version 5, from a newer ot_action"),
        ({"header": {"version": "1"}}, "damaged"),
        ({"header": {"kind": "Cake"}}, "damaged"),
        ({"potentials": None}, "damaged: it has no 'potentials'"),
        ({"potentials": lambda a: a[1:]}, "damaged: its 'potentials'"),
        ({"paths.first": lambda a: 1000 * a}, "damaged: its paths do not fit"),
        ({"paths.nodes": lambda a: a[::-1]}, "damaged: its paths do not join"),
        ({"paths.rate": lambda a: np.nan * a}, "damaged: its paths do not join"),
        ({"points.Y": lambda a: a[::-1]}, "damaged: its paths do not join"),
        ({"plan.target": lambda a: a + 1000}, "damaged: its 'target'"),
        ({"plan.first": lambda a: a[[0, 2, 1, 3, 4]]}, "damaged: the rows of its plan"),
        ({"plan.mass": lambda a: -a}, "damaged: its 'mass'"),
        ({"matching": lambda a: a[::-1]}, "damaged: its matching"),
    ],
)
def test_a_newer_or_altered_file_is_refused(change, message, file):
    rewrite(file, **change)
    with pytest.raises(ValueError, match=message):
        ota.load(file)


def members_of(whole):
    with zipfile.ZipFile(io.BytesIO(whole)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def add_zeros(file, name, declared, actual, compression=zipfile.ZIP_DEFLATED):
    """Put in a member that declares so many bytes of zeros, and has so many."""
    members = members_of(file.read_bytes())
    members.pop(name, None)
    file.write_bytes(zipped(members))
    with zipfile.ZipFile(file, "a", compression) as archive, archive.open(name, "w") as member:
        header = {"descr": "|u1", "fortran_order": False, "shape": (declared,)}
        np.lib.format.write_array_header_1_0(member, header)
        member.write(bytes(actual))


LARGE = 40_000_000  # bytes


@pytest.fixture
def peak_bytes(file):
    """A function that tells the most memory in use since it was last called."""
    ota.load(file)  # so that what it imports is not counted

    def peak():
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.reset_peak()
        return most

    tracemalloc.start()
    yield peak
    tracemalloc.stop()


@pytest.mark.minimum
@pytest.mark.parametrize("name", ["junk.npy", "plan.junk.npy", "no.such.record.npy", "notes.txt"])
def test_a_member_that_is_no_part_of_the_format_is_not_unpacked(name, file, peak_bytes):
    truth = answers(ota.load(file))
    add_zeros(file, name, LARGE, LARGE)
    peak_bytes()
    loaded = ota.load(file)
    assert peak_bytes() < LARGE / 10
    assert np.array_equal(answers(loaded), truth)


@pytest.mark.minimum
@pytest.mark.parametrize("name", ["header.npy", "plan.mass.npy"])
@pytest.mark.parametrize(
    ("sizes", "limit", "message"),
    [
        ((LARGE, LARGE), LARGE / 2, "unpack to 0.04 GB, over the limit of 0.02 GB.*max_memory"),
        ((LARGE, 8), np.inf, "damaged|not a file saved"),
        ((8, LARGE), np.inf, "damaged|not a file saved"),
        ((LARGE, LARGE, zipfile.ZIP_BZIP2), np.inf, "unknown compression"),
    ],
)
def test_a_large_member_is_refused_unread(name, sizes, limit, message, file, peak_bytes):
    add_zeros(file, name, *sizes)
    peak_bytes()
    with pytest.raises(ValueError, match=message):
        ota.load(file, max_memory=limit)
    assert peak_bytes() < LARGE / 10


@pytest.mark.parametrize(
    ("listed", "message"), [(1000, "damaged"), (4_100_000_000, "limit of 4 GB")]
)
def test_a_false_size_in_the_directory_gets_round_no_limit(listed, message, file, peak_bytes):
    add_zeros(file, "plan.mass.npy", LARGE, LARGE)
    whole = bytearray(file.read_bytes())
    struct.pack_into("<I", whole, whole.rindex(b"PK\x01\x02") + 24, listed)
    file.write_bytes(whole)
    peak_bytes()
    with pytest.raises(ValueError, match=message):
        ota.load(file)
    assert peak_bytes() < LARGE / 10


def accidents(whole, rng):
    """What a disk or a transfer may do: a checksum shows it, unless it is harmless."""
    for place in rng.integers(len(whole), size=300):
        yield whole[:place] + bytes([whole[place] ^ 1 << rng.integers(8)]) + whole[place + 1 :]
    # NumPy stops reading at a size that has shrunk, short of the checksum.
    members = members_of(whole)
    name = max(members, key=lambda name: len(members[name]))
    plain = zipped(members)
    top = plain.index(members[name])
    for place in range(top + 6, top + 80):
        yield plain[:place] + bytes([plain[place] ^ 1 << rng.integers(3)]) + plain[place + 1 :]
    entry = whole.rindex(b"PK\x01\x02")
    for field in (20, 24):  # a member's two sizes
        yield whole[: entry + field] + struct.pack("<I", 2**32 - 2) + whole[entry + field + 4 :]


def forgeries(whole, rng):
    """Parts that do not fit each other, under checksums that do."""
    members = members_of(whole)
    header = json.loads(str(np.load(io.BytesIO(members.pop("header.npy")))))
    members["header.npy"] = npy(json.dumps(header))
    for name in sorted(set(members) - {"header.npy"}):
        array = np.load(io.BytesIO(members[name]))
        changes = [array.ravel()[1:], array[None], array.astype(str), np.empty((0, 10**12))]
        if array.dtype.kind in "if":
            changes.append(array.copy())
            changes[-1].flat[rng.integers(array.size)] = rng.choice([-9, 10**8])
        yield from (zipped(members | {name: npy(change)}) for change in changes)
        declared = {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
        np.lib.format.write_array_header_1_0(stream := io.BytesIO(), declared)
        yield zipped(members | {name: stream.getvalue()})
        yield zipped({other: data for other, data in members.items() if other != name})
    for record, key in entries(header):
        kept = record[key]
        for record[key] in (None, "x", -1, 1e-12, 10**12, [[]], {}):
            yield zipped(members | {"header.npy": npy(json.dumps(header))})
        record[key] = kept


def entries(record):
    for key, value in record.items():
        yield record, key
        if isinstance(value, dict):
            yield from entries(value)


def answers(result):
    if isinstance(result, ota.TimeCourse):
        return np.r_[result.at(0.5)[0].ravel(), result.push(np.ones(4), 0, 1)]
    return np.r_[result.interpolate(0.5)[0].ravel(), result.plan.toarray().ravel(), result.matching]


def fuzz(file):
    """Run in a process of its own, with little memory to spare."""
    import resource

    import psutil

    whole, rng, refused = file.read_bytes(), np.random.default_rng(0), 0
    truth = answers(ota.load(file))
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**29,) * 2)
    for damages in (accidents, forgeries):
        for damaged in damages(whole, rng):
            file.write_bytes(damaged)
            try:
                loaded = ota.load(file)
            except ValueError:
                refused += 1
                continue
            found = answers(loaded)  # a forgery may be another valid result, but must be usable
            assert found.shape == truth.shape
            assert damages is forgeries or np.array_equal(found, truth)
    assert refused > 500


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
@pytest.mark.parametrize("kind", ["transport", "course"])
def test_fuzzing_raises_only_value_errors(kind, file):
    points = np.vstack([X, Y])
    if kind == "course":
        L = ota.DensityLagrangian(ota.KernelDensity(points, 0.3))
        ota.time_course(points, [0] * 4 + [1] * 6, L).save(file)
    else:
        ota.transport(ota.DensityLagrangian(ota.Ring(0.1, arc=(-1, 2))), X, Y).save(file)
    program = "import sys, test_damaged_files as t; t.fuzz(t.Path(sys.argv[1]))"
    subprocess.run([sys.executable, "-c", program, file], cwd=Path(__file__).parent, check=True)
