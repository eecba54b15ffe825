"""Each request of a write fails in turn, or is the last that the process makes."""

import asyncio
import gc
import threading
from contextlib import suppress
from functools import wraps
from itertools import count

import fsspec
import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem
from zarr.core.sync import sync

import dbs
from dbs.storage.text import write_text
from tests.support import pixels

READS = ("info", "ls", "find", "cat_file")
CHANGES = ("pipe_file", "put_file", "cp_file", "rm_file")
NEIGHBOURS = {"/b/o1.zarr/.zgroup": b"{}", "/b/o1.hdr": b"ENVI", "/b/o1.tif.ovr": b"kept"}


class CutOff(BaseException):
    pass


class Faults:
    """Counts requests. After a cut none arrives, so nothing can be cleaned up."""

    def __init__(self, at=None, cut=False):
        self.at, self.cut, self.numbers, self.struck = at, cut, count(), False
        self.inside = threading.local()

    def request(self, name):
        # A cut at a read leaves the same objects as one at the next change.
        is_counted = name in CHANGES or not self.cut
        if (is_counted and next(self.numbers) == self.at) or (self.cut and self.struck):
            self.struck = True
            raise CutOff if self.cut else OSError("503")


def _faulty(name):
    method = getattr(MemoryFileSystem, name)

    @wraps(method)
    def request(self, *arguments, **options):
        faults = FaultyStore.faults
        if getattr(faults.inside, "request", False):
            return method(self, *arguments, **options)
        faults.request(name)
        faults.inside.request = True
        try:
            return method(self, *arguments, **options)
        finally:
            faults.inside.request = False

    return request


class FaultyStore(MemoryFileSystem):
    protocol = "faulty"
    store = {}  # noqa: RUF012 - fsspec shares it between instances
    pseudo_dirs = [""]  # noqa: RUF012
    faults = Faults()

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("faulty://"))

    def makedirs(self, path, exist_ok=False):
        """An object store has no folders."""

    def exists(self, path):
        with suppress(FileNotFoundError):
            return bool(self.info(path))
        return False


for _name in (*READS, *CHANGES):
    setattr(FaultyStore, _name, _faulty(_name))
fsspec.register_implementation("faulty", FaultyStore, clobber=True)


def objects():
    return {key: file.getvalue() for key, file in FaultyStore.store.items()}


def restore(state):
    FaultyStore.faults = Faults()
    FaultyStore.store.clear()
    for key, value in state.items():
        FaultyStore().pipe_file(key, value)


def output_in(folder, state):
    """The output's files by name, without those that dbs hides."""
    names = {key.removeprefix(f"{folder}/"): value for key, value in state.items()}
    return {n: value for n, value in names.items() if n.startswith("o[1]") and ".dbs-" not in n}


def each_fault(write, start, cut):
    """The objects that are left, and whether `write` claimed success, for each request in turn."""
    for at in count():
        restore(start)
        faults = FaultyStore.faults = Faults(at, cut)
        succeeded = False
        with suppress(CutOff, OSError, dbs.DbsError):
            write()
            succeeded = True
        if not faults.struck:
            assert succeeded
            assert at > 2
            return
        faults.cut = True
        settle()
        FaultyStore.faults = Faults()
        yield objects(), succeeded


def settle():
    """zarr sends requests side by side, and does not wait for the rest when one fails."""

    async def others():
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(tasks)

    sync(others())


# zarr drops the rest of a batch of writes when one fails, and remarks on a half-copied store.
@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited:RuntimeWarning")
@pytest.mark.filterwarnings("ignore:Object at .dbs-unfinished")
@pytest.mark.parametrize("cut", [False, True], ids=["failed", "cut off"])
@pytest.mark.parametrize("overwrite", [False, True], ids=["write", "overwrite"])
@pytest.mark.parametrize(
    ("kind", "suffix"),
    [
        ("zarr", "zarr"),
        pytest.param("zarr3", "zarr", marks=pytest.mark.slow),
        ("geotiff", "tif"),
        ("envi", "bsq"),
    ],
)
@pytest.mark.slow
def test_the_old_or_the_new_output_can_be_had_whole(random, kind, suffix, overwrite, cut):
    cubes = random.integers(1, 999, (2, 4, 4, 3), dtype="int16")
    old_scene, new_scene = (
        xr.DataArray(cube, dims=("y", "x", "band")).chunk(y=2) for cube in cubes
    )
    out = f"faulty://b/o[1].{suffix}"

    def write(overwrite=overwrite):
        dbs.write_scene(new_scene, out, format=kind, overwrite=overwrite)

    restore(NEIGHBOURS)
    if overwrite:
        dbs.write_scene(old_scene.chunk(y=3), out, format=kind)
        if suffix != "zarr":
            FaultyStore().pipe_file(f"{out}.aux.xml", b"<PAMDataset/>")
    start = objects()
    write()
    old, new = output_in("/b", start), output_in("/b", objects())
    assert np.array_equal(pixels(dbs.open_scene(out)), cubes[1])

    seen = []
    for state, succeeded in each_fault(write, start, cut):
        assert {
            k: v for k, v in state.items() if "o[1]" not in k and ".dbs-" not in k
        } == NEIGHBOURS
        in_place = output_in("/b", state)
        assert in_place == new or not succeeded
        if in_place not in (old, new):
            hidden = {"/".join(key.split("/")[:3]) for key in state if ".dbs-partial" in key}
            assert [output_in(folder, state) for folder in hidden] == [new]
            with suppress(dbs.InputError):  # What is left is refused, or is read rightly.
                read = pixels(dbs.open_scene(out))
                assert any(np.array_equal(read, cube) for cube in cubes)
        # A rerun looks only at what is in place.
        if (visible := {k: v for k, v in state.items() if k.startswith("/b/o")}).keys() not in seen:
            seen.append(visible.keys())
            write(overwrite=overwrite or bool(in_place))
            assert output_in("/b", objects()) == new
    gc.collect()  # While those warnings are expected.


@pytest.mark.parametrize("cut", [False, True], ids=["failed", "cut off"])
def test_a_small_file_is_always_there(cut):
    def write():
        write_text("faulty://b/o[1].json", "new", overwrite=True)

    for state, succeeded in each_fault(write, NEIGHBOURS | {"/b/o[1].json": b"old"}, cut):
        assert state["/b/o[1].json"] in ([b"new"] if succeeded else [b"old", b"new"])
        assert state.items() >= NEIGHBOURS.items()
        write()
        assert objects()["/b/o[1].json"] == b"new"
