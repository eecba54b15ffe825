"""What a job costs for each scene, with 2,000 small scenes against 200.

    python -m pipelines.benchmarks.many_scenes [--repeats 3]

Time and memory are counted from after the imports, which would otherwise favour the larger job.
It needs Linux.
"""

import argparse
import json
import shutil
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

import dbs
from pipelines.benchmarks.runs import in_rounds, report, start_table, watch_python

COUNTS = 200, 2000
JOB = 'scenes = "*.tif"\nk = 5\nshared = {}\nmethod = "{}"\n[output]\nfolder = "out"\n'
MEASURED_RUN = """
import json, sys, time
from dbs.jobs.job import read_job
from dbs.jobs.manifest import Manifest
from dbs.jobs.run import run_job

def peak():  # getrusage would count the parent's memory too.
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])

def save(manifest, save=Manifest.save):
    save(manifest)
    written.append(manifest.file.size())

written, Manifest.save = [], save
memory, started = peak(), time.perf_counter()
outcomes = run_job(read_job(sys.argv[1]), lambda outcome: None).outcomes
assert {outcome.status for outcome in outcomes} == {sys.argv[2]}
costs = time.perf_counter() - started, peak() - memory, sum(written)
print(json.dumps([cost / len(outcomes) for cost in costs]))
"""


def make_scenes(folder: Path, count: int) -> None:
    """32 × 32 pixels of Indian Pines in 40 bands, from 16 places."""
    folder.mkdir()
    pines = dbs.demo.indian_pines()[::5]
    for number, (row, column) in enumerate(32 * np.array(list(np.ndindex(4, 4)))):
        dbs.write_scene(pines[:, row : row + 32, column : column + 32], folder / f"{number}.tif")
    for number in range(16, count):
        shutil.copy(folder / f"{number % 16}.tif", folder / f"{number}.tif")


def first_run_and_rerun(folder: Path, job: str) -> list[list[float]]:
    shutil.rmtree(folder / "out", ignore_errors=True)
    (file := folder / "job.toml").write_text(job)
    commands = (["-c", MEASURED_RUN, file, status] for status in ("done", "skipped"))
    return [json.loads(watch_python(command, lambda _: None, 1)) for command in commands]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--method", default="thbscur")
    parser.add_argument("--shared", nargs="+", choices=["true", "false"], default=["true"])
    arguments = parser.parse_args()
    start_table("per scene, 2,000 against 200", "time", "memory", "manifest", "ms per scene")
    with tempfile.TemporaryDirectory() as top:
        folders = [Path(top, str(count)) for count in COUNTS]
        for folder, count in zip(folders, COUNTS, strict=True):
            make_scenes(folder, count)
        for shared in arguments.shared:
            job = JOB.format(shared, arguments.method)
            trials = [partial(first_run_and_rerun, folder, job) for folder in folders]
            few, many = map(np.array, in_rounds(trials, arguments.repeats).values())
            for at, name in enumerate(("first run", "rerun")):
                ratios = np.median(many[:, at] / few[:, at], axis=0)
                times = ", ".join(f"{1000 * median(each[:, at, 0]):.0f}" for each in (many, few))
                report(f"shared = {shared}, {name}", *(f"{r:.2f}×" for r in ratios), times)


if __name__ == "__main__":
    main()
