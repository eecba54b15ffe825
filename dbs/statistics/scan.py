"""The pass over a scene's tiles: its moments, ranges, dead lines, and empty or constant bands."""

import logging
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.execution.map_tiles import map_parts
from dbs.scene.nodata import LEAST_PRESENCE
from dbs.scene.scene import Scene
from dbs.scene.tiles import Window
from dbs.statistics import dead_lines
from dbs.statistics.overview import Overview, ThumbnailGrid, with_blended_edges, with_dead_lines
from dbs.statistics.sampling import PixelSample, draw_blocks
from dbs.statistics.screening.edges import mask_blended_edges
from dbs.statistics.screening.fitting import SPARE_PIXELS
from dbs.statistics.screening.rules import BLENDED, INCOMPLETE, MASKED, Screen
from dbs.statistics.screening.windows import SampleWindows, SuspectPixels
from dbs.statistics.tile_statistics import (
    Moments,
    PixelCounts,
    Summariser,
    Summary,
    merge_summaries,
)
from dbs.storage.checkpoints import RecordFolder

#: The covariance comes from one to two times this many pixels, and never from under a quarter.
COVARIANCE_PIXELS = 2**20
# Beyond this many pixels, float32's rounding averages out over the batches.
_PIXELS_IN_FLOAT64 = 2**18
_MOST_SECOND_LOOKS = 3
_log = logging.getLogger("dbs")


@dataclass(frozen=True)
class PassOptions:
    seed: int = 0
    sample: float | None = None  #: the share of the file's blocks to read
    screen: bool = True
    every_pixel: bool = False  #: whether the covariance must come from all pixels that are read
    overview: bool = True  #: whether to keep one; a table has none

    @property
    def stated(self) -> dict[str, Any]:
        """Those that a user gave, where they are not at their defaults."""
        sample = {} if self.sample is None else {"sample": self.sample}
        return sample | ({} if self.screen else {"screen": False})


@dataclass(frozen=True)
class SceneStatistics:
    scene: Scene  #: the bands that were read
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


class _Findings(NamedTuple):
    """A whole scene's summary, less its bulk."""

    moments: Moments  #: the count and ranges of all valid pixels; the rest from those drawn
    drawn: Moments
    valid_counts: tuple[NDArray, NDArray]
    dead_lines: NDArray
    pixel_sample: PixelSample
    suspect_pixels: SuspectPixels
    overview: Overview | None = None


class _Pass(NamedTuple):
    scene: Scene  #: with its rim masked
    present: NDArray
    pixel_counts: PixelCounts
    found: _Findings | None


def gather_statistics(executor: Executor, scene: Scene, options: PassOptions) -> SceneStatistics:
    """Look, and then read `scene` once.

    Again if a band that is left out had masked pixels of the others, if the pass meets dirt that
    the look missed, or if the look misjudged how many pixels the covariance can spare.
    """
    blocks = draw_blocks(scene, options.sample, options.seed)
    _log.info(
        "Reading %s: %d tiles of up to %d x %d pixels in %d bands; sample: %s",
        scene.files[0] if scene.files else "an array",
        scene.values.npartitions,
        *scene.values.chunksize[1:],
        len(scene.bands),
        "every block" if blocks is None else f"{len(blocks)} blocks",
    )
    excluded: dict[int, str] = {}
    thumbnail_grid, overview = None, None
    if options.overview and scene.table is None:
        thumbnail_grid = ThumbnailGrid.of(
            scene.shape, len(scene.bands) * scene.values.dtype.itemsize
        )
    while True:
        summariser, outcome = _look_and_read(executor, scene, blocks, options, thumbnail_grid)
        if outcome.found and outcome.found.overview:
            overview = outcome.found.overview.with_bands_of(overview)
        reasons = _find_unusable(outcome.present, outcome.found)
        excluded |= {int(scene.bands.numbers[at]): reason for at, reason in reasons.items()}
        if not any(0 < outcome.present[at] < outcome.present.max() for at in reasons):
            break
        scene = scene.take(np.setdiff1d(np.arange(len(scene.bands)), list(reasons)))
    if (found := outcome.found) is None:
        where = "The scene has" if blocks is None else "The sampled blocks have"
        raise InputError(
            f"{where} no valid pixel: each is masked, or is nodata or NaN in too many bands."
        )
    screen, moments = summariser.screen, found.moments
    if screen and screen.imputer:
        lacking = np.zeros(len(scene.bands))
        lacking[screen.bands] = screen.imputer.noise
        moments = moments._replace(
            scatter=moments.scatter + np.diag(outcome.pixel_counts.holes * lacking)
        )
    moments = moments.calibrated(scene.bands.scale_or_one, scene.bands.offset_or_zero)
    return SceneStatistics(
        outcome.scene,
        blocks,
        moments,
        *found[2:5],
        excluded,
        screen,
        outcome.pixel_counts,
        overview,
    )


def _look_and_read(
    executor: Executor,
    scene: Scene,
    blocks: list[Window] | None,
    options: PassOptions,
    thumbnail_grid: ThumbnailGrid | None,
) -> tuple[Summariser, _Pass]:
    windows, read = (
        SampleWindows(executor, scene, blocks, options.seed),
        partial(_read, executor, scene, blocks),
    )

    def summariser_for(screen: Screen | None, valid_share: float) -> Summariser:
        stride = max(1, int(windows.area * max(valid_share, 0.01)) // COVARIANCE_PIXELS)
        return Summariser(
            scene.shape,
            scene.nodata,
            1 if options.every_pixel else stride,
            options.seed,
            np.float64 if windows.area <= _PIXELS_IN_FLOAT64 else np.float32,
            screen if options.screen else None,
            seeks_suspects=not windows.is_whole,
            thumbnail_grid=thumbnail_grid,
        )

    summariser = summariser_for(*windows.fit_screen())
    outcome = read(summariser)
    for _ in range(0 if windows.is_whole else _MOST_SECOND_LOOKS):
        if not (summariser.screen and outcome.found):
            break
        windows.follow((row, column) for _, column, row in outcome.found.suspect_pixels.values())
        lost = outcome.pixel_counts.left_out[INCOMPLETE] + outcome.pixel_counts.imputed
        screen, share = windows.fit_screen(
            must_impute=lost > SPARE_PIXELS * outcome.found.moments.pixels
        )
        if screen.has_rules_of(summariser.screen):
            break
        _log.info("Reading again, as the pass met dirt that the first look had missed")
        outcome = read(summariser := summariser_for(screen, share))
    if summariser.screen and (outcome.found is None or not _varies(outcome.found).any()):
        # What looked like fill was all there is.
        outcome = read(summariser := replace(summariser, screen=None))
    while outcome.found and (
        (stride := _stride_that_serves(outcome.found, summariser.stride)) < summariser.stride
    ):
        outcome = read(summariser := replace(summariser, stride=stride))
    return summariser, outcome


def _read(
    executor: Executor, scene: Scene, blocks: list[Window] | None, summariser: Summariser
) -> _Pass:
    has_mask = scene.mask is not None
    scene, blended = mask_blended_edges(executor, scene, blocks, summariser.screen)
    graph = Graph()
    summary = graph.reduce(
        merge_summaries, map_parts(graph, scene, blocks, summariser, "summarise")
    )
    conclude = partial(_conclude, summariser, scene.bands.numbers)
    conclusion = graph.call(conclude, summary, name="conclude")
    present, pixel_counts, found = executor.compute(graph, conclusion, "Reading")
    if blended and found and found.overview:
        found = found._replace(overview=with_blended_edges(found.overview, has_mask))
    left_out = pixel_counts.left_out + Counter({BLENDED: blended, MASKED: -blended})
    return _Pass(scene, present, pixel_counts._replace(left_out=left_out), found)


def _conclude(
    summariser: Summariser, bands: NDArray, summary: Summary
) -> tuple[NDArray, PixelCounts, _Findings | None]:
    if summary.content is None:
        return summary.present, summary.pixel_counts, None
    low, high, table, drawn, pixel_sample, suspect_pixels = summary.content
    rows, columns = (
        dead_lines.count_valid(table, axis, size) for axis, size in enumerate(summariser.shape)
    )
    pixels = int(rows.sum())
    scatter = drawn.scatter * (pixels / max(drawn.pixels, 1))
    moments = Moments(pixels, drawn.mean, scatter, low.astype(float), high.astype(float))
    dead = dead_lines.count_dead(table, low < high)
    overview = None
    if thumbnail_grid := summariser.thumbnail_grid:
        present = int(np.count_nonzero(summary.present))
        overview = thumbnail_grid.assemble(
            summary.overview_tiles, bands, summariser.nodata, present
        )
        overview = with_dead_lines(overview, table, dead > 0)
    found = _Findings(moments, drawn, (rows, columns), dead, pixel_sample, suspect_pixels, overview)
    return summary.present, summary.pixel_counts.completed(pixels), found


def _varies(found: _Findings) -> NDArray:
    return found.moments.low < found.moments.high


def _stride_that_serves(found: _Findings, stride: int) -> int:
    moments, drawn = found.moments, found.drawn
    if drawn.pixels < min(moments.pixels, COVARIANCE_PIXELS // 4):
        return max(1, min(stride // 2, moments.pixels // COVARIANCE_PIXELS))
    # A band that varies in only a few pixels would seem to have no variance.
    return 1 if ((drawn.low == drawn.high) & _varies(found)).any() else stride


def _find_unusable(present: NDArray, found: _Findings | None) -> dict[int, str]:
    """Reasons by position."""
    reasons = {int(at): "no valid pixel" for at in np.flatnonzero(present == 0)}
    if not present.any():
        return reasons
    is_sparse = (present > 0) & (present < LEAST_PRESENCE * np.median(present[present > 0]))
    if is_sparse.any() or found is None:
        # The moments cover only the few pixels that these bands have, and prove nothing else.
        return reasons | {int(at): "mostly nodata" for at in np.flatnonzero(is_sparse)}
    is_constant = (present > 0) & ~_varies(found)
    if np.array_equal(is_constant, present > 0):
        raise InputError("Every band is constant over the valid pixels, so none can be preferred.")
    return reasons | {int(at): "constant" for at in np.flatnonzero(is_constant)}
