"""Cubes as users hold them: other layouts, lazy arrays, a rival denoiser and many bands.

    python -m pipelines.benchmarks.sources FOLDER [--only PART ...] [--repeats 3] [--shrink 4]

FOLDER takes about 14 GB. The part `denoise` needs Spectral Python (pip install spectral).
"""

import argparse
import json
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import dask.array as da
import numpy as np
import psutil
import xarray as xr
from scipy.interpolate import CubicSpline

import dbs
from dbs.demo import indian_pines
from pipelines.benchmarks.large_scenes import BANDS
from pipelines.benchmarks.layouts import LAYOUTS, mosaic_of_pines, write_raster
from pipelines.benchmarks.runs import (
    Bench,
    Command,
    Run,
    in_rounds,
    load_into_file_cache,
    measure,
    report,
    report_ratio,
    seconds_of,
    select,
    start_table,
)
from tests.storage.serving import serving

_COG, _BY_PIXEL = LAYOUTS["COG, deflate, blocks of 512²"], LAYOUTS["TIFF by pixel, raw strips"]

_SELECT_AND_WRITE = """
import sys, dbs, rioxarray, xarray
path, output = sys.argv[1:]
scene = {opening}
selection = dbs.select_bands(scene, 15, progress=False)
dbs.write_scene(selection.apply(scene), output, overwrite=True, progress=False)
print(selection.bands)
"""
_OPEN_ZARR = "xarray.open_zarr(path, consolidated=False)['data']"
_ON_WORKERS = """
import os, sys, threading, time, dbs, xarray
from distributed import Client, LocalCluster
from dbs.execution.clusters import KEEP_LOST_WORKERS
import dask
path, output, kills = sys.argv[1:]

def kill_one_midway(client):
    while not any(client.run(lambda dask_worker: len(dask_worker.data) > 5).values()):
        time.sleep(0.2)
    os.kill(next(iter(client.run(os.getpid).values())), 9)

layout = dict(n_workers=2, threads_per_worker=1, memory_limit="2GB", host="127.0.0.1")
with (
    dask.config.set(KEEP_LOST_WORKERS),
    LocalCluster(**layout, dashboard_address="127.0.0.1:0") as cluster,
    Client(cluster) as client,
):
    if kills == "1":
        threading.Thread(target=kill_one_midway, args=(client,), daemon=True).start()
    scene = xarray.open_zarr(path, consolidated=False)["data"]
    selection = dbs.select_bands(scene, 15, progress=False)
    dbs.write_scene(selection.apply(scene), output, overwrite=True, progress=False)
print(selection.bands)
"""
_MNF = """
import sys, numpy, spectral
image = spectral.open_image(sys.argv[1]).load()
signal, noise = spectral.calc_stats(image), spectral.noise_from_diffs(image)
denoised = spectral.mnf(signal, noise).denoise(image, snr=10)
spectral.envi.save_image(sys.argv[2], denoised, dtype=numpy.float32, force=True)
"""


def layouts(bench: Bench) -> None:
    side, ratios, chosen = bench.side(2048), [], set()
    for name, layout in LAYOUTS.items():
        path = layout.made_in(bench.folder, side)
        ours, floors = in_rounds(
            [select(path), partial(layout.floor, path, side)], bench.repeats
        ).values()
        chosen |= {str(json.loads(run.printed)["bands"]) for run in ours}
        peak = f"{max(run.peak_gb for run in ours):.2f} GB"
        ratios.append(report_ratio(name, "at most 4×", seconds_of(ours), seconds_of(floors), peak))
    detail = f"{len(chosen)} distinct choice(s) of bands"
    report("geometric mean", f"{geometric_mean(ratios):.2f}×", "at most 2.5×", detail)


def reads(bench: Bench) -> None:
    path = _COG.made_in(bench.folder, bench.side(2048))
    counters, size = psutil.Process().io_counters, path.stat().st_size
    _choose(indian_pines())  # So that no import is counted.
    before = counters().read_chars
    _choose(dbs.open_scene(path))
    report(
        "the COG, bytes read", f"{(counters().read_chars - before) / size:.2f}×", "at most 1.3×", ""
    )

    sent = []

    def count(request: Any) -> None:
        first, last = request.headers.get("Range", f"bytes=0-{size - 1}")[6:].split("-")
        if request.command == "GET" and request.path == f"/{path.name}":
            sent.append(int(last) + 1 - int(first))

    with serving(path.parent) as server:
        server.refusal = count
        _choose(dbs.open_scene(f"{server.url}/{path.name}"))
    report(
        "the same over HTTP", f"{sum(sent) / size:.2f}×", "at most 1.3×", f"{len(sent)} requests"
    )

    cube = mosaic_of_pines(bench.side(2048))
    for chunks in ((1, -1, -1), (10, 320, 320), (-1, 256, 256), (-1, 64, 64)):
        calls: Counter[Any] = Counter()
        lazy = da.from_array(cube, chunks, name=False).map_blocks(_counting(calls), meta=cube[:0])
        _choose(xr.DataArray(lazy, dims=("band", "y", "x")))
        times = calls.total() / lazy.npartitions
        report(f"chunks of {lazy.chunksize}, times computed", f"{times:.2f}", "at most 1.5", "")


def memory(bench: Bench) -> None:
    for side in map(bench.side, (2048, 4096)):
        run = _script(bench, _SELECT_AND_WRITE.format(opening=_OPEN_ZARR), _by_band(bench, side))
        title, detail = f"`open_zarr`, a chunk per band, {side}²", f"{run.seconds:.0f} s"
        report(f"{title}: peak on threads", f"{run.peak_gb:.2f} GB", "at most 1.5 GB", detail)


def workers(bench: Bench) -> None:
    path = _by_band(bench, side := bench.side(4096))
    calm, hit = (_script(bench, _ON_WORKERS, path, kills) for kills in "01")
    detail = f"{calm.seconds:.0f} s; {calm.peak_gb:.1f} GB in all"
    report(f"{side}² on two workers of 2 GB: restarts", f"{calm.workers_started - 2}", "0", detail)
    outcome = "the same bands" if hit.printed == calm.printed else "other bands"
    detail = f"{hit.seconds:.0f} s; {hit.workers_started - 2} restart(s)"
    report("with one killed", outcome, "the same bands", detail)


def rioxarray(bench: Bench) -> None:
    openings = "rioxarray.open_rasterio(path, chunks=True)", "dbs.open_scene(path)"
    for layout in (_BY_PIXEL, _COG):
        path = layout.made_in(bench.folder, bench.side(2048))
        scripts = (_SELECT_AND_WRITE.format(opening=opening) for opening in openings)
        runs = in_rounds([partial(_script, bench, each, path) for each in scripts], bench.repeats)
        title = f"`open_rasterio(chunks=True)` against `open_scene`, {path.name}"
        report_ratio(title, "at most 2×", *map(seconds_of, runs.values()))


def denoise(bench: Bench) -> None:
    path = bench.folder / "denoise.img"
    write_raster(path, mosaic_of_pines(bench.side(512)), "ENVI", interleave="bip")
    rival = partial(measure, ["-c", _MNF, path.with_suffix(".hdr"), bench.folder / "mnf.hdr"])
    targets = {"principal": 1.5, "fourier": 2.2}
    ours = {name: Command("decompose", path, ("--transform", name)) for name in targets}
    runs = in_rounds([ours["principal"], rival, ours["fourier"]], bench.repeats)
    for name, most in targets.items():
        title, pair = f"`decompose`, {name}, against MNF", (runs[ours[name]], runs[rival])
        report_ratio(title, f"at most {most}×", *map(seconds_of, pair))


def many_bands(bench: Bench) -> None:
    """Pines' spectra, resampled, with fresh noise in each band as a finer spectrometer has."""
    pines, random = indian_pines().transpose("y", "x", "band").values, np.random.default_rng(0)
    spline = CubicSpline(np.linspace(0, 1, BANDS), pines, axis=2)
    cubes = [spline(np.linspace(0, 1, count)) for count in (2000, BANDS)]
    cubes = [(cube + random.normal(0, 10, cube.shape)).astype(np.float32) for cube in cubes]
    _choose(cubes[1])
    runs = in_rounds([partial(_choose, cube) for cube in cubes], bench.repeats)
    report_ratio("2,000 bands against 200, at 145²", "at most 15×", *runs.values())


def _choose(scene: Any) -> float:
    started = time.perf_counter()
    dbs.select_bands(scene, 15, progress=False)
    return time.perf_counter() - started


def _counting(calls: Counter[Any]) -> Callable[..., np.ndarray]:
    def count(chunk: np.ndarray, block_id: Any = None) -> np.ndarray:
        calls[block_id] += 1
        return chunk

    return count


def _script(bench: Bench, code: str, path: Path, *arguments: str) -> Run:
    load_into_file_cache(path)
    return measure(["-c", code, path, bench.folder / "out.zarr", *arguments])


def _by_band(bench: Bench, side: int) -> Path:
    """Written a band at a time, as the larger scene need not fit in memory."""
    path = bench.folder / f"by-band-{side}.zarr"
    if not path.exists():
        cube = mosaic_of_pines(bench.side(2048))
        repeats = -(-side // cube.shape[1])
        lazy = da.tile(da.from_array(cube, (1, -1, -1), name=False), (repeats, repeats))
        scene = xr.Dataset(
            {"data": (("band", "y", "x"), lazy[:, :side, :side].rechunk((1, -1, -1)))}
        )
        scene.to_zarr(draft := path.with_suffix(".draft"), mode="w", consolidated=False)
        draft.rename(path)
    return path


def main() -> None:
    parts = {
        p.__name__: p for p in (layouts, reads, memory, workers, rioxarray, denoise, many_bands)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(parts), help="default: all")
    parser.add_argument("--repeats", type=int, default=3, help="pairs per ratio; default: 3")
    parser.add_argument("--shrink", type=int, default=1, help="divide the scenes' sides by this")
    arguments = parser.parse_args()
    bench = Bench(arguments.folder.resolve(), arguments.repeats, arguments.shrink)
    bench.folder.mkdir(parents=True, exist_ok=True)
    start_table("measure", "measured", "target", "detail")
    for name in arguments.only or parts:
        parts[name](bench)


if __name__ == "__main__":
    main()
