"""The scan: one read of a scene's tiles, and the few reasons to read them again."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.execution.map_tiles import map_tiles
from dbs.scene.nodata import LEAST_PRESENCE
from dbs.scene.scene import Scene
from dbs.scene.tiles import Window
from dbs.statistics.dead_lines import count_dead, count_valid
from dbs.statistics.overview import (
    FOR_REPORTS,
    Overview,
    ThumbnailGrid,
    ThumbnailSize,
    with_blended_edges,
    with_dead_lines,
)
from dbs.statistics.sampling import PixelSample, cut_to_tiles
from dbs.statistics.screening.edges import mask_blended_edges
from dbs.statistics.screening.fitting import SPARE_PIXELS
from dbs.statistics.screening.rules import BLENDED, INCOMPLETE, MASKED, Screen
from dbs.statistics.screening.windows import SampleWindows
from dbs.statistics.tile_statistics import Moments, PixelCounts, TileScanner, TileStatistics
from dbs.storage.checkpoints import RecordFolder

#: The covariance comes from one to two times this many pixels, and never from under a quarter.
COVARIANCE_PIXELS = 2**20
# Beyond this many pixels, float32's rounding averages out over the batches.
_PIXELS_IN_FLOAT64 = 2**18
_MOST_REFITS = 3
_log = logging.getLogger("dbs")


class BlankSceneError(InputError):
    """A scene has no valid pixel, or no two that differ."""


@dataclass(frozen=True)
class SceneStatistics:
    scene: Scene  #: the bands that were read, with any blended edges masked
    blocks: list[Window] | None  #: the part that was read; None for all
    moments: Moments  #: of physical values
    valid_counts: tuple[NDArray, NDArray]  #: valid pixels per row and per column
    dead_lines: NDArray  #: per band
    pixel_sample: PixelSample
    excluded: dict[int, str]  #: the reason, by band number
    screen: Screen | None  #: to be applied wherever the scene is read again
    pixel_counts: PixelCounts
    overview: Overview | None = None
    checkpoints: RecordFolder | None = None  #: where a method may save its work on this scene


@dataclass(frozen=True)
class _Plan:
    """How the tiles are to be read."""

    scene: Scene
    windows: SampleWindows
    scanner: TileScanner
    every_pixel: bool
    refits: int  #: how often the screen may still be fitted anew


class _Read(NamedTuple):
    """What one read of the tiles showed."""

    totals: TileStatistics  #: without the lines and overview tiles, which stay on the workers
    moments: Moments  #: the count and ranges of all valid pixels; the rest from those drawn
    valid_counts: tuple[NDArray, NDArray]
    dead_lines: NDArray
    overview: Overview | None

    @property
    def varies(self) -> NDArray:
        """Per band."""
        return self.moments.low < self.moments.high


def scan_scene(
    executor: Executor,
    scene: Scene,
    blocks: list[Window] | None = None,
    *,
    seed: int = 0,
    screen: bool = True,
    every_pixel: bool = False,
    thumbnail: ThumbnailSize | None = FOR_REPORTS,
) -> SceneStatistics:
    """Fit the screen on a few windows, and read the scene, or its sampled `blocks`, with it.

    The covariance comes from a million pixels or so, unless `every_pixel` is to count.
    """
    _log.info(
        "Reading %s: %d tiles of up to %d x %d pixels in %d bands; sample: %s",
        scene.files[0] if scene.files else "an array",
        scene.values.npartitions,
        *scene.values.chunksize[1:],
        len(scene.bands),
        "every block" if blocks is None else f"{len(blocks)} blocks",
    )
    grid = None
    if thumbnail is not None and not scene.is_table:
        grid = ThumbnailGrid.of(scene.shape, scene.pixel_bytes, thumbnail)
    plan_for = partial(_first_plan, executor, blocks, grid, seed, screen, every_pixel)

    plan, overview = plan_for(scene), None
    excluded: dict[int, str] = {}
    while True:
        masked, read = _read_tiles(executor, plan, blocks)
        if better := (
            _with_missed_dirt(plan, read)
            or _without_screen(plan, read)
            or _more_densely(plan, read)
        ):
            plan = better
            continue
        overview = read.overview.with_bands_of(overview) if read.overview else overview
        unusable, present = _find_unusable(read), read.totals.present
        excluded |= {int(plan.scene.bands.numbers[at]): why for at, why in unusable.items()}
        if not any(0 < present[at] < present.max() for at in unusable):
            break
        # A band that is left out had cost the others some pixels.
        plan = plan_for(plan.scene.take(np.setdiff1d(np.arange(len(present)), list(unusable))))

    if read.totals.pixel_sample is None:
        where = "The scene has" if blocks is None else "The sampled blocks have"
        raise BlankSceneError(
            f"{where} no valid pixel: each is masked, or is nodata or NaN in too many bands."
        )
    return SceneStatistics(
        scene=masked,
        blocks=blocks,
        moments=_physical_moments(plan, read),
        valid_counts=read.valid_counts,
        dead_lines=read.dead_lines,
        pixel_sample=read.totals.pixel_sample,
        excluded=excluded,
        screen=plan.scanner.screen,
        pixel_counts=read.totals.pixel_counts,
        overview=overview,
    )


def _first_plan(
    executor: Executor,
    blocks: list[Window] | None,
    grid: ThumbnailGrid | None,
    seed: int,
    is_screened: bool,
    every_pixel: bool,
    scene: Scene,
) -> _Plan:
    windows = SampleWindows(executor, scene, blocks, seed)
    screen, valid_share = windows.fit_screen()
    scanner = TileScanner(
        shape=scene.shape,
        nodata=scene.nodata,
        stride=1 if every_pixel else _stride_for(windows.area, valid_share),
        seed=seed,
        precision=np.float64 if windows.area <= _PIXELS_IN_FLOAT64 else np.float32,
        screen=screen if is_screened else None,
        seeks_suspects=not windows.is_whole,
        thumbnail_grid=grid,
    )
    return _Plan(scene, windows, scanner, every_pixel, 0 if windows.is_whole else _MOST_REFITS)


def _stride_for(area: int, valid_share: float) -> int:
    return max(1, int(area * max(valid_share, 0.01)) // COVARIANCE_PIXELS)


def _with_missed_dirt(plan: _Plan, read: _Read) -> _Plan | None:
    """If windows around the suspect pixels call for other rules."""
    if not (plan.refits and plan.scanner.screen and read.moments.pixels):
        return None
    counts = read.totals.pixel_counts
    with_holes = counts.left_out[INCOMPLETE] + counts.imputed
    plan.windows.add_around(read.totals.suspect_pixels)
    screen, valid_share = plan.windows.fit_screen(
        must_impute=with_holes > SPARE_PIXELS * read.moments.pixels
    )
    if screen.has_rules_of(plan.scanner.screen):
        return None
    _log.info("Reading again, as the scan met dirt that the first windows had missed")
    stride = 1 if plan.every_pixel else _stride_for(plan.windows.area, valid_share)
    scanner = replace(plan.scanner, screen=screen, stride=stride)
    return replace(plan, scanner=scanner, refits=plan.refits - 1)


def _without_screen(plan: _Plan, read: _Read) -> _Plan | None:
    """If what looked like fill was all there is."""
    if plan.scanner.screen is None or read.varies.any():
        return None
    return replace(plan, scanner=replace(plan.scanner, screen=None))


def _more_densely(plan: _Plan, read: _Read) -> _Plan | None:
    """If the windows misjudged how many pixels the covariance can spare."""
    drawn, pixels, stride = read.totals.moments, read.moments.pixels, plan.scanner.stride
    if drawn is None or stride == 1:
        return None
    if drawn.pixels < min(pixels, COVARIANCE_PIXELS // 4):
        stride = max(1, min(stride // 2, pixels // COVARIANCE_PIXELS))
    elif ((drawn.low == drawn.high) & read.varies).any():
        stride = 1  # A band that varies in only a few pixels would seem to have no variance.
    else:
        return None
    return replace(plan, scanner=replace(plan.scanner, stride=stride), refits=0)


def _read_tiles(
    executor: Executor, plan: _Plan, blocks: list[Window] | None
) -> tuple[Scene, _Read]:
    """Also returns the scene with its blended edges masked."""
    scene, blended = mask_blended_edges(executor, plan.scene, blocks, plan.scanner.screen)
    graph, windows = Graph(), cut_to_tiles(scene, blocks)
    tiles = map_tiles(graph, plan.scanner, scene.values, scene.mask, name="scan", windows=windows)
    totals = graph.reduce(TileStatistics.merge, tiles)
    conclusion = graph.call(_conclude, plan.scanner, scene.bands.numbers, totals)
    read = executor.compute(graph, conclusion, "Reading")
    # The tiles meet blended edges as a mask.
    counts = read.totals.pixel_counts.adding({BLENDED: blended, MASKED: -blended})
    read = read._replace(totals=read.totals._replace(pixel_counts=counts))
    if blended and read.overview:
        read = read._replace(
            overview=with_blended_edges(read.overview, plan.scene.mask is not None)
        )
    return scene, read


def _conclude(scanner: TileScanner, bands: NDArray, totals: TileStatistics) -> _Read:
    """Runs on a worker, as the lines and the overview's tiles are bulky."""
    rows, columns = (count_valid(totals.lines, *pair) for pair in enumerate(scanner.shape))
    pixels, counts = int(rows.sum()), totals.pixel_counts
    # A pixel that is neither valid nor left out for a reason lacks some band.
    counts = counts.adding({INCOMPLETE: counts.pixels - pixels - counts.left_out.total()})
    brief = totals._replace(pixel_counts=counts, lines={}, overview_tiles=[])
    if (drawn := totals.moments) is None:
        return _Read(brief, Moments.empty(len(bands)), (rows, columns), np.zeros(len(bands)), None)

    scatter = drawn.scatter * (pixels / max(drawn.pixels, 1))
    low, high = totals.low.astype(float), totals.high.astype(float)
    dead_lines = count_dead(totals.lines, totals.low < totals.high)
    overview = None
    if grid := scanner.thumbnail_grid:
        bands_present = int(np.count_nonzero(totals.present))
        overview = grid.assemble(totals.overview_tiles, bands, scanner.nodata, bands_present)
        overview = with_dead_lines(overview, totals.lines, dead_lines > 0)
    moments = Moments(pixels, drawn.mean, scatter, low, high)
    return _Read(brief, moments, (rows, columns), dead_lines, overview)


def _find_unusable(read: _Read) -> dict[int, str]:
    """Reasons by position."""
    present = read.totals.present
    reasons = {int(at): "no valid pixel" for at in np.flatnonzero(present == 0)}
    if not present.any():
        return reasons
    is_sparse = (present > 0) & (present < LEAST_PRESENCE * np.median(present[present > 0]))
    if is_sparse.any() or not read.moments.pixels:
        # The moments cover only the few pixels that these bands have, and prove nothing else.
        return reasons | {int(at): "mostly nodata" for at in np.flatnonzero(is_sparse)}
    is_constant = (present > 0) & ~read.varies
    if np.array_equal(is_constant, present > 0):
        raise BlankSceneError(
            "Every band is constant over the valid pixels, so none can be preferred."
        )
    return reasons | {int(at): "constant" for at in np.flatnonzero(is_constant)}


def _physical_moments(plan: _Plan, read: _Read) -> Moments:
    moments, bands, screen = read.moments, plan.scene.bands, plan.scanner.screen
    if screen and screen.imputer:
        # Imputed values lack their band's noise, which would make it look cleaner than it is.
        lacking = np.zeros(len(bands))
        lacking[screen.bands] = screen.imputer.noise
        scatter = moments.scatter + np.diag(read.totals.pixel_counts.holes * lacking)
        moments = moments._replace(scatter=scatter)
    return moments.calibrated(bands.scale_or_one, bands.offset_or_zero)
