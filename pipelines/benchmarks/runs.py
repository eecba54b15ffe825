"""What the benchmarks share: the floor, watched dbs processes, paired rounds and table rows."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import dbs
from pipelines.benchmarks.large_scenes import BANDS, BLOCK, make_scene

CHECKOUT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Bench:
    folder: Path
    repeats: int
    shrink: int  #: divides every side, to try a script quickly

    def side(self, nominal: int) -> int:
        return max(1, nominal // self.shrink // BLOCK) * BLOCK

    def scene(self, nominal: int) -> Path:
        return make_scene(self.folder, self.side(nominal))


class Run(NamedTuple):
    seconds: float
    peak_gb: float = 0  #: resident memory of all processes together
    client_gb: float = 0
    workers_started: int = 0
    printed: str = ""

    @property
    def timings(self) -> dict[str, float]:
        return json.loads(self.printed)["timings"] if self.printed else {}


@dataclass(frozen=True)
class Floor:
    """Read the scene once and sum its band Gram matrix in float32, on all cores."""

    path: Path

    def __call__(self) -> Run:
        tiles = dbs.open_scene(self.path).data.to_delayed().ravel()
        load_into_file_cache(self.path)
        with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
            sum(pool.map(_gram, tiles[: 2 * os.cpu_count()]))  # Warms the threads and their heaps.
            started = time.perf_counter()
            sum(pool.map(_gram, tiles))
            return Run(time.perf_counter() - started)


@dataclass(frozen=True)
class Command:
    """A whole ``dbs VERB SCENE -o out.zarr`` process, from start to exit."""

    verb: str
    path: Path
    options: tuple[str, ...]

    def __call__(self) -> Run:
        load_into_file_cache(self.path)
        with tempfile.TemporaryDirectory(dir=self.path.parent) as folder:
            output = f"{folder}/out.zarr"
            return measure(["-m", "dbs", self.verb, self.path, "-o", output, *self.options])


def select(path: Path, *options: str) -> Command:
    return Command("select", path, ("-k", "15", "--json", *options))


def in_rounds(trials: Iterable[Callable[[], Any]], repeats: int) -> dict[Any, list[Any]]:
    """Each distinct trial's result per round. Alternate rounds run backwards, to cancel drift."""
    results: dict[Any, list[Any]] = {trial: [] for trial in trials}
    for number in range(repeats):
        for trial in reversed(results) if number % 2 else results:
            results[trial].append(trial())
    return results


def report_ratio(
    title: str, target: str, above: Sequence[float], below: Sequence[float], detail: str = ""
) -> float:
    """Print and return the median of the ratios of paired seconds."""
    ratios = np.divide(above, below)
    pairs = ", ".join(f"{a:.2f} / {b:.2f}" for a, b in zip(above, below, strict=True))
    report(title, f"{median(ratios):.2f}×", target, "; ".join(filter(None, [f"{pairs} s", detail])))
    return median(ratios)


def report(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def start_table(*titles: str) -> None:
    print()
    report(*titles)
    report(*["---"] * len(titles))


def load_into_file_cache(path: Path) -> None:
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb") as stream:
                while stream.read(2**24):
                    pass


def watch_python(
    arguments: Sequence[Any],
    look: Callable[[list[psutil.Process]], None],
    interval: float = 0.1,
) -> str:
    """Run Python and return what it prints; `look` sees the process and then its descendants."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as messages:
        process = psutil.Popen(
            [sys.executable, *arguments], stdout=out, stderr=messages, cwd=CHECKOUT
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                look([process, *process.children(recursive=True)])
            with suppress(psutil.TimeoutExpired):
                process.wait(interval)
        out.seek(0)
        messages.seek(0)
        if process.returncode:
            sys.stderr.write(messages.read())
            raise subprocess.CalledProcessError(process.returncode, process.args)
        return out.read()


def measure(arguments: Sequence[Any]) -> Run:
    sizes: list[list[int]] = []
    parents: dict[int, int] = {}

    def look(family: list[psutil.Process]) -> None:
        sizes.append([member.memory_info().rss for member in family])
        # A worker has several threads however it was started; a resource tracker has one.
        parents.update({each.pid: each.ppid() for each in family[1:] if each.num_threads() > 1})

    started = time.perf_counter()
    printed = watch_python(arguments, look)
    seconds = time.perf_counter() - started
    workers = parents.keys() - parents.values()  # Less a fork server, if there is one.
    peak, client = max(map(sum, sizes)), max(family[0] for family in sizes)
    return Run(seconds, peak / 1e9, client / 1e9, len(workers), printed)


def gram_of(values: np.ndarray) -> np.ndarray:
    """Of (band, y, x) values, in batches of rows that stay in the cache."""
    step = max(1, 2048 // values.shape[2])
    batches = (
        values[:, row : row + step].reshape(BANDS, -1).astype(np.float32)
        for row in range(0, values.shape[1], step)
    )
    return sum((batch @ batch.T for batch in batches), np.zeros((BANDS, BANDS), np.float32))


def _gram(tile: Any) -> np.ndarray:
    return gram_of(tile.compute(scheduler="sync", optimize_graph=False))


def seconds_of(runs: Sequence[Run]) -> list[float]:
    return [run.seconds for run in runs]
