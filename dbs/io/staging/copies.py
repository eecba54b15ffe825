"""`prepare_reading`, which decides how a scene is read, and the copies that it makes.

On threads, up to 256 MiB stay in memory and the rest goes to scratch files. On a cluster the copy
is persisted; chunks of few bands get there by dask's p2p rechunk, which needs as much room again.
If room is short, a source whose chunks are larger than tiles is refused, and any other is read
straight. A copy ends with the call that made it, so a later `write_scene` reads the source.
"""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from dataclasses import replace

import dask.array as da
import numpy as np
from dask.utils import format_bytes
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.execution.executors import ClusterExecutor, Executor
from dbs.execution.graph import Graph
from dbs.execution.scratch import HOW_TO_MOVE, Scratch, free_bytes, scratch_folder
from dbs.io.staging.local_copy import LocalCopy
from dbs.io.staging.plan import Plan, Reading, plan_copy
from dbs.io.staging.rioxarray_arrays import by_stored_blocks
from dbs.scene.scene import Scene
from dbs.scene.source import Origin, given_of, lazy_array, reads_of, take_bands
from dbs.scene.tiles import Window, halved_to, spans, tile_pixels

_STAGE = "Tiling"
# Of all the copies that a call keeps; any more go to the scratch file.
_MOST_IN_MEMORY = 256 * 2**20
# A copy that only saves time leaves the disk this share of its room.
_SHARE_LEFT_FREE = 0.5

_log = logging.getLogger("dbs")
_current: "ContextVar[_Copies | None]" = ContextVar("dbs_copies", default=None)


@contextmanager
def keeping_copies() -> Iterator[None]:
    """Copies are shared within the outermost of these blocks, and freed at its end."""
    if _current.get() is not None:
        yield
        return
    with ExitStack() as stack:
        stack.callback(_current.reset, _current.set(_Copies(stack)))
        yield


def prepare_reading(executor: Executor, scene: Scene, reading: Reading) -> Scene:
    """The same scene, from the source that makes this `reading` cheapest.

    Outside `keeping_copies`, that is never a copy.
    """
    if scene.is_in_memory or scene.unstaged is not None:
        return scene
    if (direct := by_stored_blocks(scene.values)) is not None:
        scene = scene.with_values(direct)
    if (copies := _current.get()) is None:
        return scene
    copy = copies.find(scene.values)
    if copy is None and (plan := plan_copy(scene.values, reading)):
        copy = copies.make(executor, scene, plan)
    if copy is None:
        _log.info("Reading %s straight from its source", _name_of(scene))
        return scene
    return _with_mask_in_memory(executor, scene.with_values(copy), reading)


def lasting(scene: Scene) -> Scene:
    """For a lazy result: back on its own source, unless its copy is still kept."""
    return scene if _current.get() else scene.with_values(scene.original)


class _Copies:
    def __init__(self, stack: ExitStack) -> None:
        self._stack, self._lock = stack, threading.Lock()
        self._by_name: dict[str, da.Array] = {}  #: of the original
        #: The bands and the copy, for each copy of a window of a file.
        self._by_window: dict[tuple[Origin, Window], list[tuple[NDArray, da.Array]]] = {}
        self._scratch: Scratch | None = None
        self._room: int | None = None  #: as it was before the first copy
        self._in_memory = self._on_disk = 0

    def find(self, values: da.Array) -> da.Array | None:
        """From a copy of the same values, or of more bands of the same file."""
        if values.name in self._by_name:
            return self._by_name[values.name]
        if wanted := reads_of(given_of(values).values):
            for bands, copy in self._by_window.get((wanted.origin, wanted.window), ()):
                if np.isin(wanted.bands, bands).all():
                    return take_bands(copy, np.searchsorted(bands, wanted.bands))
        return None

    def make(self, executor: Executor, scene: Scene, plan: Plan) -> da.Array | None:
        """None where there is no room, or no place that every task could reach."""
        most_pixels = tile_pixels(scene.pixel_bytes, executor.memory_per_thread)
        tile = halved_to(most_pixels, scene.tile_size)
        if isinstance(executor, ClusterExecutor):
            copy = self._on_workers(executor, scene, plan, tile)
        else:
            copy = self._here(executor, scene, plan, tile) if executor.never_repeats else None
        if copy is not None:
            self._by_name[scene.values.name] = copy
            if held := reads_of(given_of(scene.values).values):
                others = self._by_window.setdefault((held.origin, held.window), [])
                others.append((held.bands, copy))
        return copy

    def _on_workers(
        self, executor: ClusterExecutor, scene: Scene, plan: Plan, tile: tuple[int, int]
    ) -> da.Array | None:
        # Where each tile needs a part of many chunks, only p2p keeps memory bounded.
        is_shuffle = plan.is_needed and plan.chunks.numblocks[0] > 1
        size = scene.byte_count * (2 if is_shuffle else 1)
        if not self._reserve(size, executor.scratch_room, scene, plan, "the cluster"):
            return None
        _announce(scene, plan, "the workers")
        tiles = plan.chunks.rechunk((-1, *tile), method="p2p" if is_shuffle else "tasks")
        return self._stack.enter_context(executor.holding(tiles, _STAGE))

    def _here(
        self, executor: Executor, scene: Scene, plan: Plan, tile: tuple[int, int]
    ) -> da.Array | None:
        size, folder, scratch = scene.byte_count, scratch_folder(), None
        if not self._reserve_memory(size):
            if not self._reserve(size, lambda: free_bytes(folder), scene, plan, folder):
                return None
            with self._lock:
                if self._scratch is None:
                    self._scratch = self._stack.enter_context(closing(Scratch(folder)))
            scratch = self._scratch
        _announce(scene, plan, "memory" if scratch is None else f"a scratch file in {folder}")
        copy = LocalCopy(plan.chunks, scratch)
        self._stack.callback(copy.clear)
        copy.fill(executor, plan.chunks, _STAGE)
        origin = Origin(scene.files or (_name_of(scene),), copy.name)
        rows, columns = map(spans, scene.window, tile)
        return lazy_array(copy, origin, np.arange(len(scene.bands)), rows, columns)

    def _reserve_memory(self, size: int) -> bool:
        with self._lock:
            fits = self._in_memory + size <= _MOST_IN_MEMORY
            self._in_memory += size * fits
        return fits

    def _reserve(
        self, size: int, measure: Callable[[], int], scene: Scene, plan: Plan, place: str
    ) -> bool:
        with self._lock:
            room = self._room = measure() if self._room is None else self._room
            fits = self._on_disk + size <= room * (1 if plan.is_needed else 1 - _SHARE_LEFT_FREE)
            self._on_disk += size * fits
        if plan.is_needed and size > room:
            raise InputError(
                f"The chunks of {_name_of(scene)} are too large to read tile by tile, and turning "
                f"them into tiles takes {format_bytes(size)} of scratch space, where {place} has "
                f"{format_bytes(room)} free; {HOW_TO_MOVE}."
            )
        if not fits:
            warn(
                f"There is too little scratch space in {place} to decode {_name_of(scene)} just "
                f"once, so it is read more slowly; {HOW_TO_MOVE}."
            )
        return fits


def _with_mask_in_memory(executor: Executor, scene: Scene, reading: Reading) -> Scene:
    """A mask is small, but may be made from the very chunks that are costly to read."""
    mask = scene.mask
    if mask is None or not reading.windows or not executor.never_repeats:
        return scene
    if mask.nbytes > _MOST_IN_MEMORY:
        return scene
    graph, cells = Graph(), list(np.ndindex(mask.numblocks))
    tiles = executor.persist(graph, graph.chunks(mask, cells))
    graph = Graph()
    held = [graph.call(np.asarray, tile) for tile in tiles]
    return replace(scene, mask=graph.to_array(held, mask.chunks, bool))


def _announce(scene: Scene, plan: Plan, place: str) -> None:
    _log.info(
        "Decoding %s once, into %s; read straight, its chunks would be decoded %.1f times",
        _name_of(scene),
        place,
        plan.decodes,
    )


def _name_of(scene: Scene) -> str:
    return scene.files[0] if scene.files else "the array"
