"""How near B is to the scene with the defaults, at any size, and whether its patches show.

    python -m pipelines.benchmarks.decomposition [--houston FILE.mat] [--whole] [--picture FILE.png]

The error is ‖B − Y‖ / ‖Y − mean spectrum‖. A seam ratio is the mean absolute step between
neighbouring pixels where a patch starts or ends (edges), or inside an overlap, over the mean step
elsewhere. Y has no seams, so its ratios show what chance gives. A large mosaic is measured on a
seeded choice of windows, each of which costs only its own patches.
"""

import argparse
import io
import itertools
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import scipy.io
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import dbs
from dbs.demo import indian_pines
from dbs.methods.thbscur.patches import patch_spans
from pipelines.benchmarks.runs import report, start_table

CROP, WINDOW = 64, 256
# Crops start off the patches' grid: a patch that held just one crop would be too easy.
CROP_OFFSET = 20
# B is smoothed across the border between two crops, so steps this near to one count nowhere.
CROP_MARGIN = 3
EDGE, OVERLAP, ELSEWHERE, UNCOUNTED = range(4)
PICTURE_SIDE, ZOOM_SIDE, PICTURE_BYTES = 384, 80, 400_000

Window = tuple[slice, slice]


def make_mosaic(cube: np.ndarray, side: int) -> np.ndarray:
    """Turned crops of a (y, x, band) cube; the first border between them is at `CROP_OFFSET`."""
    random, count = np.random.default_rng(0), side // CROP + 2
    mosaic = np.empty((count * CROP, count * CROP, cube.shape[2]), cube.dtype)
    for y, x in itertools.product(range(0, count * CROP, CROP), repeat=2):
        top, left = (random.integers(size - CROP + 1) for size in cube.shape[:2])
        crop = cube[top : top + CROP, left : left + CROP]
        mosaic[y : y + CROP, x : x + CROP] = np.rot90(crop, random.integers(4))
    kept = slice(CROP - CROP_OFFSET, CROP - CROP_OFFSET + side)
    return mosaic[kept, kept]


def choose_windows(low_rank: xr.DataArray, most: int | None) -> list[Window]:
    """Of whole chunks, and all of them if `most` is None."""

    def spans(chunks: tuple[int, ...]) -> list[slice]:
        cuts = [0]
        for stop in itertools.accumulate(chunks):
            if stop - cuts[-1] >= WINDOW or stop == sum(chunks):
                cuts.append(stop)
        return list(itertools.starmap(slice, itertools.pairwise(cuts)))

    windows = list(itertools.product(*(spans(low_rank.chunksizes[axis]) for axis in "yx")))
    return [windows[at] for at in np.random.default_rng(0).permutation(len(windows))[:most]]


def classify_steps(size: int, patch: int, is_mosaic: bool) -> np.ndarray:
    """The kind of the step onto each pixel of an axis from the pixel before."""
    spans, places = patch_spans(size, patch), np.arange(size)
    cover = sum((span.start <= places) & (places < span.stop) for span in spans)
    kinds = np.where(cover > 1, OVERLAP, ELSEWHERE)
    kinds[np.isin(places, [end for span in spans for end in (span.start, span.stop)])] = EDGE
    if is_mosaic:
        kinds[(places - CROP_OFFSET + CROP_MARGIN) % CROP <= 2 * CROP_MARGIN] = UNCOUNTED
    return kinds


def sum_steps(values: np.ndarray, window: Window, kinds: list[np.ndarray]) -> np.ndarray:
    """Per kind of step in a (band, y, x) window: the sum of their sizes, and their number."""
    totals = np.zeros((2, UNCOUNTED + 1))
    for axis, span, axis_kinds in zip((1, 2), window, kinds, strict=True):
        steps = np.moveaxis(np.abs(np.diff(values, axis=axis)), axis, 0)
        sums = steps.sum(axis=(1, 2), dtype=np.float64)
        np.add.at(totals[0], axis_kinds[span][1:], sums)
        np.add.at(totals[1], axis_kinds[span][1:], steps[0].size)
    return totals


def measure(name: str, cube: np.ndarray, is_mosaic: bool, most_windows: int | None) -> None:
    started, parts = time.perf_counter(), _decompose(cube)
    mean = parts.observed.mean(["y", "x"], dtype=np.float64).values[:, None, None]
    kinds = [classify_steps(size, parts.params["patch"], is_mosaic) for size in cube.shape[:2]]
    squares, steps, pixels = [], [], 0
    for window in choose_windows(parts.low_rank, most_windows):
        observed, low_rank = _compute(window, parts.observed, parts.low_rank)
        residual = low_rank - observed
        squares.append([np.square(each, dtype=float).sum() for each in (residual, observed - mean)])
        steps.append([sum_steps(each, window, kinds) for each in (low_rank, residual, observed)])
        pixels += observed[0].size

    errors = np.sqrt(np.divide(*np.transpose(squares)))
    error = np.sqrt(np.divide(*np.sum(squares, axis=0)))
    seams = []
    for sums, counts in np.sum(steps, axis=0):
        edge, overlap, elsewhere = sums[:UNCOUNTED] / counts[:UNCOUNTED]
        seams.append(f"{edge / elsewhere:.2f}, {overlap / elsewhere:.2f}")
    share = pixels / (cube.shape[0] * cube.shape[1])
    extent = f"{share:.0%}; windows {errors.min():.3f} to {errors.max():.3f}"
    report(name, f"{error:.3f}", *seams, extent, f"{time.perf_counter() - started:.0f}")


def save_picture(mosaic: np.ndarray, path: Path) -> None:
    """Y, B and S in false colour: the middle of the mosaic, and the middle of that."""
    parts, side = _decompose(mosaic), min(PICTURE_SIDE, len(mosaic))
    window = (_middle(len(mosaic), side),) * 2
    bands = (np.array([0.25, 0.14, 0.08]) * parts.observed.sizes["band"]).astype(int)
    arrays = (each.isel(band=bands) for each in (parts.observed, parts.low_rank, parts.sparse))
    observed, low_rank, sparse = (np.moveaxis(each, 0, 2) for each in _compute(window, *arrays))
    low, high = np.percentile(observed, [1, 99], axis=(0, 1))
    images = {
        "Y": (observed - low) / (high - low),
        "B": (low_rank - low) / (high - low),
        "S (grey is zero)": 0.5 + sparse / (high - low),
    }

    figure = Figure(figsize=(9.6, 6.7), dpi=100, layout="constrained")
    panels, zoom = figure.subplots(2, 3), _middle(side, min(ZOOM_SIDE, side))
    for (above, below), (title, image) in zip(panels.T, images.items(), strict=True):
        above.imshow(image.clip(0, 1))
        below.imshow(image[zoom, zoom].clip(0, 1), interpolation="nearest")
        above.set(title=title, xticks=[], yticks=[])
        below.set(xticks=[], yticks=[])
    panels[0, 0].set_ylabel(f"{side} pixels of {len(mosaic)}")
    panels[1, 0].set_ylabel(f"the middle {zoom.stop - zoom.start}")
    figure.savefig(drawn := io.BytesIO(), format="png")
    for colours in (256, 128, 64, 32):
        Image.open(drawn).convert("RGB").quantize(colours).save(path, optimize=True)
        if path.stat().st_size < PICTURE_BYTES:
            break
    print(f"\nWrote {path}: {path.stat().st_size / 1e3:.0f} kB")


def _decompose(cube: np.ndarray) -> dbs.Decomposition:
    return dbs.decompose(da.from_array(cube, (WINDOW, WINDOW, -1), name=False), progress=False)


def _compute(window: Window, *arrays: xr.DataArray) -> list[np.ndarray]:
    """In one graph, so that B and S share their patches."""
    lazy = (each.transpose("band", "y", "x").data[:, *window] for each in arrays)
    return [values.astype(np.float32) for values in dask.compute(*lazy)]


def _middle(size: int, side: int) -> slice:
    return slice((size - side) // 2, (size + side) // 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--houston", type=Path, metavar="FILE.mat", help="with hyprImg")
    parser.add_argument(
        "--sides", type=int, nargs="*", default=[480, 1024, 2048], help="of mosaics"
    )
    parser.add_argument("--windows", type=int, default=4, help="per mosaic; default: 4")
    parser.add_argument("--whole", action="store_true", help="measure every window")
    parser.add_argument("--picture", type=Path, help="of the largest mosaic of Indian Pines")
    parser.add_argument("--only-picture", action="store_true", help="measure nothing")
    arguments = parser.parse_args()
    if (arguments.only_picture or arguments.picture) and not (
        arguments.picture and arguments.sides
    ):
        parser.error("a picture needs --picture FILE.png and at least one of --sides")

    cubes = {"Indian Pines": np.ascontiguousarray(indian_pines().transpose("y", "x", "band"))}
    if arguments.houston:
        cubes["Houston 2018"] = scipy.io.loadmat(arguments.houston)["hyprImg"]
    if not arguments.only_picture:
        seams = (f"seams of {name}: edges, overlaps" for name in ("B", "B − Y", "Y"))
        start_table("scene", "error", *seams, "measured on", "seconds")
        report("target", "at most 0.25, not rising", "at most 1.2", "", "", "", "")
        most_windows = None if arguments.whole else arguments.windows
        for name, cube in cubes.items():
            measure(name, cube, False, None)
            for side in arguments.sides:
                measure(f"{name}, {side}² mosaic", make_mosaic(cube, side), True, most_windows)
    if arguments.picture:
        save_picture(make_mosaic(cubes["Indian Pines"], max(arguments.sides)), arguments.picture)


if __name__ == "__main__":
    main()
