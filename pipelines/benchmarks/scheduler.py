"""What a 1 TB scene asks of dask's scheduler: two parts of `scale`."""

import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.threaded
import numpy as np
import psutil
import xarray as xr
from distributed import Client

import dbs
from dbs.methods.thbscur.patches import patch_spans
from pipelines.benchmarks.large_scenes import (
    BANDS,
    BLOCK,
    make_scene,
    make_thin_scene,
    write_hollow_scene,
)
from pipelines.benchmarks.runs import Bench, in_rounds, report, start_table

TERABYTE_SIDE = 50_000
PROJECTED_WORKERS, STORE_BYTES_PER_SECOND = 100, 10e9
WORKERS, THIN_BANDS, TINY_TILE = 16, 8, 16

_ON_LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


class _PassReachedError(Exception):
    """Ends a selection at its pass over the tiles."""


class Cost(NamedTuple):
    """CPU seconds by kind of process, and seconds on the clock."""

    scheduler: float
    workers: float
    client: float
    clock: float


@dataclass(frozen=True)
class Cluster:
    scheduler: psutil.Process
    workers: list[psutil.Process]
    folder: Path

    def cost(self, work: Callable[[], Any]) -> np.ndarray:
        """The fields of a `Cost`."""
        before = self._spent()
        work()
        time.sleep(0.5)  # The scheduler forgets the tasks after the client has its result.
        return self._spent() - before

    def write(self, scene: xr.DataArray) -> None:
        with tempfile.TemporaryDirectory(dir=self.folder) as folder:
            dbs.write_scene(scene, f"{folder}/out.zarr", progress=False)

    def _spent(self) -> np.ndarray:
        groups = [self.scheduler], self.workers, [psutil.Process()]
        seconds = [sum(sum(each.cpu_times()[:2]) for each in group) for group in groups]
        return np.array([*seconds, time.perf_counter()])


def tasks(bench: Bench) -> None:
    side = max(2 * BLOCK, TERABYTE_SIDE // bench.shrink)
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        write_hollow_scene(path := Path(folder, "hollow.tif"), side)
        # In a new process, whose memory is the client's alone.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            tiles, counts, seconds, size = pool.submit(_count_tasks, path).result()
    detail = f"{' + '.join(f'{count:,}' for count in counts)} tasks for {tiles:,} tiles; "
    detail += f"built in {seconds:.1f} s; client {size / 1e9:.2f} GB"
    report(f"{side}², tasks per tile", f"{sum(counts) / tiles:.2f}", "at most 1.5", detail)


def _count_tasks(path: Path) -> tuple[int, list[int], float, int]:
    """Tiles, tasks per graph up to the scan, seconds outside the graphs, and resident bytes."""
    counts, running, sizes = [], [], []

    def counting_get(graph: Any, keys: Any, **options: Any) -> Any:
        graph = graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph
        counts.append(len(graph))
        entered = time.perf_counter()
        try:
            if any("scan-" in str(key) for key in graph):
                sizes.append(psutil.Process().memory_info().rss)
                raise _PassReachedError
            return dask.threaded.get(graph, keys, **options)
        finally:
            running.append(time.perf_counter() - entered)

    open_scene, select_bands = dbs.open_scene, dbs.select_bands  # Imported before the clock starts.
    started = time.perf_counter()
    with dask.config.set(scheduler=counting_get), suppress(_PassReachedError):
        scene = open_scene(path)
        select_bands(scene, 15, progress=False)
    if not sizes:
        raise RuntimeError("No graph had a task named 'scan', so the scan was not seen.")
    return _count_tiles(scene), counts, time.perf_counter() - started - sum(running), sizes[0]


def scheduler(bench: Bench) -> None:
    """Thin scenes in many parts load the scheduler; scenes of 200 bands load the workers."""
    side, workers = bench.side(1024), max(2, WORKERS // bench.shrink)
    thin = make_thin_scene(bench.folder, side, THIN_BANDS)
    full = [make_scene(bench.folder, size) for size in (side, 2 * side)]
    with _cluster(bench.folder, workers) as cluster:
        tiny_tiles = [dbs.open_scene(thin, tile=tile) for tile in (4 * TINY_TILE, TINY_TILE)]
        real_tiles = [dbs.open_scene(path) for path in full]
        select = partial(dbs.select_bands, real_tiles[0], 15, progress=False)
        selection = select()  # Also loads the workers' modules and kernels.
        fixed = Cost(*np.median([cluster.cost(select) for _ in range(bench.repeats)], axis=0))
        idle = Cost(*cluster.cost(partial(time.sleep, 3)))

        # One step only: the solve costs the same on both sides, and would just add noise.
        read = partial(dbs.select_bands, k=3, max_iter=1, tol=1e9, progress=False)
        per_tile = partial(_cost_per_part, cluster, bench.repeats, _count_tiles)
        costs = {
            "tile read": (per_tile(read, tiny_tiles), per_tile(read, real_tiles)),
            "tile written": (
                per_tile(cluster.write, tiny_tiles),
                per_tile(cluster.write, [selection.apply(scene) for scene in real_tiles]),
            ),
        }
        parts = dbs.decompose(dbs.open_scene(bench.scene(256)), progress=False)
        patch = parts.params["patch"]
        writes = [
            cluster.cost(partial(cluster.write, parts.low_rank)) for _ in range(bench.repeats)
        ]
        costs["patch"] = (
            _cost_per_part(
                cluster,
                bench.repeats,
                lambda scene: _count_patches(scene.sizes["x"], patch),
                lambda scene: cluster.write(dbs.decompose(scene, progress=False).low_rank),
                [dbs.open_scene(thin, window=(0, 0, size, size)) for size in (side // 2, side)],
            ),
            Cost(*np.median(writes, axis=0) / _count_patches(bench.side(256), patch)),
        )
    for unit, (light, heavy) in costs.items():
        upkeep = light.clock * idle.scheduler / idle.clock
        detail = f"{1e3 * upkeep:.2f} ms of it idle upkeep; client {1e3 * light.client:.2f} ms; "
        detail += f"workers {heavy.workers:.3f} s at {BANDS} bands"
        measure = f"scheduler's CPU per {unit}, {workers} workers"
        report(measure, f"{1e3 * light.scheduler:.2f} ms", "", detail)
    units = {unit: light._replace(workers=heavy.workers) for unit, (light, heavy) in costs.items()}
    _project(units, fixed.clock, patch)


def _cost_per_part(
    cluster: Cluster,
    repeats: int,
    count: Callable[[xr.DataArray], int],
    work: Callable[[xr.DataArray], Any],
    scenes: list[xr.DataArray],
) -> Cost:
    """The difference between a scene of few parts and one of many, so that fixed costs cancel."""
    work(scenes[0])
    trials = [partial(cluster.cost, partial(work, scene)) for scene in scenes]
    few, many = in_rounds(trials, repeats).values()
    return Cost(*np.median(np.subtract(many, few), axis=0) / (count(scenes[1]) - count(scenes[0])))


def _count_tiles(scene: xr.DataArray) -> int:
    return scene.data.npartitions


def _count_patches(side: int, patch: int) -> int:
    return len(patch_spans(side, patch)) ** 2


def _project(units: dict[str, Cost], fixed_seconds: float, patch: int) -> None:
    tiles, size = math.ceil(TERABYTE_SIDE / BLOCK) ** 2, TERABYTE_SIDE**2 * BANDS * 2
    patches = _count_patches(TERABYTE_SIDE, patch)
    stages = [
        (f"read {tiles:,} tiles", units["tile read"], tiles, size),
        ("write 15 bands", units["tile written"], tiles, size * (1 + 15 / BANDS)),
        (f"solve and write {patches:,} patches", units["patch"], patches, 3 * size),
    ]
    start_table(
        f"1 TB on {PROJECTED_WORKERS} workers, projected",
        *("client", "workers", "store", "scheduler", "in all"),
    )
    totals = []
    for name, cost, count, moved in stages:
        client = cost.client * count
        shared = [
            cost.workers * count / PROJECTED_WORKERS,
            moved / STORE_BYTES_PER_SECOND,
            cost.scheduler * count,
        ]
        totals.append(client + max(shared))
        report(name, *(f"{seconds:,.0f} s" for seconds in (client, *shared, totals[-1])))
    read, write, solve = totals
    report("sample windows and sampled patches", "", "", "", "", f"{fixed_seconds:.0f} s")
    for name, seconds in (("select", read + write), ("decompose", read + solve)):
        report(f"**{name}**", "", "", "", "", f"**{(fixed_seconds + seconds) / 60:.1f} min**")
    print(
        f"\nNot run. Assumed: {TERABYTE_SIDE:,}² pixels of {BANDS} int16 bands in {BLOCK}-pixel "
        f"tiles; one core like this machine's per worker; a store that moves "
        f"{STORE_BYTES_PER_SECOND / 1e9:.0f} GB/s; B as float32; costs per tile and patch that "
        "hold for larger graphs and clusters, with memory enough for the graph. A stage takes the "
        "client's time plus the slowest of the other three. The windows and the sampled patches "
        "take as long as a whole selection of the smaller scene did here."
    )


@contextmanager
def _cluster(parent: Path, workers: int) -> Iterator[Cluster]:
    """With the scheduler in a process of its own, so that its CPU time can be read."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=parent)))
        contact = str(folder / "scheduler.json")
        environment = os.environ | {
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "DASK_TEMPORARY_DIRECTORY": str(folder),
            "DASK_LOGGING__DISTRIBUTED": "error",
        }

        def start(role: str, *options: str) -> psutil.Process:
            command = ["-m", "dask", role, "--scheduler-file", contact, *_ON_LOOPBACK, *options]
            process = subprocess.Popen([sys.executable, *command], env=environment)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return psutil.Process(process.pid)

        head = start("scheduler", "--port", "0")
        small = "--no-nanny", "--nthreads", "1", "--memory-limit", "1.5GB"
        members = [start("worker", *small) for _ in range(workers)]
        client = stack.enter_context(Client(scheduler_file=contact, timeout=120))
        client.wait_for_workers(workers, timeout=300)
        yield Cluster(head, members, folder)
