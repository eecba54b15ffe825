"""Speed and memory on large scenes, as ratios within one run.

    python -m pipelines.benchmarks.scale FOLDER [--only PART ...] [--against CHECKOUT] [--shrink 8]

FOLDER takes about 17 GB of scenes, which later runs reuse. The floor is the least that any selector
does: read the scene once, by the quickest route that dbs knows, and sum its band Gram matrix in
float32 on all cores. It is timed inside a warm process; dbs is timed from start to exit. Both find
the scene in the file cache. The two sides of a ratio run in turn, and the figure is the median of
the pairs' ratios. The parts speed, workers and max-info share their runs.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil

import dbs
from dbs.demo import indian_pines, indian_pines_labels
from pipelines.benchmarks.runs import (
    CHECKOUT,
    Bench,
    Command,
    Floor,
    Run,
    in_rounds,
    report,
    report_ratio,
    seconds_of,
    select,
    start_table,
    watch_python,
)
from pipelines.benchmarks.scheduler import scheduler, tasks

SHARING_PARTS = ("speed", "workers", "max-info")

_TIME_WARM_PINES = """
import json, statistics, timeit, dbs
scene = dbs.demo.indian_pines()
times = timeit.repeat(lambda: dbs.select_bands(scene, 15, progress=False), number=1, repeat=4)
print(json.dumps([dbs.__file__, statistics.median(times[1:])]))
"""


def speed(bench: Bench, parts: Collection[str]) -> None:
    small, large = bench.scene(2048), bench.scene(4096)
    at_small, at_large = f"{bench.side(2048)}²", f"{bench.side(4096)}²"
    max_info, two_workers = select(large, "--method", "max-info"), select(large, "--workers", "2")
    # In an order that keeps the two sides of each pair close in time.
    rows = [
        ("speed", f"{at_small}, against the floor", 4, select(small), Floor(small)),
        ("max-info", f"{at_large}, max-info, against the floor", 2.5, max_info, Floor(large)),
        ("speed", f"{at_large}, against the floor", 2, select(large), Floor(large)),
        ("workers", f"{at_large}, two workers against threads", 1.4, two_workers, select(large)),
    ]
    rows = [row[1:] for row in rows if row[0] in parts]
    runs = in_rounds(
        [trial for *_, above, below in rows for trial in (above, below)], bench.repeats
    )
    for measure, most, above, below in rows:
        _compare(measure, f"at most {most}×", runs[above], runs[below])
    if "speed" in parts:
        solves = ([run.timings["solve"] for run in runs[select(path)]] for path in (large, small))
        report_ratio(f"the solver, {at_large} against {at_small}", "at most 1.2×", *solves)


def memory(bench: Bench) -> None:
    for side, limit, target in ((2048, "1.5GB", "at most 3.6 GB"), (4096, "2GB", "no restart")):
        run = select(bench.scene(side), "--workers", "2", "--memory-limit", limit)()
        _report_memory(f"{bench.side(side)}², 2 workers of {limit}", target, [run], workers=2)


def guided(bench: Bench) -> None:
    """With a value at every pixel, which is the most to read, and with one target."""
    path = bench.scene(2048)
    scene, values, target = (
        dbs.open_scene(path),
        bench.folder / "values.tif",
        bench.folder / "t.csv",
    )
    band = scene[[40]].astype("float32") / scene[[28]].values
    dbs.write_scene(band, values, overwrite=True, progress=False)
    spectrum = np.c_[np.linspace(400, 2500, len(scene)), scene[:, 5, 5].values]
    np.savetxt(target, spectrum, "%g", ",", header="wavelength,target", comments="")
    guides = {"values": values, "target": target}
    commands = {kind: select(path, f"--{kind}", str(file)) for kind, file in guides.items()}
    runs = in_rounds([commands["values"], select(path), commands["target"]], bench.repeats)
    for kind, command in commands.items():
        measure = f"{bench.side(2048)}², --{kind} against label-free"
        _compare(measure, "at most 1.2×", runs[command], runs[select(path)])


def decompose(bench: Bench) -> None:
    path, measure = bench.scene(1024), f"decompose, {bench.side(1024)}²"
    commands = [
        Command("decompose", path, ("--workers", count, "--memory-limit", "1.5GB"))
        for count in ("1", "2")
    ]
    one, two = in_rounds(commands, bench.repeats).values()
    report_ratio(
        f"{measure}, one worker against two", "at least 1.7×", seconds_of(one), seconds_of(two)
    )
    _report_memory(f"{measure}, 1 worker of 1.5GB", "no restart", one, workers=1)
    _report_memory(f"{measure}, 2 workers of 1.5GB", "no restart", two, workers=2)


def sample(bench: Bench) -> None:
    path, measure = bench.scene(4096), f"`--sample 0.05`, {bench.side(4096)}²"
    command = ["-m", "dbs", "select", path, "-k", "15", "--json"]
    # Modules that load later count as pixels, so this baseline can only overstate the share.
    imports, _ = _count_reads(["-c", "import dbs; dbs.open_scene, dbs.select_bands"], path)
    shares, selections = {}, {}
    for name, options in {"sample": ["--sample", "0.05"], "full": []}.items():
        count, printed = _count_reads([*command, *options], path)
        shares[name], selections[name] = (
            (count - imports) / path.stat().st_size,
            json.loads(printed),
        )
    if shares["full"] < 1:
        raise RuntimeError(f"The counter misses reads: a full run shows {shares['full']:.0%}.")
    seconds = {name: sum(each["timings"].values()) for name, each in selections.items()}
    detail = f"{seconds['sample']:.1f} s; a full run reads {shares['full']:.0%} in "
    detail += f"{seconds['full']:.1f} s; both less {imports / 1e6:.0f} MB of imports"
    report(f"{measure}, bytes read", f"{shares['sample']:.1%}", "at most 10%", detail)

    bands = {name: each["bands"] for name, each in selections.items()}
    results = dbs.evaluate(
        indian_pines(), indian_pines_labels(), bands, classifier=["svm", "knn"], progress=False
    )
    means = results["overall_accuracy"].mean(["k", "repeat"])
    for classifier in means["classifier"].values:
        sampled, full = means.sel(classifier=classifier, selector=["sample", "full"]).values
        detail = f"{sampled:.2f} against {full:.2f}"
        report(f"{measure}, {classifier}", f"{sampled - full:+.2f}", "within 1 point", detail)


def pines(bench: Bench, other: Path) -> None:
    trials = [partial(_time_warm_pines, checkout) for checkout in (CHECKOUT, other.resolve())]
    seconds = in_rounds(trials, bench.repeats).values()
    report_ratio("warm Indian Pines, against the other checkout", "at most 1×", *seconds)


def _time_warm_pines(checkout: Path) -> float:
    printed = subprocess.check_output(
        [sys.executable, "-c", _TIME_WARM_PINES],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout)},
    )
    module, seconds = json.loads(printed)
    if not Path(module).resolve().is_relative_to(checkout):
        raise RuntimeError(f"{checkout} holds no dbs package; Python found {module}.")
    return seconds


def _count_reads(arguments: Sequence[Any], scene: Path) -> tuple[int, str]:
    """The bytes that a Python process and its workers get from read calls, and what it prints."""
    counts: dict[int, int] = {}
    mapped: set[str] = set()

    def look(family: list[psutil.Process]) -> None:
        for member in family:
            counts[member.pid] = member.io_counters().read_chars
            mapped.update(region.path for region in member.memory_maps())

    printed = watch_python(arguments, look, interval=0.01)
    if str(scene) in mapped:
        raise RuntimeError(f"{scene} was mapped into memory, which read calls do not show.")
    return sum(counts.values()), printed


def _compare(measure: str, target: str, above: list[Run], below: list[Run]) -> float:
    stages = ", ".join(
        f"{stage} {median(run.timings[stage] for run in above):.1f}" for stage in above[0].timings
    )
    return report_ratio(measure, target, seconds_of(above), seconds_of(below), stages)


def _report_memory(measure: str, target: str, runs: list[Run], workers: int) -> None:
    restarts = sum(run.workers_started - workers for run in runs)
    peak, client = max(run.peak_gb for run in runs), max(run.client_gb for run in runs)
    detail = f"{median(seconds_of(runs)):.0f} s; client {client:.2f} GB"
    report(measure, f"{peak:.2f} GB, {restarts} restarts", target, detail)


def main() -> None:
    separate = {p.__name__: p for p in (memory, guided, decompose, sample, tasks, scheduler)}
    names = [*SHARING_PARTS, "pines", *separate]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=names, help="default: all")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="for the part pines")
    parser.add_argument("--repeats", type=int, default=3, help="pairs per ratio; default: 3")
    parser.add_argument("--shrink", type=int, default=1, help="divide the scenes' sides by this")
    arguments = parser.parse_args()
    if "pines" in (arguments.only or []) and not arguments.against:
        parser.error("the part pines needs --against CHECKOUT")
    parts = arguments.only or names
    bench = Bench(arguments.folder.resolve(), arguments.repeats, arguments.shrink)
    bench.folder.mkdir(parents=True, exist_ok=True)

    select(bench.scene(256))()  # Compiles the kernels, if this is a first run.
    start_table("measure", "measured", "target", "detail")
    if set(parts) & set(SHARING_PARTS):
        speed(bench, parts)
    if "pines" in parts and arguments.against:
        pines(bench, arguments.against)
    for name, part in separate.items():
        if name in parts:
            part(bench)


if __name__ == "__main__":
    main()
