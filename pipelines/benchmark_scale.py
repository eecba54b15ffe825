"""Speed and memory on large scenes, as ratios within one run.

    python pipelines/benchmark_scale.py FOLDER [--only speed memory steps workers layouts traffic]

FOLDER takes about 17 GB of scenes, which later runs reuse. The floor is the least that any selector
does: read the scene once, by the quickest route that dbs knows, and sum its band Gram matrix in
float32 on all cores. It is timed inside a warm process; dbs is timed from start to exit. Each time
is the quickest of three, as other users of a machine only ever add to it.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from distributed import Client, get_task_stream
from large_scenes import BANDS, LAYOUTS, make_scene
from threadpoolctl import threadpool_limits

import dbs

REPEATS = 3


class Run(NamedTuple):
    seconds: float
    peak_gb: float  #: resident memory of all processes together
    client_gb: float
    processes: int
    selection: dict[str, Any]

    @property
    def per_step(self) -> float:
        # The t-CUR at the start costs as much as a step.
        return self.selection["timings"]["solve"] / (self.selection["solver"]["iterations"] + 1)


@cache
def floor(path: Path, threads: int | None = None) -> float:
    def gram(tile: Any) -> np.ndarray:
        spectra = tile.compute(scheduler="sync", optimize_graph=False).reshape(BANDS, -1)
        batches = (
            spectra[:, s : s + 2048].astype(np.float32) for s in range(0, spectra.shape[1], 2048)
        )
        return sum((batch @ batch.T for batch in batches), np.zeros((BANDS, BANDS), np.float32))

    tiles = dbs.open_scene(path).data.to_delayed().ravel()
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():  # Every run is to find the scene in the file cache.
            with file.open("rb") as stream:
                while stream.read(2**24):
                    pass
    with threadpool_limits(1), ThreadPoolExecutor(threads or os.cpu_count()) as pool:
        return min(timeit.repeat(lambda: sum(pool.map(gram, tiles)), number=1, repeat=REPEATS))


def select(path: Path, *options: str) -> Run:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder, tempfile.TemporaryFile() as out:
        command = ["-m", "dbs", "select", path, "-k", "15", "--json", "-o", f"{folder}/out.zarr"]
        started, peak, own, seen = time.perf_counter(), 0, 0, set()
        process = psutil.Popen([sys.executable, *command, *options], stdout=out)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                sizes = [member.memory_info().rss for member in family]
                peak, own = max(peak, sum(sizes)), max(own, sizes[0])
                seen |= {m.pid for m in family if "spawn_main" in " ".join(m.cmdline())}
            with suppress(psutil.TimeoutExpired):
                process.wait(0.1)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args)
        seconds = time.perf_counter() - started
        out.seek(0)
        return Run(seconds, peak / 1e9, own / 1e9, len(seen), json.load(out))


@cache
def quickest(path: Path, *options: str) -> Run:
    return min((select(path, *options) for _ in range(REPEATS)), key=lambda run: run.seconds)


def report(measure: str, value: str, target: str, detail: str) -> None:
    print(f"| {measure} | {value} | {target} | {detail} |", flush=True)


def against_floor(measure: str, path: Path, base: float, target: str, *options: str) -> float:
    run = quickest(path, *options)
    stages = ", ".join(f"{name} {time:.1f}" for name, time in run.selection["timings"].items())
    report(
        measure,
        f"{run.seconds / base:.2f}×",
        target,
        f"{run.seconds:.1f} s ({stages}); floor {base:.1f} s",
    )
    return run.seconds / base


def speed(folder: Path) -> None:
    small, large = make_scene(folder, 2048), make_scene(folder, 4096)
    against_floor("2048², whole process", small, floor(small), "8×")
    base = floor(large)
    against_floor("4096², whole process", large, base, "5×")
    against_floor("4096², max-info", large, base, "2.5×", "--method", "max-info")


def memory(folder: Path) -> None:
    for side, limit, target in ((2048, "1.5GB", "3.6 GB"), (4096, "2GB", "no worker killed")):
        run = select(make_scene(folder, side), "--workers", "2", "--memory-limit", limit)
        detail = (
            f"{run.processes - 2} restarted; client {run.client_gb:.2f} GB; {run.seconds:.0f} s"
        )
        report(f"{side}², 2 workers of {limit}", f"{run.peak_gb:.2f} GB", target, detail)


def steps(folder: Path) -> None:
    small, large = (quickest(make_scene(folder, side)) for side in (2048, 4096))
    detail = f"{small.per_step:.2f} s, {large.per_step:.2f} s"
    report(
        "time per step, 4× the pixels", f"{large.per_step / small.per_step:.2f}×", "2.3×", detail
    )


def workers(folder: Path) -> None:
    path, small = make_scene(folder, 4096), make_scene(folder, 2048)
    one, two = quickest(path, "--workers", "1"), quickest(path, "--workers", "2")
    working = [sum(run.selection["timings"][s] for s in ("read", "solve")) for run in (one, two)]
    detail = f"{one.seconds:.1f} s, {two.seconds:.1f} s"
    detail += f"; read and solve alone {working[0] / working[1]:.2f}×"
    detail += f"; the floor itself {floor(small, 1) / floor(small, 2):.2f}×"
    report("two workers against one, 4096²", f"{one.seconds / two.seconds:.2f}×", "1.6×", detail)


def layouts(folder: Path) -> None:
    tiled, *others = (make_scene(folder, 2048, layout) for layout in LAYOUTS)
    allowed = 1.5 * against_floor("2048², tiled", tiled, floor(tiled), "8×")
    for layout, path in zip(LAYOUTS[1:], others, strict=True):
        against_floor(f"2048², {layout}", path, floor(path), f"{allowed:.2f}×")


def traffic(folder: Path) -> None:
    """What a step costs on two workers: eight steps' difference between two solves."""

    def sent(dask_worker: Any) -> int:
        return dask_worker.transfer_outgoing_bytes_total

    def cost(client: Client, path: Path, max_iter: int) -> np.ndarray:
        before = sum(client.run(sent).values())
        with get_task_stream(client) as stream:
            dbs.select_bands(dbs.open_scene(path), 15, max_iter=max_iter, tol=0, progress=False)
        return np.array([len(stream.data), sum(client.run(sent).values()) - before])

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        for side in (2048, 4096):
            short, long = (cost(client, make_scene(folder, side), n) for n in (2, 10))
            tasks, size = (long - short) / 8
            report(f"{side}², per step", f"{tasks:.0f} tasks", "", f"{size / 1e6:.0f} MB moved")


def main() -> None:
    parts = {part.__name__: part for part in (speed, memory, steps, workers, layouts, traffic)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    select(make_scene(arguments.folder, 256))  # Compiles the kernels, if this is a first run.
    print("| measure | measured | target | detail |\n|---|---|---|---|")
    for name in arguments.only:
        parts[name](arguments.folder)


if __name__ == "__main__":
    main()
